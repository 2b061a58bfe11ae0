"""Which kind of attractor an orbit has reached. Each kind needs evidence of its own."""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.orbits.cycles import Cycle
from jaxepi.analyses.orbits.periods import Envelope, Stride, largest, rounding
from jaxepi.models.base import State, real
from jaxepi.numerics.lanes import any_lane, largest_lane
from jaxepi.numerics.special import log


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

    def lead(k: Array, x: State) -> State:
        return jax.tree.map(lambda a, b: jnp.where(k < lag, a, b), stride(x, k), x)

    def add(k: Array, state: tuple) -> tuple:
        x, ahead, vector, sums = state
        place = (real(k) + 0.5) / real(window)
        sign, share = jnp.where(place < 1, -1, 1), jnp.where(place < 1, place, place - 1)
        weight = 630 * (share * (1 - share)) ** 4 / real(window)
        offset = {key: x[key] - phase[key] for key in x}
        apart = square({key: ahead[key] - x[key] for key in x})
        signed = jax.tree.map(real(sign).__mul__, (offset, apart, log(square(vector)) / 2))
        sums = jax.tree.map(lambda a, b: a + weight * b, sums, (signed, apart, square(offset)))
        x, vector = jax.jvp(lambda x: stride(x, k), (x,), (vector,))
        return x, stride(ahead, k + lag), project(vector), sums

    def measure() -> Drift:
        ahead = lax.fori_loop(0, largest_lane(jnp.where(wanted, lag, 0)).astype(int), lead, phase)
        zero = real(0)
        blank = (jax.tree.map(jnp.zeros_like, phase), zero, zero), zero, zero
        sums = lax.fori_loop(0, 2 * window, add, (phase, ahead, tangent, blank))[3]
        (shift, widening, stretching), apart, spread = sums
        change = largest([jnp.sqrt(square(shift) / spread), jnp.abs(widening) / apart])
        return Drift(change, stretching)

    return lax.cond(any_lane(wanted), measure, lambda: Drift(real(jnp.inf), real(jnp.inf)))


def first_that_holds(*cases: tuple[Array, Regime]) -> Array:
    regime = jnp.int8(Regime.UNDECIDED)
    for holds, code in reversed(cases):
        regime = jnp.where(holds, jnp.int8(code), regime)
    return regime
