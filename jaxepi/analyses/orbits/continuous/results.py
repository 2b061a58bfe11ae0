"""The variables of `attractor` for one point of a differential equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Results, status_from
from jaxepi.analyses.orbits.continuous.fate import fate_of
from jaxepi.analyses.orbits.continuous.orbit import Followed, Orbit
from jaxepi.analyses.orbits.continuous.settling import Settling, settling_of
from jaxepi.models.state import real
from jaxepi.models.timing.actions import When
from jaxepi.numerics.integration.problems import Run
from jaxepi.status import Status

SUMMARIES = {"min": "least", "max": "greatest", "mean": "mean"}


def handed_on(run: Run, continues: bool) -> dict[str, Any]:
    """What the next point on a carried axis needs. What is rarer than 1e-290 becomes less rare."""
    now, past = run
    y = jnp.where(now.state == 0, now.y, now.state)
    return {"t": now.t, "y": y, "fired": now.fired, "past": past, "continues": real(continues)}


def resumed(orbit: Orbit, carried: dict[str, Any], nudge: float) -> Run:
    """The clock starts again, but an action that has just fired does not fire twice."""
    fired = [
        count
        if isinstance(action, When)
        else carried["continues"] * (action.every is not None) * action.fired_by(real(0), orbit.p)
        for action, count in zip(orbit.model.actions, carried["fired"], strict=True)
    ]
    y = carried["y"] + nudge * (orbit.problem.start - carried["y"])
    now, _ = orbit.solver.begin(0, y, real(fired))
    return now, orbit.delays and carried["past"].resumed(carried["t"], orbit.delays)


def results_of(orbit: Orbit, start: Run, exponents: int) -> Results:
    run = orbit.follow(start)
    seen = settling_of(orbit, run)
    period, status = seen.period, run.status
    lap = jnp.where((period > 0) & ~seen.at_rest, seen.lap, jnp.nan)
    results: Results = {}
    if exponents:
        regime, period, lap, spectrum, failed = fate_of(orbit, run, seen, exponents)
        results = {"regime": regime, "lyapunov": spectrum[0], "lyapunov_spectrum": spectrum}
        failed = jnp.where(
            failed == 0, status_from((~(spectrum[0] < jnp.inf), Status.NOT_FINITE)), failed
        )
        status = jnp.where(status == 0, failed, status)
    # The solver gives up on an orbit that is about to overflow.
    overflows = jnp.abs(run.end[0].y).max() > 1e150
    status = jnp.where(((status == 0) & seen.diverges) | overflows, Status.NOT_FINITE.value, status)
    status = jnp.where((status == 0) & run.overdrawn, Status.NEGATIVE_COUNT.value, status)
    results |= _samples(orbit, run, seen, steady=(period > 0) & jnp.isnan(lap))
    results |= _summaries(orbit, run, seen)
    results |= {"period": period, "cycle_time": lap, "carried": handed_on(run.end, True)}
    return results | {"status": status.astype(jnp.int8)}


def _samples(orbit: Orbit, run: Followed, seen: Settling, steady: Array) -> Results:
    """Where there are too few peaks, a period is repeated, or else the first samples are NaN."""
    samples, now, period = run.samples, run.end[0], seen.closest.period

    def sample(lag: Array) -> Any:
        def measured(lag: Array) -> Array:
            return (lag < samples.count) & (samples.back(lag).t >= orbit.stops[1])

        t, y, _ = samples.back(lag)
        if orbit.cycle is None:
            repeated = ~measured(lag) & (period > 0)
            t, y, _ = samples.back(jnp.where(repeated, lag % jnp.maximum(period, 1), lag))
            missing = ~measured(lag) & ~repeated
            at_end = seen.at_rest | (missing & (steady | ~measured(jnp.int32(0))))
            t = jnp.where(at_end, now.t, t)
            y = jnp.where(at_end, now.state, jnp.where(missing, jnp.nan, y))
        state = orbit.problem.state_at(y)
        return state | orbit.model.observe(state, orbit.p, t)

    return lax.map(sample, jnp.arange(orbit.schedule.samples - 1, -1, -1, dtype=np.int32))


def _summaries(orbit: Orbit, run: Followed, seen: Settling) -> Results:
    """Over the measured time, but the mean of what repeats is over its last period."""
    (low, high), stops = run.range, orbit.stops
    last, earlier = run.samples.back(0), run.samples.back(seen.closest.period)
    repeats = (seen.closest.period > 0) & (earlier.t >= stops[1]) & ~seen.at_rest
    repeats &= (
        orbit.directions.judged & ~seen.fading
        | (jnp.abs(last.y - earlier.y) < 1e-6 * (high - low)) & ~seen.fading
    )
    mean = jnp.where(
        repeats,
        (last.integral - earlier.integral) / (last.t - earlier.t),
        run.late.integral / (stops[3] - stops[1]),
    )
    found = jax.tree.map(orbit.problem.state_at, {"min": low, "max": high, "mean": mean})
    return {f"{name}_{kind}": x for kind, state in found.items() for name, x in state.items()}
