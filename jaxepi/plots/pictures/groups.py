"""Results over groups, such as ages: a bar for each, and their totals."""

import re

import numpy as np

from jaxepi.errors import InputError, check_choice, listed
from jaxepi.plots.panel import Panel
from jaxepi.plots.pictures.lines import add_facts
from jaxepi.plots.result import Result, number, status_name
from jaxepi.plots.scales import drawable
from jaxepi.plots.style import BLUE, SMALL, VERMILION, literal

_MOST_TICKS = 24
_NOT_ADDITIVE = ("_var", "_se", "_quantile", "_pmf", "_first", "_total", "_prcc", "_elasticity")


def adds_up(name: str) -> bool:
    """The variance or the quantile of a total is not the total of its groups'."""
    return not name.removesuffix("_low").removesuffix("_high").endswith(_NOT_ADDITIVE)


def totals(result: Result, *names: str) -> Result:
    """With these variables summed over their groups, and no others that have groups."""
    ds, dims = result.ds, result.groups
    summed = {
        name: ds[name]
        .sum(own, skipna=False, keep_attrs=True)
        .assign_attrs(
            long_name=f"{ds[name].attrs.get('long_name', name)}, total over {listed(own)}"
        )
        for name in names
        if (own := [dim for dim in dims if dim in ds[name].dims])
    }
    return Result(ds.drop_dims(dims).assign(summed))


def chosen_variable(result: Result, variable: str) -> tuple[Result, str]:
    """The variable that a user names, which may be a total, as in "sum(I)"."""
    total = re.fullmatch(r"sum\((.+)\)", variable)
    name = check_choice("variable", total[1] if total else variable, map(str, result.ds.data_vars))
    if total and not adds_up(name):
        raise InputError(f"{name} does not add up over groups. Give the model an observable total.")
    return totals(result, name) if total else result, name


def draw_bars(panel: Panel, result: Result, x: str, name: str) -> None:
    places, ax = np.arange(result.ds.sizes[x]), panel.ax
    ax.bar(places, drawable(result[name].values), color=BLUE)
    stride = -(-places.size // _MOST_TICKS)
    labels = [literal(number(label)) for label in result.shown(x)[::stride].tolist()]
    crowded = sum(len(label) + 2 for label in labels) > (70 if panel.key.panels == 1 else 30)
    ax.set_xticks(places[::stride], labels, rotation=90 * crowded, fontsize=SMALL)
    ax.set_xlabel(result.label(x))
    panel.value_axis(result.label(name))
    if code := int(result.status()):
        panel.note(status_name(code), VERMILION)
    add_facts(panel, result, "r0", "optimum")
