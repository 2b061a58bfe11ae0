"""The least period of an orbit, from a short stretch of it. Nothing here depends on units."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.lanes import any_lane
from jaxepi.models.base import State, real

Stride = Callable[[State, Any], State]
"""Takes an orbit from its k-th point to the next."""

RUNAWAY, SMALL = 1e12, 1e-6


def rounding() -> float:
    return float(jnp.finfo(real(0).dtype).eps)


def tolerance() -> float:
    """The relative distance within which an orbit has come back."""
    return max(1e-6, 1e3 * rounding())


def largest(arrays: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (x.max() for x in arrays))


class Envelope(NamedTuple):
    """The range of each number of the phase, over two windows of an orbit."""

    last: State
    height: State
    """The greatest magnitude in the second window."""
    width: State
    unit: State
    """The initial size, or that of the largest variable where it was 0."""
    floor: State
    """What to add to a magnitude to get a scale. It is 0 for what keeps its sign."""
    fading: State
    """Tiny beside its unit, and 0 or still falling."""
    repeats: Array
    """Whatever is not fading reached the same height in both windows."""
    diverges: Array

    def scale(self, phase: State) -> State:
        """Changes are judged against the value itself, so that two troughs are told apart."""
        sizes = {key: jnp.abs(phase[key]) + x for key, x in self.floor.items()}
        return {key: jnp.where(x > 0, x, self.unit[key]) for key, x in sizes.items()}

    def length(self, vector: State, at: State) -> Array:
        return largest(jnp.abs(vector[key]) / x for key, x in self.scale(at).items())

    def distance(self, phase: State, origin: State) -> Array:
        return self.length({key: phase[key] - x for key, x in origin.items()}, origin)


def envelope_of(stride: Stride, phase: State, initial: State, window: Any, age: Any) -> Envelope:
    """Follow an orbit that is `age` strides old for two more windows."""

    def extremes(phase: State, start: Any) -> tuple[State, State, State]:
        def widen(k: Array, seen: tuple[State, State, State]) -> tuple[State, State, State]:
            x, low, high = seen
            low, high = jax.tree.map(jnp.minimum, low, x), jax.tree.map(jnp.maximum, high, x)
            return stride(x, start + k), low, high

        return lax.fori_loop(0, window, widen, (phase, phase, phase))

    middle, early_low, early_high = extremes(phase, 0)
    last, low, high = extremes(middle, window)
    greatest = largest(jnp.abs(x) for x in initial.values())
    # Slower than this, a variable could not have become small in the time that it has had.
    decline = jnp.minimum(1e-3, real(window) / jnp.maximum(real(age), 1))
    height, unit, floor, fading, changes, runaways = {}, {}, {}, {}, [], []
    for key in phase:
        before = jnp.maximum(early_high[key], -early_low[key])
        height[key] = now = jnp.maximum(high[key], -low[key])
        unit[key] = jnp.where(
            initial[key] != 0, jnp.abs(initial[key]), jnp.where(greatest > 0, greatest, 1)
        )
        crosses = (low[key] <= 0) & (high[key] >= 0)
        noise = crosses & (now <= 100 * rounding() * unit[key])
        fading[key] = noise | ((now < SMALL * unit[key]) & (now <= (1 - decline) * before))
        floor[key] = jnp.where(fading[key], unit[key], jnp.where(crosses, now, 0))
        changes.append(~fading[key] & ~(jnp.abs(now - before) <= tolerance() * now))
        limit = jnp.maximum(RUNAWAY * jnp.maximum(greatest, 1), 1.001 * before)
        runaways.append(~(now - limit <= 0))
    width = jax.tree.map(jnp.subtract, high, low)
    return Envelope(last, height, width, unit, floor, fading, ~largest(changes), largest(runaways))


class Return(NamedTuple):
    period: Array
    """0 if the orbit did not come back."""
    lag: Array
    """The period, or else the lag of a close approach. Longer lags must be twice as close."""
    distance: Array
    short_lag: Array
    """The same, among lags that are cheap to follow beside the orbit's age."""


def first_return(
    stride: Stride, phase: State, envelope: Envelope, most: Any, age: Any, wanted: Array
) -> Return:
    """The first return to `phase` within `most` strides, where it is `wanted`.

    It has to be so much closer than every earlier approach that `age` more strides could not
    close the gap: an orbit that alternates as it creeps to a fixed point has not period 2.
    """
    gap = jnp.maximum(jnp.minimum(1e-5, 0.01 / jnp.maximum(real(age), 1)), 1e3 * rounding())
    weights = {key: 1 / x for key, x in envelope.scale(phase).items()}

    def searching(k: Array, best: Return) -> Array:
        return wanted & (k <= most) & ~(best.distance <= tolerance())

    def look(state: tuple[Array, State, Return]) -> tuple[Array, State, Return]:
        k, x, best = state
        distance = largest(jnp.abs(x[key] - phase[key]) * w for key, w in weights.items())
        back = distance <= tolerance()
        closer = searching(k, best) & (k > 0) & (back | (distance < best.distance / 2))
        lag = k.astype(jnp.int32)
        period = jnp.where(back & (distance <= gap * best.distance), lag, 0)
        short = back | (k <= jnp.maximum(age // 128, 8))
        found = Return(period, lag, distance, jnp.where(short, lag, best.short_lag))
        return k + 1, stride(x, k), jax.tree.map(lambda a, b: jnp.where(closer, a, b), found, best)

    start = (
        jnp.zeros((), int),
        phase,
        Return(jnp.int32(0), jnp.int32(1), real(jnp.inf), jnp.int32(1)),
    )
    return lax.while_loop(lambda s: any_lane(searching(s[0], s[2])), look, start)[2]
