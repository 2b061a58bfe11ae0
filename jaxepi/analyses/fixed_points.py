"""Every fixed point or cycle of a map, or equilibrium of an ODE, stable or not."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jaxepi.analyses.next_generation import disease_free
from jaxepi.analyses.orbits.attractor import state_variables
from jaxepi.analyses.steady import Steady, check_repeats, conserved_sums, search_plan
from jaxepi.axes import whole_number
from jaxepi.models.base import Model
from jaxepi.models.maps import as_map
from jaxepi.models.parameters import Named
from jaxepi.numerics.matrices import spectral_abscissa, spectral_radius
from jaxepi.numerics.newton import attached
from jaxepi.numerics.roots import undifferentiated
from jaxepi.status import Status


@dataclass(frozen=True)
class FixedPoints(Analysis):
    """The points within the bounds whose least period is `period`, with their stability.

    Each point of a cycle is a root of its own. They ascend in the first variable, and NaN pads
    them to `max_roots`. `roots_found` counts them all, also where there was no room. Newton's
    method looks from `starts` places, so a root with a tiny basin may need more than the default.
    For an ODE the multipliers are those of one unit of time, exp(λ) for each eigenvalue λ.

    >>> import jaxepi as jx
    >>> ds = jx.sweep(jx.models.Logistic(), jx.analyses.FixedPoints(2), params={"r": 2.5})
    >>> ds["x"].values.round(9).tolist(), ds["stable"].values.tolist()
    ([0.0, 0.6], [False, True])
    """

    name = "fixed_points"
    max_roots: int = 8
    period: int = 1
    starts: int | None = None
    derivatives: Any = ()

    def __post_init__(self) -> None:
        self._keep(
            max_roots=whole_number("max_roots", self.max_roots, 1, 4096),
            period=whole_number("period", self.period, 1, 1024),
            starts=None if self.starts is None else whole_number("starts", self.starts, 8, 2**20),
            derivatives=checked_derivatives(self.derivatives),
        )

    def view(self, model: Model) -> Model:
        if self.period > 1:
            return as_map(model, f"period = {self.period} in {self.name}")
        return model.deterministic()

    def plan(self, model: Model, extent: Extent) -> Plan:
        check_repeats(model, self.name)
        by_period = min(32 * len(model.state) * 2**self.period, 4096)
        starts = self.starts or max(by_period, 16 * self.max_roots)

        def compute(p: Named, call: Call) -> Results:
            steady = Steady(model, p, call, self.period)
            laws = conserved_sums(steady, p)
            found = undifferentiated(
                lambda: steady.roots(p, laws, steady.starts(p, starts), self.max_roots)
            )

            def described(x: Array) -> tuple[Array, Array]:
                x = attached(lambda x: steady.residual(x, p, laws), x)
                matrix = steady.linearised(x, p, laws)
                if steady.continuous:
                    return x, jnp.exp(spectral_abscissa(matrix))
                return x, spectral_radius(matrix)

            roots, radius = jax.vmap(described)(found.roots)
            absent = jnp.isnan(roots[:, 0])
            radius = jnp.where(absent, jnp.nan, radius)
            endless: Any = False
            if model.infected and steady.states > 1 and self.period == 1:
                endless = ~undifferentiated(lambda: disease_free(steady, p, laws).isolated)
            return {name: roots[:, i] for i, name in enumerate(model.state)} | {
                "stable": radius < 1,
                "spectral_radius": radius,
                "roots_found": found.number,
                "status": status_from(
                    (endless, Status.NOT_ISOLATED),
                    (jnp.any(jnp.isnan(radius) & ~absent), Status.NOT_FINITE),
                ),
            }

        own = {
            "stable": Variable("stable", ("root",), np.bool_),
            "spectral_radius": Variable("largest modulus of a multiplier", ("root",)),
            "roots_found": Variable("number of roots found", dtype=np.int32),
        }
        coords = {"root": Coordinate(np.arange(self.max_roots), "root, from the lowest")}
        plan = Plan(state_variables(model, ("root",), own), compute, coords)
        plan = search_plan(plan, model, extent, starts, starts * self.period)
        return with_derivatives(plan, self.derivatives, extent)
