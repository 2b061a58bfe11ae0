"""Elasticities, ∂ ln v / ∂ ln x, computed in the kernel from an analysis's derivatives."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.analyses.base import Analysis, Call, Coordinate, Extent, Plan, Results, Variable
from jaxepi.analyses.derivatives import with_derivatives
from jaxepi.engine.planning.wrappers import Wrapper
from jaxepi.errors import InputError, check_names
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.user_code import is_ours
from jaxepi.results import PARAMETER


@dataclass(frozen=True)
class Elasticities(Wrapper):
    """The inner analysis, with v_elasticity in place of the derivatives of each variable v."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, analysis: Analysis, names: tuple[str, ...]) -> "Elasticities":
        if getattr(analysis, "replicates", None):
            raise _no_derivatives(analysis)
        if hasattr(analysis, "derivatives"):
            changes: dict[str, Any] = {"derivatives": names}
            return cls(dataclasses.replace(analysis, **changes), names)
        if is_ours(type(analysis)):
            raise _no_derivatives(analysis)
        return cls(analysis, names)

    def options(self) -> dict[str, Any]:
        return self.inner.options() | {"derivatives": list(self.names)}

    def plan(self, model: Model, extent: Extent) -> Plan:
        check_names(self.names, extent.names, "vary", "The sweep")
        for name in filter(model.groups.dims_of, self.names):
            first = model.groups.element_name(name, [0] * len(model.groups.dims_of(name)))
            raise InputError(
                f'vary has the array {name}. Name its elements, such as "{first}", or a number '
                "that a formula multiplies it by."
            )
        return super().plan(model, extent)

    def changed(self, plan: Plan, extent: Extent) -> Plan:
        if plan.random or plan.on_host or plan.collect:
            raise _no_derivatives(self.inner)
        if not hasattr(self.inner, "derivatives"):
            plan = with_derivatives(plan, self.names, extent)
        slopes = {key: [f"d_{key}_d_{name}" for name in self.names] for key in plan.variables}
        slopes = {key: names for key, names in slopes.items() if names[0] in plan.variables}
        dropped = {name for names in slopes.values() for name in names}

        def compute(p: Named, call: Call) -> Results:
            results = plan.compute(p, call)
            for key, names in slopes.items():
                value = results[key]
                scaled = [results[k] * p[name] for k, name in zip(names, self.names, strict=True)]
                ratio = jnp.stack(scaled) / value
                results[f"{key}_elasticity"] = jnp.where(value == 0, jnp.nan, ratio)
            return {name: x for name, x in results.items() if name not in dropped}

        variables = {name: x for name, x in plan.variables.items() if name not in dropped}
        for key in slopes:
            label, dims = variables[key].long_name, variables[key].dims
            variables[f"{key}_elasticity"] = Variable(f"elasticity of {label}", (PARAMETER, *dims))
        coords = {PARAMETER: Coordinate(np.array(self.names), PARAMETER), **plan.coords}
        return dataclasses.replace(plan, variables=variables, coords=coords, compute=compute)


def _no_derivatives(analysis: Analysis) -> InputError:
    return InputError(
        f"{analysis.name} has no derivatives here, and so no elasticities. Give each parameter a "
        'range, and use method = "prcc" or "sobol".'
    )
