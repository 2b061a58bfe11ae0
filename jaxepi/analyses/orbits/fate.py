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
from jaxepi.numerics.functions.special import log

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


class _Limit(NamedTuple):
    """The cycle that an orbit is on or will end on, and what was learnt in looking for it."""

    period: Array
    """0 if there is none."""
    point: State
    stable: Array
    extinct: Array
    exponents: Array | None = None
    revives: Any = False
    passing: Any = False
    """The orbit is close to a cycle that no small invariant circle can surround."""
    damping: Any = jnp.inf
    """The rate at which a stable cycle nearby would draw the orbit in."""


def fate_of(dynamics: Dynamics, section: Section, marks: list[Mark], exponent: Array) -> Fate:
    """`marks` are the start, middle and end of the steps over which `exponent` was averaged."""
    envelope = section.envelope
    stretching = _stretching(marks, envelope)
    chaotic = (section.period == 0) & stretching.chaotic(section.closest.distance)
    unsettled = (section.period == 0) & ~chaotic & ~envelope.diverges
    limit = _limit_of(dynamics, section, unsettled, stretching, exponent)
    settled = limit.period > 0
    unsettled &= ~settled

    step = _steps_after(dynamics, section)
    later = lax.fori_loop(0, dynamics.rhythm, lambda k, x: step(x, k), limit.point)
    moved = envelope.length(jax.tree.map(jnp.subtract, later, limit.point), envelope.last)
    in_step = (limit.period == 1) & (moved <= 10 * tolerance())
    # It has long forgotten its start and yet it moves, on a cycle too long to have been sought.
    long_period = unsettled & (jnp.maximum(*stretching) < -7) & (moved > 0.01) & dynamics.repeats
    rigid = (jnp.abs(jnp.stack([*stretching, stretching.total])) < 5).all()
    quasi_periodic = _on_a_circle(dynamics, section, marks[-1], limit, unsettled & rigid)
    # Among hosts that never settle, a trough must not pass for extinction.
    traces = {key: x <= rounding() ** 2 * envelope.unit[key] for key, x in envelope.height.items()}
    gone = _all_infected(dynamics, traces) & _all_infected(dynamics, envelope.fading)
    regime = first_that_holds(
        (settled & limit.extinct & (limit.stable | gone), Regime.DIES_OUT),
        (settled & ~limit.stable, Regime.UNDECIDED),
        (in_step, Regime.STEADY),
        (settled, Regime.PERIODIC),
        (gone & (chaotic | quasi_periodic | long_period), Regime.DIES_OUT),
        (chaotic, Regime.CHAOTIC),
        (quasi_periodic, Regime.QUASI_PERIODIC),
        (long_period, Regime.PERIODIC),
    )
    return Fate(regime, limit.period, limit.exponents, limit.revives & unsettled)


def _limit_of(
    dynamics: Dynamics, section: Section, unsettled: Array, stretching: Stretching, exponent: Array
) -> _Limit:
    envelope, phase, stride = section.envelope, section.envelope.last, _strides(dynamics, section)
    fading = _all_infected(dynamics, envelope.fading)
    if sum(x.size for x in phase.values()) > MOST_MULTIPLIERS:
        return _Limit(section.period, phase, exponent * dynamics.measured < 10, fading)
    cycle = _cycle_of(dynamics, section, unsettled)
    extinct = jnp.where(unsettled, _is_extinct(dynamics, cycle, envelope), fading)
    speed = envelope.distance(stride(phase, 0), phase)
    drawn = unsettled & draws_in(cycle, speed, stretching.total, dynamics.measured, extinct)
    # Distances from the cycle keep the orbit's scale, since the cycle may lie at 0.
    around = envelope._replace(floor=envelope.scale(phase))
    least = first_return(stride, cycle.point, around, section.closest.short_lag, 1, drawn)
    period = jnp.where(drawn, least.lag, section.period)
    damping = -cycle.exponents.max()
    stable = jnp.where(cycle.found, damping > -neutral(), exponent <= 0)
    absent = _all_infected(dynamics, {key: x == 0 for key, x in envelope.height.items()})
    paired = (cycle.exponents >= -damping - neutral()).sum() > 1
    return _Limit(
        period,
        jax.tree.map(lambda a, b: jnp.where(drawn, a, b), cycle.point, phase),
        stable,
        extinct,
        exponents=jnp.where((period > 0) & cycle.found & cycle.resolved, cycle.exponents, jnp.nan),
        revives=absent & cycle.found & ~stable,
        passing=cycle.found & (cycle.distance < 0.05) & ~paired,
        damping=jnp.where(cycle.found & (damping > neutral()), damping, jnp.inf),
    )


def _on_a_circle(
    dynamics: Dynamics, section: Section, end: Mark, limit: _Limit, wanted: Array
) -> Array:
    envelope, lag, stride = section.envelope, section.closest.lag, _strides(dynamics, section)
    window = jnp.maximum(dynamics.measured // section.spacing // 2, 2 * section.most)
    # An orbit that creeps past a short cycle cannot go round a circle within a window.
    travel = section.closest.distance * real(window) / real(lag)
    creeps = (lag <= 8) & (travel < envelope.length(envelope.width, envelope.height) / 2)
    wanted &= ~(creeps | limit.passing)
    drift = drift_of(
        stride, dynamics.project, end.phase, end.tangent, envelope, lag, window, wanted
    )
    spiral = limit.damping * real(window * section.spacing)
    return (drift.change < jnp.minimum(spiral / 10, 1e-3)) & (jnp.abs(drift.stretching) < 0.05)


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


def _strides(dynamics: Dynamics, section: Section) -> Stride:
    step, spacing = _steps_after(dynamics, section), section.spacing
    return lambda x, k: lax.fori_loop(0, spacing, lambda i, x: step(x, k * spacing + i), x)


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
