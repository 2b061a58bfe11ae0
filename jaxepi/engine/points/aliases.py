"""The two names of an initial value, `x0` and `x_initial`, and the clash of the first with R₀."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi.engine.points.given import Points
from jaxepi.errors import InputError, SweepWarning, listed
from jaxepi.models.base import INITIAL_VALUE, Model
from jaxepi.models.parameters import Alias, Parameter
from jaxepi.models.tracing.traces import depends_on
from jaxepi.numerics.formulas import Formula, downstream, in_dependency_order


def twins_of(names: Sequence[str], aliases: Mapping[str, str]) -> dict[str, str]:
    """Each of `names` under every name that it has."""
    other = {**aliases, **{name: alias for alias, name in aliases.items()}}
    return {twin: name for name in names for twin in (name, other.get(name, name))}


def with_aliases(
    given: Points,
    parameters: Mapping[str, Parameter],
    aliases: Mapping[str, str],
    solves: Sequence[str],
    options: Mapping[str, Any],
) -> tuple[Points, dict[str, Parameter]]:
    """Add each alias that is in use. Of its two names, the one that is not set follows the other.

    So axes and results keep the name that the user chose.
    """
    parameters, derived, chosen = dict(parameters), dict(given.derived), {*given.names, *solves}
    formulas = [*(formula.text for formula in derived.values()), *options.get("derivatives", ())]
    formulas += [x.default for x in parameters.values() if isinstance(x.default, str)]
    used = chosen.union(*(Formula(text).names for text in formulas if "_initial" in text))
    used |= {name.partition("[")[0] for name in used}
    elements = {name.partition("[")[0] for name in chosen}
    for alias in sorted(aliases.keys() & used):
        name = aliases[alias]
        if {alias, name} <= chosen:
            if name in downstream({alias}, in_dependency_order(given.derived)):
                continue  # The user's own formula ties the two.
            raise InputError(f"{alias} and {name} are two names for one initial value. Keep one.")
        parameters[alias] = parameters[name]
        leads = alias in chosen or (alias in elements and name not in chosen)
        if alias in elements and not leads:
            raise InputError(f"{alias} and {name} are two names for one initial value. Keep one.")
        derived |= {name: Alias(alias)} if leads else {alias: Alias(name)}
    return dataclasses.replace(given, derived=derived), parameters


def warn_of_r0(model: Model, formulas: Mapping[str, Formula]) -> None:
    """An undeclared R0 is where the class R starts, which is seldom what a formula means by it."""
    starts = {*model.aliases, *(start.text for start in model.initial.values())}
    for name in {"R0", "r0"} & starts:
        if model.parameters[name].meaning != INITIAL_VALUE:
            continue
        users = [key for key, x in formulas.items() if name in x.names and key not in starts]
        users += ["the model's own functions"] * depends_on(model, name)
        if users:
            warnings.warn(
                f"{name} is the initial value of the class {name[0]}, but is also used for "
                f"{listed(users)}. If you mean the reproduction number, declare it in the model: "
                f'params={{"{name}": 2.0}}. The class then starts at {name[0]}_initial.',
                SweepWarning,
                stacklevel=2,
            )
