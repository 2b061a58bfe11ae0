"""What the bifurcation diagrams, `Branches` and `Curves`, have in common."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Coordinate, Extent, Plan, Variable, status_from
from jaxepi.analyses.steady.bifurcations.family import Brackets, Family
from jaxepi.analyses.steady.bifurcations.spectrum import Kind
from jaxepi.analyses.steady.boundary import check_continuous, search_range
from jaxepi.analyses.steady.plans import has_laps, search_plan
from jaxepi.errors import InputError, listed
from jaxepi.models.base import Model
from jaxepi.models.parameters import Parameter
from jaxepi.numerics.continuation.components import Components
from jaxepi.status import Status

KINDS = ("threshold", "fold", "hopf", "flip", "neimark_sacker")


def kind_of(name: str, model: Model) -> int:
    """The `Kind` that a name stands for in this model, or −1 if the model has no such points."""
    if name in ("hopf", "neimark_sacker"):
        return Kind.HOPF.value if has_laps(model) == (name != "hopf") else -1
    return Kind[name.upper()].value


def parameter_of(model: Model, name: str) -> Parameter:
    return model.nameable_with([name]).get(name, Parameter(1.0))


def brackets_for(model: Model, extent: Extent, given: Mapping[str, Any], advice: str) -> Brackets:
    """Each that is None is the span of the parameter's axis, or else its range if finite."""
    brackets = {}
    for name, bracket in given.items():
        parameter, bracket = parameter_of(model, name), bracket or extent.span(name)
        if bracket is None and not np.isfinite(parameter.high - parameter.low):
            raise InputError(f"Say between which values {name} is to vary, as in {advice}.")
        brackets[name] = search_range(name, parameter, bracket)
    return brackets


def axes_to_vary(analysis: str, axes: Iterable[str], count: int) -> list[str]:
    axes = list(axes)
    if len(axes) != count:
        has = f"has {listed(axes)}" if axes else "has none"
        raise InputError(
            f"{analysis} needs vary. As an overlay it can take that from a grid of "
            f"{count} ax{'i' if count == 1 else 'e'}s, but this one {has}."
        )
    return axes


class Table:
    """The variables of a diagram. `export` and pictures read their `kind` and `quantity`."""

    def __init__(self, analysis: str) -> None:
        self.analysis, self.variables = analysis, dict[str, Variable]()

    def add(self, kind: str, quantity: str, variable: Variable, **attrs: Any) -> None:
        name = quantity if kind == "equilibrium" else f"{kind}_{quantity}"
        if name in (*self.variables, "status"):
            raise InputError(
                f'"{name}" would name two things in the result of {self.analysis}. Rename it in '
                "the model."
            )
        attrs |= {"kind": kind, "quantity": quantity, **variable.attrs}
        self.variables[name] = dataclasses.replace(variable, attrs=attrs)

    def add_parameters(self, kind: str, model: Model, brackets: Brackets, *dims: str) -> None:
        for name, bracket in brackets.items():
            label = parameter_of(model, name).label(name)
            self.add(kind, name, Variable(label, dims), bracket=list(bracket))


def counted(**lengths: int) -> dict[str, Coordinate]:
    return {dim: Coordinate(np.arange(n), dim.replace("_", " ")) for dim, n in lengths.items()}


def diagram_status(family: Family, found: Components) -> Array:
    """Equations that are defined, yet give nothing to start from, have a continuum of states."""
    nothing = found.stalled & (found.total == 0) & jnp.isfinite(family.structure.coupling).all()
    return status_from(
        (nothing, Status.NOT_ISOLATED),
        (found.truncated, Status.TRUNCATED),
        (found.stalled, Status.NOT_CONVERGED),
    )


def diagram_plan(
    plan: Plan, model: Model, extent: Extent, brackets: Brackets, searches: float
) -> Plan:
    """What was found is kept even if something else was not."""
    plan = dataclasses.replace(
        plan, key=tuple(brackets.items()), keeps=(Status.TRUNCATED, Status.NOT_CONVERGED)
    )
    plan = search_plan(plan, model, extent, searches)
    for name in brackets:
        check_continuous(name, plan)
        if model.cycle is not None and name == model.cycle and model.time_step is not None:
            raise InputError(f"{name} counts whole steps, so it cannot vary smoothly. Sweep it.")
    numbers = sum(
        np.prod([plan.coords[x].values.size for x in v.dims if x in plan.coords])
        for v in plan.variables.values()
    )
    return dataclasses.replace(plan, working_set=max(plan.working_set, float(numbers)))
