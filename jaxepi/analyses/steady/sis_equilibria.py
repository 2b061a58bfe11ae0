"""Levels, thresholds and turning points of the one-variable SIS maps, with all their digits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.cases import Case
from jaxepi.models.base import real
from jaxepi.models.parameters import Named
from jaxepi.models.sis import SISMap
from jaxepi.numerics.functions.special import reciprocal
from jaxepi.numerics.roots.bracketing import (
    Function,
    Root,
    bracketed_root,
    derivative,
    implicit,
    value_and_slope,
)
from jaxepi.numerics.roots.scanning import lowest_roots


class Level(NamedTuple):
    y: Array
    slope: Array
    case: Array
    converged: Array


def rounding() -> float:
    """The relative rounding error of the precision in force."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def gain_and_loss(model: SISMap, p: Named) -> tuple[Array, Array]:
    """What one infective adds and loses in a step, while infection is rare."""
    loss = real(model.recovery(real(0), p))
    if model.concave:
        return derivative(lambda y: model.infection(y, p))(real(0)), loss
    # Infection may start as a power of y, whose slope at 0 is 0 or infinite unless the power is 1.
    y = real(rounding() ** 2)
    value, slope = value_and_slope(lambda y: model.infection(y, p), y)
    power = lax.stop_gradient(y * slope / value)
    unbounded = jnp.where(power < 1, jnp.inf, 0)
    return jnp.where(jnp.abs(power - 1) <= 64 * rounding(), slope, unbounded), loss


def level_residual(model: SISMap, p: Named) -> Function:
    """Positive where y rises, with no root at 0, and so nearly straight that Newton is quick."""
    return lambda y: (1 - y) - y * model.recovery(y, p) * reciprocal(model.infection(y, p))


def sis_level(model: SISMap, p: Named) -> Level:
    """The largest fixed point, the slope there, and the case."""
    gain, loss = gain_and_loss(model, p)
    invades = gain > loss * (1 + 4 * rounding())
    if model.concave:
        root, endemic = _only_level(model, p, loss / gain, invades), invades
    else:
        root = _largest_level(model, p, invades)
        endemic = ~jnp.isnan(root.x) | invades
    # With neither gain nor loss every level is fixed, so the orbit stays where it starts.
    neutral = (gain == 0) & (loss == 0) & ~endemic
    y = jnp.where(
        endemic & (root.x > 0), root.x, jnp.where(neutral, model.initial_state(p)["y"], 0)
    )
    slope = derivative(lambda y: model.level_map(y, p))(jnp.where(endemic, y, 0.5))
    slope = jnp.where(endemic & (y > 0), slope, 1 - loss + gain)
    case = jnp.where(slope < -8 * rounding(), Case.DAMPED_OSCILLATION, Case.MONOTONE)
    case = jnp.where(invades | neutral, case, Case.BISTABLE)
    unstable = slope < model.lowest_stable_slope(p) * (1 + 8 * rounding())
    case = jnp.where(endemic | (y > 0), jnp.where(unstable, Case.UNSTABLE, case), Case.DIES_OUT)
    return Level(y, slope, case.astype(jnp.int8), root.converged & ~jnp.isnan(slope))


def _only_level(model: SISMap, p: Named, inverse_r0: Array, wanted: Array) -> Root:
    residual = level_residual(model, p)
    at_zero, at_one = 1 - inverse_r0, residual(real(1))
    start = jnp.where(wanted, at_zero / (at_zero - at_one), 0.5)
    root = bracketed_root(residual, 0, 1, rising=False, start=start, wanted=wanted, quick_steps=2)
    return Root(implicit(residual, jnp.where(wanted, root.x, 0.5)), root.converged)


def _largest_level(model: SISMap, p: Named, invades: Array) -> Root:
    """NaN if there is none, or if it is too small for a float to hold."""

    def excess(minus_y: Array) -> Array:
        y = -minus_y
        return (1 - y) * (model.infection(y, p) / y) - model.recovery(y, p)

    smallest = float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.97
    nodes = np.concatenate(
        [np.linspace(1, 0.05, 20), np.geomspace(0.03, 1e-6, 14), np.geomspace(1e-8, smallest, 8)]
    )
    root = lowest_roots(excess, real(-nodes), 1)
    y = -root.x[0]
    # At the threshold, rounding alone changes the sign near 0.
    return Root(jnp.where(invades | (y > 64 * rounding()), y, jnp.nan), root.converged)


def turning_point(model: SISMap, p: Named, at_zero: Array) -> Root:
    """Where the map is highest, or NaN if it rises all the way. `at_zero` is its first slope."""
    slope = derivative(lambda y: model.level_map(y, p))
    if not model.concave:
        nodes = np.concatenate([np.linspace(1, 0.05, 20), np.geomspace(0.03, 1e-12, 14)])
        found = lowest_roots(lambda minus_y: slope(-minus_y), real(-nodes), 1)
        return Root(jnp.where(slope(real(1)) < 0, -found.x[0], jnp.nan), found.converged)
    at_one = slope(real(1))
    turns = (at_one <= 0) & (at_zero > 0)
    start = jnp.where(turns, 1 / (1 + jnp.sqrt(-at_one * at_zero) / 2), 0.5)
    root = bracketed_root(slope, 0, 1, rising=False, start=start, wanted=turns, quick_steps=3)
    return Root(jnp.where(turns, implicit(slope, root.x), jnp.nan), root.converged)
