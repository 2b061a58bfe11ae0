"""The value of one parameter at which the long-run behaviour changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import (
    Analysis,
    Call,
    Coordinate,
    Extent,
    Plan,
    Results,
    Variable,
    status_from,
)
from jaxepi.analyses.derivatives import checked_derivatives, with_derivatives
from jaxepi.analyses.sis_levels import Case, gain_and_loss, rounding, sis_level
from jaxepi.axes import axis_values, whole_number
from jaxepi.errors import InputError, check_choice
from jaxepi.models.base import Model, real
from jaxepi.models.parameters import Named, Parameter, replaced, values_of
from jaxepi.models.sis import SISMap
from jaxepi.numerics.root_scan import lowest_roots, scan_nodes
from jaxepi.status import Status

CONDITIONS = ("threshold", "oscillation", "fold", "flip", "neimark_sacker")
_WIDEST_DEFAULT = 1e6


@dataclass(frozen=True)
class Boundary(Analysis):
    """The lowest values of `solve_for` within `bracket` at which `condition` is met.

    `threshold` is r0 = 1, and `oscillation` is where the approach to the endemic level starts or
    stops alternating. `solve_for` defaults to the model's transmission parameter, and `bracket`
    to its range.

    >>> import jaxepi as jx
    >>> branches = jx.analyses.Boundary("oscillation", solve_for="g", max_roots=2)
    >>> jx.sweep(jx.models.ContactSIS(), branches, params={"m1": 2.25})["g"].values.round(4)
    array([0.4207, 0.5354])
    """

    name = "boundary"
    condition: str = "threshold"
    solve_for: Any = None
    bracket: Any = None
    max_roots: int = 1
    derivatives: Any = ()

    def __post_init__(self) -> None:
        check_choice("condition", self.condition, CONDITIONS)
        if not isinstance(self.solve_for, str | None):
            raise InputError(f"solve_for is {self.solve_for!r}, but must name one parameter.")
        self._keep(
            bracket=checked_bracket(self.bracket),
            max_roots=whole_number("max_roots", self.max_roots, 1, 64),
            derivatives=checked_derivatives(self.derivatives),
        )

    def solves(self, model: Model) -> tuple[str, ...]:
        name = self.solve_for or model.transmission
        if name is None:
            raise InputError("boundary needs solve_for: the parameter whose value is sought.")
        return (name,)

    def plan(self, model: Model, extent: Extent) -> Plan:
        (name,) = self.solves(model)
        if name in self.derivatives:
            raise InputError(f"derivatives has {name}, which is what the boundary solves for.")
        parameter = model.parameters.get(name, Parameter(1.0))
        low, high = search_range(name, parameter, self.bracket or extent.span(name))
        distance = _distance(model, self.condition)

        def compute(p: Named, call: Call) -> Results:
            def signed(value: Array) -> Array:
                moved = replaced(p, {name: value})
                return jnp.where(model.allows(values_of(moved), jnp), distance(moved), jnp.nan)

            roots = lowest_roots(signed, real(scan_nodes(low, high)), self.max_roots)
            return {
                name: roots.x if self.max_roots > 1 else roots.x[0],
                "status": status_from((~roots.converged, Status.NOT_CONVERGED)),
            }

        several = {"root": Coordinate(np.arange(self.max_roots), "root, from the lowest")}
        coords = several if self.max_roots > 1 else {}
        variable = Variable(
            parameter.label(name), tuple(coords), attrs={"condition": self.condition}
        )
        plan = Plan(
            {name: variable},
            compute,
            coords,
            cost=1e4,
            lanes=128,
            key=(low, high),
            needs_float64=True,
        )
        return with_derivatives(plan, self.derivatives, extent)


def checked_bracket(bracket: Any) -> tuple[float, float] | None:
    if bracket is None:
        return None
    ends = axis_values("bracket", bracket)
    if ends.size != 2 or ends[0] >= ends[1]:
        raise InputError(f"bracket is {bracket!r}, but must be [low, high], with low below high.")
    return float(ends[0]), float(ends[1])


def search_range(
    name: str, parameter: Parameter, bracket: tuple[float, float] | None
) -> tuple[float, float]:
    """The bracket, or else the parameter's range, kept off any end that the range leaves out."""
    if bracket is None:
        if math.isinf(parameter.low):
            raise InputError(f"Give a bracket = [low, high] within which to seek {name}.")
        bracket = parameter.low, min(parameter.high, parameter.low + _WIDEST_DEFAULT)
    low, high = bracket
    if low < parameter.low or high > parameter.high:
        raise InputError(
            f"bracket runs from {low:g} to {high:g}, but {name} must lie in {parameter.interval}."
        )
    nudge = 1e-14 * min(high - low, 1)
    return low + nudge * (not parameter.allows(low)), high - nudge * (not parameter.allows(high))


def _distance(model: Model, condition: str) -> Callable[[Named], Array]:
    """A function of the parameters that changes sign on the boundary."""
    if not isinstance(model, SISMap):
        raise InputError("boundary takes the SIS maps.")

    def snapped(x: Array) -> Array:
        """Exactly 0 within rounding, so that a root on an end of the bracket is found."""
        return x - jnp.where(jnp.abs(x) <= 4 * rounding(), lax.stop_gradient(x), 0)

    def threshold(p: Named) -> Array:
        return snapped(model.threshold_numbers(*gain_and_loss(model, p), p)["r0"] - 1)

    def oscillation(p: Named) -> Array:
        level = sis_level(model, p)
        return jnp.where(level.case == Case.DIES_OUT, 1, snapped(level.slope))

    return {"threshold": threshold, "oscillation": oscillation}[condition]
