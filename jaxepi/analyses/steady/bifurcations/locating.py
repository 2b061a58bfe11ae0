"""The lowest values of a parameter at which some steady state bifurcates in a given way."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.steady.bifurcations.branches_of_states import (
    Effort,
    Line,
    Record,
    branches_along,
    lowest,
)
from jaxepi.analyses.steady.bifurcations.critical import Critical
from jaxepi.analyses.steady.bifurcations.family import Brackets, Family
from jaxepi.analyses.steady.bifurcations.spectrum import Kind
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named, formulas_of, values_of
from jaxepi.numerics.roots.bracketing import Root, with_slopes_of

SEARCHES = 600
"""About as much work as so many searches by Newton's method."""
_KINDS = {
    "fold": (Kind.FOLD, Kind.THRESHOLD, Kind.CROSSING),
    "hopf": (Kind.HOPF,),
    "neimark_sacker": (Kind.HOPF,),
    "flip": (Kind.FLIP,),
}


def lowest_values(
    dynamics: Dynamics, p: Named, bracket: Brackets, condition: str, stable_only: bool, count: int
) -> Root:
    """Padded with NaN. They have derivatives, except where two branches cross off the walls."""
    given, formulas = dict(values_of(p)), formulas_of(p)
    family = Family(dynamics, Named(lax.stop_gradient(given), formulas), bracket)
    effort = Effort(
        nodes=17,
        cells=24,
        visible=1.0,
        branches=32 * dynamics.period,
        steps=500 * dynamics.period,
        stable_only=stable_only,
    )
    found, sizes = branches_along(Line(family), effort)
    chosen = sum(found.records.kind == kind.value for kind in _KINDS[condition]) > 0
    points, there = lowest(found, chosen & (found.records.decisive | (not stable_only)), count)

    def smooth(facts: tuple[Record, Array], given: dict[str, Array]) -> Array:
        moved = Family(dynamics, Named(given, formulas), bracket)

        def attached(one: tuple[Record, Array]) -> Array:
            point, absent = one
            crosses = (point.kind == Kind.THRESHOLD.value) | (point.kind == Kind.CROSSING.value)
            system = Critical(moved, jnp.where(crosses, Kind.THRESHOLD.value, point.kind), absent)
            z = system.attached(jnp.append(point.x, jnp.stack([point.value, point.angle])))
            return z[-2] * jnp.where(crosses & ~absent.any(), jnp.nan, 1)

        return lax.map(attached, facts)

    values, facts = (
        jnp.where(there, points.value, jnp.nan),
        (points, family.is_absent(points.x, sizes)),
    )
    return Root(with_slopes_of(smooth, values, facts, given), ~found.stalled & ~found.truncated)
