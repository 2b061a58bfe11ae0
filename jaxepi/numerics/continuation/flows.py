"""The flow of a smooth, autonomous vector field over a given time, with little to compile."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.lanes import either
from jaxepi.numerics.integration.methods import Trial, along, explicit_step
from jaxepi.numerics.roots.bracketing import derivative, value_and_slope

_TOLERANCE = 1e-10


class Flowed(NamedTuple):
    y: Array
    """NaN if the steps ran out."""
    low: Array
    high: Array
    """The range of each variable on the way, if that was asked for."""


def flowed(
    field: Callable[[Array], Array], y: Array, floor: Any, most_steps: int, ranges: bool = False
) -> Flowed:
    """After one unit of time. Errors are relative to each variable's size plus its `floor`."""

    def attempt(state: tuple[Flowed, Array, Array, Array, Array]) -> tuple[Any, ...]:
        now, slope, left, length, count = state
        h = jnp.minimum(length, left)
        trial = explicit_step(lambda _, y: field(y), 0 * h, now.y, slope, h, compact=True)
        allowed = _TOLERANCE * (jnp.abs(now.y) + jnp.abs(trial.y) + floor)
        excess = jnp.sqrt(lax.stop_gradient(trial.error(allowed, _TOLERANCE)))
        after = now._replace(y=trial.y)
        if ranges:
            turn = lax.stop_gradient(_turning_values(trial, slope))
            low, high = jnp.minimum(turn, trial.y), jnp.maximum(turn, trial.y)
            after = Flowed(trial.y, jnp.minimum(now.low, low), jnp.maximum(now.high, high))
        factor = jnp.where(excess < jnp.inf, jnp.clip(0.8 * excess ** (-1 / 8), 0.2, 5), 0.2)
        moved = either(excess <= 1, (after, trial.slope, left - h), (now, slope, left))
        return *moved, h * factor, count + 1

    first = Flowed(y, y, y), field(y), jnp.ones(()), jnp.full((), 0.3), jnp.int32(0)
    end, _, left, *_ = lax.while_loop(
        lambda s: (s[2] > 0) & (s[3] > 1e-15) & (s[4] < most_steps), attempt, first
    )
    return end._replace(y=jnp.where(left > 0, jnp.nan, end.y))


def _turning_values(trial: Trial, first_slope: Array) -> Array:
    """Each variable where its slope changes sign within the step, and else at the end."""
    terms, turns = trial.polynomial(), first_slope * trial.slope < 0
    slope = derivative(lambda share: along(terms, share))

    def refine(_: Array, share: Array) -> Array:
        value, rise = value_and_slope(slope, share)
        return jnp.clip(share - value / rise, 0, 1)

    share = lax.fori_loop(0, 3, refine, first_slope / (first_slope - trial.slope))
    return jnp.where(turns & ~jnp.isnan(share), along(terms, share), trial.y)
