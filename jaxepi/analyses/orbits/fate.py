"""What becomes of an orbit, judged from where it has got to. Any kind of model can be judged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.orbits.cycles import Cycle, nearest_cycle
from jaxepi.analyses.orbits.periods import (
    Envelope,
    Return,
    Stride,
    envelope_of,
    first_return,
    largest,
    rounding,
    tolerance,
)
from jaxepi.analyses.orbits.regimes import (
    Regime,
    Stretching,
    draws_in,
    drift_of,
    first_that_holds,
    neutral,
)
from jaxepi.analyses.orbits.underflow import underflowed
from jaxepi.models.base import State, real
from jaxepi.numerics.special import log

MOST_MULTIPLIERS = 24
"""For a larger phase, following a whole Jacobian would cost more than the orbit itself."""
_LAPS_LATER = 101


class Dynamics(NamedTuple):
    """How an orbit goes on. Steps are counted from the end of the measured ones."""

    step: Stride
    """Has derivatives."""
    leap: Callable[[State, Any, Any], State]
    """From one step, so many further: the same as `step`, but perhaps quicker."""
    project: Callable[[State], State]
    """Removes the directions that do not count from a tangent vector."""
    initial: State
    infected: set[str]
    """The parts of the phase that are 0 once the infection has died out."""
    rhythm: Any
    """The steps in which the forcing repeats, or 1."""
    repeats: bool
    """The rhythm is known, and not a guess."""
    age: int
    measured: int


class Mark(NamedTuple):
    """A point of the orbit, with a tangent vector that has doubled so often beyond its length."""

    phase: State
    tangent: State
    doublings: Array


class Section(NamedTuple):
    """The orbit as seen every `spacing` steps, in two windows of `most` such strides."""

    spacing: Any
    most: Any
    envelope: Envelope
    closest: Return

    @property
    def period(self) -> Array:
        return jnp.where(self.envelope.repeats, self.closest.period, 0)

    @property
    def end(self) -> Any:
        return 2 * self.most * self.spacing


class Fate(NamedTuple):
    regime: Array
    period: Array
    """In strides of the section."""
    exponents: Array | None
    """From the multipliers, with NaN for those not known. None if the phase is too large."""
    revives: Array
    """The infected are at 0, on the way to a disease-free cycle that they could invade."""


def section_of(
    dynamics: Dynamics, phase: State, spacing: Any, most: Any, marks: list[Mark]
) -> Section:
    def strides(start: Any) -> Stride:
        return lambda x, k: dynamics.leap(x, start + k * spacing, spacing)

    age = dynamics.age // spacing
    envelope = envelope_of(strides(0), phase, dynamics.initial, most, age)
    wanted = envelope.repeats
    if marks:
        wanted |= ~_stretching(marks, envelope).beyond_doubt & ~envelope.diverges
    closest = first_return(strides(2 * most * spacing), envelope.last, envelope, most, age, wanted)
    return Section(spacing, most, envelope, closest)


def lost_to_rounding(dynamics: Dynamics, section: Section, first: State) -> Array:
    period = jnp.maximum(section.period, 1)
    # Forcing of unknown rhythm has good and bad seasons, which only a long stretch evens out.
    most = section.most if dynamics.repeats else max(section.most, dynamics.age // section.spacing)
    whole_periods = most // period * period * section.spacing
    step, envelope = _steps_after(dynamics, section), section.envelope
    return underflowed(step, envelope.last, envelope, first, whole_periods)


def fate_of(dynamics: Dynamics, section: Section, marks: list[Mark], exponent: Array) -> Fate:
    """`marks` are the start, middle and end of the steps over which `exponent` was averaged."""
    envelope, closest = section.envelope, section.closest
    phase, step = envelope.last, _steps_after(dynamics, section)
    stretching = _stretching(marks, envelope)

    def stride(x: State, k: Any) -> State:
        return lax.fori_loop(0, section.spacing, lambda i, x: step(x, k * section.spacing + i), x)

    period = section.period
    settled = period > 0
    chaotic = ~settled & stretching.chaotic(closest.distance)
    unsettled = ~settled & ~chaotic & ~envelope.diverges
    extinct = _all_infected(dynamics, envelope.fading)
    point, exponents, drift_limit = phase, None, real(1e-3)
    revives = passing = jnp.array(False)
    window = jnp.maximum(dynamics.measured // section.spacing // 2, 2 * section.most)
    if sum(x.size for x in phase.values()) > MOST_MULTIPLIERS:
        stable = exponent * dynamics.measured < 10
    else:
        cycle = _cycle_of(dynamics, section, unsettled)
        extinct = jnp.where(settled, extinct, _is_extinct(dynamics, cycle, envelope))
        speed = envelope.distance(stride(phase, 0), phase)
        drawn = unsettled & draws_in(cycle, speed, stretching.total, dynamics.measured, extinct)
        # Distances from the cycle keep the orbit's scale, since the cycle may lie at 0.
        around = envelope._replace(floor=envelope.scale(phase))
        limit = first_return(stride, cycle.point, around, closest.short_lag, 1, drawn)
        period = jnp.where(drawn, limit.lag, period)
        settled, unsettled = settled | drawn, unsettled & ~drawn
        point = jax.tree.map(lambda a, b: jnp.where(drawn, a, b), cycle.point, phase)
        exponents = jnp.where(settled & cycle.found & cycle.resolved, cycle.exponents, jnp.nan)
        damping = -cycle.exponents.max()
        stable = jnp.where(cycle.found, damping > -neutral(), exponent <= 0)
        absent = _all_infected(dynamics, {key: x == 0 for key, x in envelope.height.items()})
        revives = absent & cycle.found & ~stable & unsettled
        # A small invariant circle surrounds a cycle whose leading multipliers are a pair.
        paired = (cycle.exponents >= -damping - neutral()).sum() > 1
        passing = cycle.found & (cycle.distance < 0.05) & ~paired
        # A spiral into a stable cycle nearby would drift at about this rate.
        spiral = damping * real(window * section.spacing) / 10
        drift_limit = jnp.where(cycle.found & (damping > neutral()), spiral, 1).clip(max=1e-3)

    later = lax.fori_loop(0, dynamics.rhythm, lambda k, x: step(x, k), point)
    moved = envelope.length({key: later[key] - x for key, x in point.items()}, phase)
    in_step = (period == 1) & (moved <= 10 * tolerance())
    # It has long forgotten its start and yet it moves, on a cycle too long to have been sought.
    long_period = unsettled & (jnp.maximum(*stretching) < -7) & (moved > 0.01) & dynamics.repeats

    # An orbit that creeps past a short cycle cannot go round a circle within a window.
    travel = closest.distance * real(window) / real(closest.lag)
    passing |= (closest.lag <= 8) & (travel < envelope.length(envelope.width, envelope.height) / 2)
    lingers = unsettled & ~passing & (jnp.abs(jnp.stack([*stretching, stretching.total])) < 5).all()
    end = marks[-1]
    drift = drift_of(
        stride, dynamics.project, end.phase, end.tangent, envelope, closest.lag, window, lingers
    )
    stationary = lingers & (drift.change < drift_limit)
    quasi_periodic = stationary & (jnp.abs(drift.stretching) < 0.05)
    # Among hosts that never settle, a trough must not pass for extinction.
    traces = {key: x <= rounding() ** 2 * envelope.unit[key] for key, x in envelope.height.items()}
    gone = _all_infected(dynamics, traces) & _all_infected(dynamics, envelope.fading)
    regime = first_that_holds(
        (settled & extinct & (stable | gone), Regime.DIES_OUT),
        (settled & ~stable, Regime.UNDECIDED),
        (settled & in_step, Regime.STEADY),
        (settled, Regime.PERIODIC),
        (gone & (chaotic | stationary | long_period), Regime.DIES_OUT),
        (chaotic, Regime.CHAOTIC),
        (quasi_periodic, Regime.QUASI_PERIODIC),
        (long_period, Regime.PERIODIC),
    )
    return Fate(regime, period, exponents, revives)


def _cycle_of(dynamics: Dynamics, section: Section, unsettled: Array) -> Cycle:
    envelope, closest = section.envelope, section.closest
    steps, step = closest.short_lag * section.spacing, _steps_after(dynamics, section)
    scale, on_it = envelope.scale(envelope.last), section.period > 0
    near_it = unsettled & ((closest.distance < 0.1) | (closest.short_lag == 1))

    def sought(step: Stride) -> Cycle:
        return nearest_cycle(
            step, dynamics.project, envelope.last, scale, steps, on_it=on_it, near_it=near_it
        )

    cycle = sought(step)
    if dynamics.repeats:
        return cycle
    # The step reads the time, so this is a cycle only if a much later lap is the same.
    later = sought(lambda x, k: step(x, k + _LAPS_LATER * steps))
    apart = envelope.length(jax.tree.map(jnp.subtract, later.point, cycle.point), envelope.last)
    same = jnp.isclose(later.exponents.max(), cycle.exponents.max(), tolerance(), neutral())
    return cycle._replace(found=cycle.found & later.found & same & (apart <= tolerance()))


def _steps_after(dynamics: Dynamics, section: Section) -> Stride:
    return lambda x, k: dynamics.step(x, section.end + k)


def _stretching(marks: list[Mark], envelope: Envelope) -> Stretching:
    # What fades now may have been in full swing at a mark, so it is measured against itself too.
    floor = {key: jnp.where(envelope.fading[key], 0, x) for key, x in envelope.floor.items()}
    relative = envelope._replace(floor=floor)
    start, middle, end = (
        log(relative.length(mark.tangent, mark.phase)) + jnp.log(real(2)) * mark.doublings
        for mark in marks
    )
    return Stretching(middle - start, end - middle)


def _all_infected(dynamics: Dynamics, flags: State) -> Array:
    return ~largest(~x for key, x in flags.items() if key in dynamics.infected)


def _is_extinct(dynamics: Dynamics, cycle: Cycle, envelope: Envelope) -> Array:
    scale = envelope.scale(envelope.last)
    zero = jax.tree.map(lambda x, size: jnp.abs(x) <= tolerance() * size, cycle.point, scale)
    return _all_infected(dynamics, zero)
