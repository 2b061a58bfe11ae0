"""The two names of an initial value, `x0` and `x_initial`, and `R0`, which is neither."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi.engine.points.given import Points
from jaxepi.errors import R0_NAMES, InputError, r0_hint
from jaxepi.models.base import Model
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


def check_r0_is_used(model: Model, given: Points, formulas: Mapping[str, Formula]) -> None:
    """Refuse an R0 that changes nothing, although the model declares it."""
    for name in R0_NAMES:
        if name[0] in model.state and name in given.names and name in model.parameters:
            texts = [*formulas.values(), *model.initial.values()]
            used = given.read.union(given.shared, *(formula.names for formula in texts))
            if not any(x.partition("[")[0] == name for x in used) and not depends_on(model, name):
                raise InputError(
                    f"Nothing in {model.name} or the sweep uses {name}.{r0_hint(name)}"
                )
