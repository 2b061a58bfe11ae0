"""The regime of an orbit in continuous time, and its Lyapunov exponents."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.orbits.continuous import limits
from jaxepi.analyses.orbits.continuous.limits import Limit
from jaxepi.analyses.orbits.continuous.orbit import Followed, Orbit
from jaxepi.analyses.orbits.continuous.returns import distance
from jaxepi.analyses.orbits.continuous.settling import Settling
from jaxepi.analyses.orbits.continuous.tangents import Frame, Tangents
from jaxepi.analyses.orbits.cycles import Cycle
from jaxepi.analyses.orbits.periods import rounding
from jaxepi.analyses.orbits.regimes import Regime, Stretching, draws_in, first_that_holds
from jaxepi.compiler.lanes import either
from jaxepi.models.state import real
from jaxepi.models.timing.cycles import actions_keep_cycle
from jaxepi.numerics.functions.special import log
from jaxepi.numerics.integration.methods import TERMS
from jaxepi.numerics.integration.problems import Run

_LAPS_FOR_FAST_MODES, _FEWEST_FOR_A_TORUS = 16, 32


class Fate(NamedTuple):
    regime: Array
    period: Array
    lap: Array
    """The time of one period, or NaN if the orbit is at rest or has none."""
    exponents: Array
    status: Array


class _End(NamedTuple):
    """The equilibrium or cycle on which the orbit ends, if its `period` is above 0."""

    period: Array
    lap: Array
    point: Array
    vanishing: Array
    """The entries that are 0 there."""
    exponents: Array
    """NaN where they are not known."""
    damping: Array
    """NaN if it is not known."""
    lured: Array
    """A stable one is near, even if the orbit cannot be shown to end on it."""


def fate_of(orbit: Orbit, run: Followed, seen: Settling, count: int) -> Fate:
    """With the `count` largest exponents."""
    last_lap = orbit.stops[-1] - (0 if orbit.cycle is None else orbit.cycle)
    repeats = (orbit.problem.last_change() <= last_lap) & actions_keep_cycle(orbit.model, orbit.p)
    end = _end_of(orbit, run, seen, count, repeats)
    settled, ill = (
        end.period > 0,
        orbit.infected if orbit.infected.any() else orbit.directions.judged,
    )
    gone = jnp.all(~ill | (seen.fading & (run.late.height <= rounding() ** 2 * orbit.unit)))
    # Among hosts that never settle, a trough must not pass for extinction.
    extinct = jnp.where(settled, jnp.all(~ill | end.vanishing), gone & _recurs(orbit, run, seen))
    averages, stretching, status = _averages(orbit, run, seen, end, (settled | extinct) & repeats)
    exponents = jnp.where(jnp.isnan(end.exponents), averages, end.exponents)

    stable = jnp.where(jnp.isnan(end.damping), stretching.total < 10, end.damping >= 0)
    chaotic = stretching.chaotic(seen.closest.distance)
    rigid = (jnp.abs(jnp.stack([*stretching, stretching.total])) < 5).all()
    # It has long forgotten its start and yet it moves, on a cycle too long to have been sought.
    long_period = (jnp.maximum(*stretching) < -7) & (
        distance(run.samples, seen.weights, 0, 1) > 0.01
    )
    regime = first_that_holds(
        (extinct & (stable | gone), Regime.DIES_OUT),
        (settled & ~stable, Regime.UNDECIDED),
        (settled & (jnp.isnan(end.lap) if orbit.cycle is None else end.period == 1), Regime.STEADY),
        (settled, Regime.PERIODIC),
        (chaotic, Regime.CHAOTIC),
        (rigid & ~end.lured & _on_a_torus(orbit, run, seen), Regime.QUASI_PERIODIC),
        (long_period & repeats & (orbit.cycle is not None), Regime.PERIODIC),
    )
    if orbit.cycle is None:
        # A shift along a periodic orbit neither grows nor shrinks.
        along = jnp.arange(count) == jnp.argmin(jnp.abs(exponents))
        exponents = jnp.where(along & (regime == Regime.PERIODIC.value), 0, exponents)
    return Fate(regime, end.period, end.lap, exponents, status)


def _end_of(orbit: Orbit, run: Followed, seen: Settling, count: int, repeats: Array) -> _End:
    now, closest, directions = run.end[0], seen.closest, orbit.directions
    y = jnp.where(seen.fading, 0, now.y)
    nan, no = real(jnp.nan), jnp.array(False)
    lap = jnp.where((closest.period > 0) & ~seen.at_rest, seen.lap, nan)
    end = _End(seen.period, lap, y, seen.fading, jnp.full(count, nan), nan, no)
    wanted = (run.status == 0) & ~seen.diverges & repeats

    def ending_on(limit: Limit, on_it: Array, drawn: Array, lap: Array, zero: Array) -> _End:
        exponents = jnp.append(limit.exponents, jnp.full(count, nan))[:count]
        period = jnp.where(on_it, end.period, limit.samples)
        new = _End(period, lap, limit.point, zero, exponents, limit.damping, no)
        lured = end.lured | (limit.found & (limit.damping > 0) & (limit.distance < 0.3))
        return either(limit.found & (on_it | drawn), new, end)._replace(lured=lured)

    if orbit.cycle is None and limits.equilibrium_modes(orbit) <= limits.MOST_EIGENVALUES:
        sought = wanted & (seen.at_rest | (end.period == 0)) & ~now.sliding.any()
        limit, drawn, zero = _equilibrium(orbit, run, seen, sought)
        end = ending_on(limit, seen.at_rest, drawn, nan, zero)
    if (
        not (orbit.delays or directions.dates)
        and directions.movable.size <= limits.MOST_MULTIPLIERS
    ):
        on_it = wanted & (closest.period > 0) & ~seen.at_rest
        near = (closest.distance < 0.1) | ((closest.short_lag == 1) & (orbit.cycle is not None))
        near_it = wanted & (end.period == 0) & near
        start = now._replace(y=y)
        limit = limits.nearest_cycle(
            orbit, start, seen.floor, closest.short_lag, seen.lap, on_it, near_it
        )
        zero = _vanishing(orbit, seen, limit.point, now.y)
        drawn = near_it & _draws_in(orbit, run, seen, limit, _all_ill(orbit, zero))
        end = ending_on(limit, on_it, drawn, jnp.where(on_it, seen.lap, limit.time), zero)
    return end


def _vanishing(orbit: Orbit, seen: Settling, point: Array, y: Array) -> Array:
    return seen.fading | (jnp.abs(point) <= orbit.tolerance * orbit.sizes(y, seen.floor))


def _all_ill(orbit: Orbit, flags: Array) -> Array:
    return jnp.all(flags | ~(orbit.infected if orbit.infected.any() else orbit.directions.judged))


def _equilibrium(
    orbit: Orbit, run: Followed, seen: Settling, wanted: Array
) -> tuple[Limit, Array, Array]:
    """The nearest, whether it will draw the orbit in, and which entries are 0 there."""
    now, rates = run.end[0], orbit.problem.switches
    half = orbit.stops[3] - orbit.stops[2]
    # Where equilibria form a line, the mean over time shows which has the orbit's totals.
    mean = (run.late.integral - run.early.integral) / half
    y = jnp.where(seen.fading, 0, mean if orbit.directions.hidden_totals else now.state)
    sizes = orbit.sizes(y, seen.floor)
    limit = limits.nearest_equilibrium(orbit, y, sizes, wanted)
    modes = rates.read(None, now.t, limit.point, orbit.problem.still_past(limit.point)).modes
    smooth = jnp.all(modes == now.modes) & (now.last_event <= orbit.stops[2])

    weights = jnp.where(orbit.directions.judged & ~seen.fading, 1 / sizes, 0)
    early, late = (
        (jnp.maximum(window.high - limit.point, limit.point - window.low) * weights).max()
        for window in (run.early, run.late)
    )
    # Nonlinear terms must be too weak to undo the damping, or be seen not to.
    weak = late**2 < limit.damping * limit.time / 10
    shrinking, expected = -log(late / early), limit.damping * half
    as_expected = (jnp.abs(shrinking / expected - 1) < 0.3) & (half > 20 * limit.time)
    contracted = as_expected | ((shrinking > 2) & (shrinking > expected / 2))
    zero = _vanishing(orbit, seen, limit.point, y)
    # A spiral's nonlinear terms have only its damping to undo, which may be slow beside its turns.
    margin = jnp.where(limit.damping > 0, limit.damping * limit.time, 1)
    dying = (
        _all_ill(orbit, zero) & (limit.damping >= 0) & ((limit.bend < 0.3 * margin) | as_expected)
    )
    linear = (limit.bend < 1e-3) & (limit.distance < 1e-3) & (orbit.directions.hidden_totals == 0)
    drawn = dying | ((limit.damping > 0) & (linear | ((late < 0.3) & (weak | contracted))))
    limit = limit._replace(distance=late, found=limit.found & (smooth | seen.at_rest))
    return limit, drawn, zero


def _draws_in(orbit: Orbit, run: Followed, seen: Settling, limit: Limit, extinct: Array) -> Array:
    """By the evidence that serves for maps, with one lap as a step."""
    samples, lag = run.samples, seen.closest.short_lag
    laps = jnp.maximum(jnp.minimum(samples.count, len(samples.rows)) // lag - 2, 0)
    speed, earlier = (distance(samples, seen.weights, k * lag, (k + 1) * lag) for k in (0, laps))
    exponent = -limit.damping * seen.lap
    cycle = Cycle({}, limit.found, exponent, limit.found, limit.distance / seen.swing, limit.bend)
    return draws_in(cycle, speed, log(speed / earlier), real(laps), extinct)  # type: ignore[arg-type]


def _recurs(orbit: Orbit, run: Followed, seen: Settling) -> Array:
    """Whether what does not fade covers the same range in both halves of the measured time."""
    early, late = run.early, run.late
    shift = jnp.maximum(jnp.abs(late.low - early.low), jnp.abs(late.high - early.high))
    same = shift <= 0.02 * (late.high - late.low) + orbit.tolerance * late.height
    return jnp.all(same | seen.fading | ~orbit.directions.judged)


def _on_a_torus(orbit: Orbit, run: Followed, seen: Settling) -> Array:
    """Smooth averages over the samples are the same in both halves, and the samples go round."""
    early, late, samples, closest = run.early, run.late, run.samples, seen.closest
    count = late.samples - early.samples

    def compare(lag: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        apart = distance(samples, seen.weights, 0, lag)
        return jnp.minimum(ends[0], apart), jnp.maximum(ends[1], apart)

    kept = jnp.minimum(count, len(samples.rows))
    nearest, width = lax.fori_loop(jnp.int32(1), kept, compare, (real(jnp.inf), real(0)))
    shift = (jnp.abs(late.mean - early.mean) * seen.weights).max() / width
    before, after = ((window.apart * seen.weights * seen.weights).sum() for window in (early, late))
    # An orbit that creeps past a short cycle cannot go round within a window.
    creeps = (closest.lag <= 8) & (closest.distance * real(count) / real(closest.lag) < width / 2)
    # Nor can one that all but repeats, as on a cycle longer than `max_period`.
    creeps |= nearest * real(count) < width / 50
    steady = (shift < 1e-3) & (jnp.abs(after / before - 1) < 1e-3)
    return steady & ~creeps & (count >= _FEWEST_FOR_A_TORUS) & (closest.distance < jnp.inf)


def _averages(
    orbit: Orbit, run: Followed, seen: Settling, end: _End, at_end: Array
) -> tuple[Array, Stretching, Array]:
    """Exponents from tangents, the first one's stretching, and the status of their run.

    They go along the orbit's `end` for whole periods where it is known, and else along the orbit.
    """
    count, stops = end.exponents.size, orbit.stops
    extra = orbit.directions.hidden_totals
    lap = end.lap if orbit.cycle is None else orbit.cycle * jnp.maximum(end.period, 1)
    lap = jnp.where(jnp.isnan(lap), (stops[3] - stops[1]) / 64, lap)
    laps = jnp.ceil((stops[3] - stops[1]) / lap / 2)
    if not orbit.delays:
        laps = jnp.where(jnp.isnan(end.damping), laps, jnp.minimum(laps, _LAPS_FOR_FAST_MODES / 2))
    lead = jnp.maximum(jnp.ceil(laps / 2), 2)
    needed = jnp.isnan(end.exponents).any() & (run.status == 0) & ~seen.diverges
    times = jnp.where(at_end, stops[3] + lap * (lead + laps * np.arange(3.0)), stops[1:])
    start = either(at_end, _at_end(orbit, run.end, end), run.lead_in)
    # What fades now may have been in full swing before, so it is measured against itself.
    floor = orbit.floor(*run.range)
    floor = jnp.where(at_end, jnp.where(end.vanishing, orbit.unit, seen.floor), floor)
    frame = Frame(orbit, orbit.solver, count + extra, floor)

    def leg(tangents: Tangents, until: Array) -> tuple[Tangents, tuple[Array, Array]]:
        blank = frame.of(tangents.run, tangents.vectors)
        tangents = frame.advance(blank, jnp.where(needed, until, -jnp.inf))
        return tangents, (tangents.growth, tangents.lost)

    growth: Array
    lost: Array
    last, (growth, lost) = lax.scan(leg, frame.seeded(start), times)
    growth = jnp.where(lost[1:], -jnp.inf, growth[1:])
    averages = growth.sum(0) / (times[2] - times[0])
    for _ in range(extra):
        is_total = jnp.arange(averages.size) == jnp.argmin(jnp.abs(averages))
        averages = jnp.where(is_total, -jnp.inf, averages)
    ordered = jnp.where(jnp.isnan(averages).any(), jnp.nan, -jnp.sort(-averages)[:count])
    if orbit.delays:
        # A vector may have been lost to rounding between two tidyings.
        ordered = jnp.where((ordered == -jnp.inf) & (np.arange(count) > 0), jnp.nan, ordered)
    return ordered, Stretching(*growth[:, 0]), jnp.where(needed, last.run[0].status, 0)


def _at_end(orbit: Orbit, run: Run, end: _End) -> Run:
    (now, past), delays = run, orbit.delays
    if not (past and delays):
        return limits.restarted(orbit.solver, now, jnp.where(end.vanishing, 0, end.point))
    gone = jnp.append(False, jnp.tile(end.vanishing[delays.entries], TERMS))
    now = now._replace(y=jnp.where(end.vanishing, 0, now.y), unsettled=jnp.array(True))
    return now, past._replace(polynomials=jnp.where(gone, 0, past.polynomials))
