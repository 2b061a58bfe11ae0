"""Which kind of attractor an orbit has reached. Each kind needs evidence of its own."""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.orbits.cycles import Cycle
from jaxepi.analyses.orbits.periods import Envelope, Stride, rounding
from jaxepi.compiler.lanes import any_lane, largest_lane
from jaxepi.models.base import State, real
from jaxepi.numerics.functions.special import log


class Regime(IntEnum):
    """Stores hold these numbers, so a code never changes its meaning."""

    UNDECIDED = 0
    DIES_OUT = 1
    STEADY = 2
    PERIODIC = 3
    QUASI_PERIODIC = 4
    CHAOTIC = 5


class Stretching(NamedTuple):
    """The logarithm of a tangent vector's growth in each half of the measured steps.

    It is relative to the state, so that the climb out of a trough counts for nothing.
    """

    early: Array
    late: Array

    @property
    def total(self) -> Array:
        return self.early + self.late

    @property
    def beyond_doubt(self) -> Array:
        """More than the escape from an unstable cycle could give, from within rounding of it."""
        return (self.total > -math.log(rounding())) & (self.late > 5)

    def chaotic(self, closest_return: Array) -> Array:
        sustained = (self.total > 10) & (jnp.minimum(self.early, self.late) > 3)
        return self.beyond_doubt | (sustained & (closest_return > 1e-3))


def neutral() -> float:
    """An exponent that rounding cannot tell from 0."""
    return max(1e-9, 10 * rounding())


def draws_in(cycle: Cycle, speed: Array, stretching: Array, steps: int, extinct: Array) -> Array:
    """Whether an orbit that moves at `speed` will end on `cycle`, which it has not reached.

    The cycle must be stable, and the map as good as linear between them. Or nonlinear terms, of
    the order of distance × speed, must be too weak to undo the damping. Or the orbit must have
    contracted for `steps` steps as the multipliers say.
    """
    damping = -cycle.exponents.max()
    weak = cycle.distance * jnp.minimum(speed, cycle.distance) < damping / 10
    contracted = (stretching < -2) & (stretching < -damping * steps / 2)
    close = (cycle.bend < 1e-3) | ((cycle.distance < 0.3) & (weak | contracted))
    dying = extinct & (damping > -neutral()) & (cycle.bend < 0.3)
    return cycle.found & (dying | ((damping > neutral()) & close))


class Drift(NamedTuple):
    """How an orbit's averages differ between two windows."""

    change: Array
    """The largest change of a mean or of the distance between returns, beside its own size."""
    stretching: Array


def drift_of(
    stride: Stride,
    project: Callable[[State], State],
    phase: State,
    tangent: State,
    envelope: Envelope,
    lag: Array,
    window: Array,
    wanted: Array,
) -> Drift:
    """Averages with smooth weights, which converge very fast on a quasi-periodic orbit.

    The distance to the orbit `lag` strides ahead shows a slow approach to a cycle, however small
    beside the cycle itself. See Das and others, "Quantitative quasiperiodicity".
    """
    weights = {key: 1 / x for key, x in envelope.scale(envelope.height).items()}

    def square(vector: State) -> Array:
        return sum((((vector[key] * w) ** 2).sum() for key, w in weights.items()), real(0))

    def lead(k: Array, old: tuple[State, State]) -> tuple[State, State]:
        new = jax.jvp(lambda x: stride(x, k), old[:1], old[1:])
        return jax.tree.map(lambda a, b: jnp.where(k < lag, a, b), new, old)

    def add(k: Array, state: tuple, start: Array) -> tuple:
        x, ahead, vector, sums = state
        share = (real(k) + 0.5) / real(window)
        weight = 630 * (share * (1 - share)) ** 4 / real(window)
        offset = {key: x[key] - phase[key] for key in x}
        terms = offset, square({key: ahead[key] - x[key] for key in x}), square(vector)
        sums = jax.tree.map(lambda total, term: total + weight * term, sums, terms)
        x, vector = jax.jvp(lambda x: stride(x, start + k), (x,), (vector,))
        return x, stride(ahead, start + k), project(vector), sums

    def averages(state: tuple, start: Array) -> tuple[tuple, tuple[State, Array, Array]]:
        blank = jax.tree.map(jnp.zeros_like, phase), real(0), real(0)
        *moved, sums = lax.fori_loop(0, window, partial(add, start=start), (*state, blank))
        return tuple(moved), sums

    def measure() -> Drift:
        _, sums = lax.scan(averages, (phase, ahead, tangent), jnp.arange(2) * window)
        means, apart, lengths = sums
        shift = square({key: x[1] - x[0] for key, x in means.items()}) / square(envelope.width)
        change = jnp.maximum(jnp.sqrt(shift), jnp.abs(apart[1] / apart[0] - 1))
        return Drift(change, log(lengths[1] / lengths[0]) / 2)

    longest = largest_lane(jnp.where(wanted, lag, 0)).astype(int)
    ahead, turned = lax.fori_loop(0, longest, lead, (phase, tangent))
    # On an invariant circle the tangent comes back with the orbit. Near a flip it is reversed.
    wanted &= square(jax.tree.map(jnp.subtract, turned, tangent)) < square(tangent) / 2
    drift = lax.cond(any_lane(wanted), measure, lambda: Drift(real(jnp.inf), real(jnp.inf)))
    return drift._replace(change=jnp.where(wanted, drift.change, jnp.inf))


def first_that_holds(*cases: tuple[Array, Regime]) -> Array:
    regime = jnp.int8(Regime.UNDECIDED)
    for holds, code in reversed(cases):
        regime = jnp.where(holds, jnp.int8(code), regime)
    return regime
