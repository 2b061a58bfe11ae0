"""The option `derivatives` of the deterministic analyses: forward-mode slopes of any plan."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.analyses.base import Call, Extent, Plan, Results, Variable
from jaxepi.errors import InputError, check_names
from jaxepi.models.parameters import Named, replaced


def checked_derivatives(names: Any) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f'derivatives is {names!r}, but must list parameters, as in ["g"].')
    return tuple(dict.fromkeys(names))


def with_derivatives(plan: Plan, names: Sequence[str], extent: Extent) -> Plan:
    """`plan`, with d_v_d_name for each of its real variables v."""
    if not names:
        return plan
    check_names(names, extent.names, "derivatives", "The sweep")
    for name in set(names) & set(plan.shared):
        raise InputError(f"{name} counts whole steps here, so there is no derivative by it.")
    smooth = [key for key, variable in plan.variables.items() if variable.dtype is None]

    def compute(p: Named, call: Call) -> Results:
        results: Results = {}
        for name in names:

            def varied(value: Array, name: str = name) -> tuple[Results, Results]:
                found = plan.compute(replaced(p, {name: value}), call)
                return {key: jnp.asarray(found[key], float) for key in smooth}, found

            _, slopes, found = jax.jvp(varied, (p[name],), (jnp.ones_like(p[name]),), has_aux=True)
            results |= found
            for key, slope in slopes.items():
                results[f"d_{key}_d_{name}"] = jnp.where(jnp.isnan(found[key]), jnp.nan, slope)
        return results

    added = {
        f"d_{key}_d_{name}": Variable(f"∂{key}/∂{name}", plan.variables[key].dims)
        for name in names
        for key in smooth
    }
    return dataclasses.replace(
        plan,
        variables={**plan.variables, **added},
        compute=compute,
        cost=plan.cost * (1 + 2 * len(names)),
    )
