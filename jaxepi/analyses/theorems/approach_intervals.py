"""How an SIS map approaches its level from each start: Lefèvre and Malice's theorem 4."""

import jax.numpy as jnp
from jax import Array

from jaxepi.analyses.base import Results, Variable
from jaxepi.analyses.steady.cases import Case
from jaxepi.analyses.steady.sis_equilibria import Level
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.library.lefevre_malice import ContactSIS, PairwiseSIS
from jaxepi.models.parameters import Named
from jaxepi.models.sis import SISMap
from jaxepi.models.state import real
from jaxepi.numerics.roots.bracketing import Root, bracketed_root, implicit

INTERVAL_ENDS = {
    "y_enter": Variable("level below which the approach rises", attrs={"units": "proportion"}),
    "y_leave": Variable("level above which one step undershoots", attrs={"units": "proportion"}),
}


def check_has_intervals(model: Model) -> None:
    if not isinstance(model, ContactSIS | PairwiseSIS):
        raise InputError(f"intervals is for contact_sis and pairwise_sis, not {model.name}.")
    if model.structure.get("min_contacts", 1) > 1:
        raise InputError(
            "intervals needs a concave map, and with min_contacts above 1 it is not. Use "
            "fixed_points for the levels that divide the starts."
        )


def approach_intervals(model: SISMap, p: Named, level: Level, top: Array) -> tuple[Results, Array]:
    """The `INTERVAL_ENDS`, and whether they were found. `top` is the map's turning point, if any.

    `y_enter` is the lowest start that one step takes to y*, and `y_leave` the highest that it takes
    to `y_enter` or above. Both are NaN where the disease dies out or the map is not concave.
    """

    def start_of(target: Array, low: Array, high: Array, rising: bool, wanted: Array) -> Root:
        def excess(y: Array) -> Array:
            return model.level_map(y, p) - target

        low, high = jnp.where(wanted, low, 0), jnp.where(wanted, high, 1)
        middle = (low + high) / 2
        root = bracketed_root(excess, low, high, rising=rising, start=middle, wanted=wanted)
        return Root(implicit(excess, root.x), root.converged | ~wanted)

    # Only a power above 1 keeps the map from being concave.
    applies = (level.case != Case.DIES_OUT) & (model.concave or p.a <= 1)
    oscillates = applies & (level.case == Case.DAMPED_OSCILLATION) & (top < level.y)
    lower = start_of(level.y, real(0), top, True, oscillates)
    enter = jnp.where(oscillates, lower.x, level.y)
    undershoots = applies & (model.level_map(real(1), p) < enter) & (top < 1)
    upper = start_of(enter, jnp.maximum(top, level.y), real(1), False, undershoots)
    found = {"y_enter": enter, "y_leave": jnp.where(undershoots, upper.x, 1)}
    found = {name: jnp.where(applies, y, jnp.nan) for name, y in found.items()}
    return found, lower.converged & upper.converged
