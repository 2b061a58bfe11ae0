"""`keep`: a plan cut down to some of its variables, so that the compiler drops the rest."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxepi.analyses.base import Plan, Results
from jaxepi.errors import InputError, check_names


def checked_keep(keep: Any) -> tuple[str, ...] | None:
    if keep is None:
        return None
    listed = isinstance(keep, Iterable) and not isinstance(keep, str | Mapping)
    names = tuple(keep) if listed else (keep,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'keep is {keep!r}, but must list variables, as in ["y_star", "case"].')
    return names


def narrowed(plan: Plan, keep: tuple[str, ...], analysis: str) -> Plan:
    """`plan` with only the variables in `keep`, in its own order, and their dimensions."""
    check_names(keep, [*plan.variables, "status"], "keep", f"For {analysis} of this model, it")
    variables = {name: variable for name, variable in plan.variables.items() if name in keep}
    if len(variables) == 1:
        plan = plan.alone.get(next(iter(variables)), plan)
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = {dim: coordinate for dim, coordinate in plan.coords.items() if dim in dims}
    # A dimension that is dropped may still decide the numbers, so its length stays in the key.
    key = plan.key, tuple((dim, len(coordinate.values)) for dim, coordinate in plan.coords.items())
    wanted = {*variables, "status", "carried"}

    def only_wanted(function: Callable[..., Results]) -> Callable[..., Results]:
        return lambda *given: {k: x for k, x in function(*given).items() if k in wanted}

    plan = dataclasses.replace(plan, variables=variables, coords=coords, key=key)
    if plan.collect:
        return dataclasses.replace(plan, collect=only_wanted(plan.collect))
    return dataclasses.replace(plan, compute=only_wanted(plan.compute))
