"""Whether a differential equation still changes with time at the end of a run, and how."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.orbits.continuous.orbit import Followed, Orbit


def equations_repeat(orbit: Orbit, run: Followed) -> Array:
    """Whether they go on after the run as they did in its last cycle."""
    end = orbit.stops[-1]
    repeats = orbit.problem.last_change() < end
    if orbit.cycle is None:
        return repeats
    for action in orbit.model.actions.timed:
        if action.every is not None and action.until is None:
            firings = orbit.cycle / action.value_of("every", orbit.p)
            repeats &= jnp.abs(firings - jnp.round(firings)) <= 1e-9 * firings
    return repeats & _rates_repeat(orbit, run, end - orbit.cycle)


def has_wrong_cycle(orbit: Orbit, run: Followed) -> Array:
    """Whether the rates fail to repeat with the model's `cycle`, after their last switch too."""
    if orbit.cycle is None:
        return jnp.array(False)
    settled = jnp.maximum(orbit.stops[-1], orbit.problem.last_change())
    return (run.status == 0) & jnp.isfinite(settled) & ~_rates_repeat(orbit, run, settled)


def _rates_repeat(orbit: Orbit, run: Followed, since: Array) -> Array:
    """In the two cycles from `since`, where every class is as large as it gets."""
    problem, model, cycle = orbit.problem, orbit.model, orbit.model.cycle_length(orbit.p)
    y = run.late.height + 1e-3 * orbit.unit
    state = problem.unpacked(y)

    def slopes(laps: Array) -> Array:
        past = [state] * len(model.lags)
        return problem.packed(model.slopes(state, past, orbit.p, since + cycle * laps))

    def same(share: Array) -> Array:
        now, later = slopes(share), slopes(share + 1)
        return ~jnp.any(jnp.abs(later - now) > 1e-7 * (jnp.abs(now) + y / cycle))

    return lax.map(same, (jnp.arange(1.0, 9) * 0.6180339887) % 1).all()
