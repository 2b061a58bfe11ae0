"""The least period of an orbit, from a short stretch of it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.sis_levels import rounding
from jaxepi.models.base import State, real

_NONE = -1
_RUNAWAY = 1e12


class _Watch(NamedTuple):
    phase: State
    period: Array
    """0 before the first return, and `_NONE` once that return has proved false."""
    due: Array
    nearest: Array
    heights: State


class Recurrence(NamedTuple):
    period: Array
    diverges: Array
    """A variable has outgrown its start by `_RUNAWAY`, and still grows."""


def least_period(
    stride: Callable[[State, Array], State], phase: State, initial: State, most: int, age: int
) -> Recurrence:
    """The period up to `most`, or 0. `stride(phase, k)` takes the orbit from sample k to k + 1.

    The first return to `phase` is the only candidate. It has to recur all through 2 × `most`
    strides, which chaos that passes an unstable cycle does not do. It has to be so much closer
    than every earlier approach that `age` more strides, as many as the orbit has had, could not
    close the gap: an orbit that alternates as it creeps to a fixed point has not period 2. And no
    variable may be growing, however small it still is.
    """
    tolerance = max(1e-6, 1e3 * rounding())
    gap = max(min(1e-5, 0.01 / max(age, 1)), 1e3 * rounding())
    weights = {key: 1 / (jnp.abs(x) + _unit(initial[key])) for key, x in phase.items()}

    def watch(k: Array, w: _Watch) -> _Watch:
        # Judge the phase that came in, so that the stride's result is needed only once.
        distance = _largest(jnp.abs(w.phase[key] - x) * weights[key] for key, x in phase.items())
        lag, early = real(k), k <= most
        back = distance <= tolerance
        candidate = jnp.where(distance <= gap * w.nearest, lag, _NONE)
        period = jnp.where((w.period == 0) & back & early & (k > 0), candidate, w.period)
        growing = _largest(jnp.abs(w.phase[key]) - 1.1 * x for key, x in w.heights.items()) > 0
        refuted = (w.period > 0) & (((w.due == lag) & ~back) | (growing & ~early))
        return _Watch(
            stride(w.phase, k),
            jnp.where(refuted, _NONE, period),
            jnp.where(w.period == 0, 2 * lag, jnp.where(w.due == lag, lag + w.period, w.due)),
            jnp.where(k > 0, jnp.minimum(w.nearest, distance), w.nearest),
            {
                key: jnp.where(early, jnp.maximum(x, jnp.abs(w.phase[key])), x)
                for key, x in w.heights.items()
            },
        )

    heights = {key: real(0) for key in phase if not key.startswith("_")}
    start = _Watch(phase, real(0), real(0), real(jnp.inf), heights)
    end = lax.fori_loop(0, 2 * most + 1, watch, start)
    limits = {
        key: jnp.maximum(_RUNAWAY * jnp.maximum(jnp.abs(initial[key]), 1), 1.001 * x)
        for key, x in end.heights.items()
    }
    diverges = _largest(~(jnp.abs(end.phase[key]) - x <= 0) for key, x in limits.items())
    return Recurrence(jnp.maximum(end.period, 0).astype(jnp.int32), diverges & (end.period <= 0))


def _unit(initial: Array) -> Array:
    """The size below which a variable counts as small, so that an orbit can settle at 0."""
    size = jnp.abs(initial).max()
    return jnp.where((size > 0) & (size < 1), size, 1)


def _largest(arrays: Any) -> Array:
    return functools.reduce(jnp.maximum, (x.max() for x in arrays))
