"""What a run shows by itself: which variables fade, and whether the others rest or repeat."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.analyses.orbits.continuous.orbit import Followed, Orbit
from jaxepi.analyses.orbits.continuous.returns import closest_return, creeps
from jaxepi.analyses.orbits.periods import RUNAWAY, SMALL, Return, rounding


class Settling(NamedTuple):
    fading: Array
    """The entries that are tiny beside their initial size, and 0 or still falling."""
    floor: Array
    weights: Array
    """They turn a change of y into a distance. Without forcing, its unit is the orbit's swing."""
    swing: Array
    at_rest: Array
    closest: Return
    lap: Array
    """The time that the short lag of `closest` takes."""
    diverges: Array

    @property
    def period(self) -> Array:
        return jnp.where(self.at_rest, 1, self.closest.period)


def settling_of(orbit: Orbit, run: Followed) -> Settling:
    early, late, samples, judged = run.early, run.late, run.samples, orbit.directions.judged
    height, crosses = late.height, (late.low < 0) & (late.high > 0)
    falls = crosses | (late.level < early.level) | (late.level == -jnp.inf)
    fading = (height < SMALL * orbit.unit) & (height <= 0.999 * early.height) & falls
    fading |= crosses & (height <= 100 * rounding() * orbit.unit)
    moving = judged & ~fading
    # Too rare for a float to show, but on its way back.
    lurks = jnp.any(moving & (height == 0))
    floor = jnp.where(fading, orbit.unit, orbit.floor(late.low, late.high))
    weights = jnp.where(moving, 1 / orbit.sizes(samples.back(0).y, floor), 0)
    swing, at_rest = jnp.ones(()), jnp.array(False)
    if orbit.cycle is None:
        swing = jnp.minimum(jnp.where(moving, (late.high - late.low) / height, 0).max(), 1)
        at_rest, weights = (swing <= orbit.tolerance) & ~lurks, weights / swing

    closest = closest_return(samples, weights, orbit.schedule.max_period, orbit.tolerance)
    last = samples.back(0).t
    goes_on = orbit.stops[-1] - last <= 1.01 * (last - samples.back(closest.lag).t)
    if orbit.cycle is None:
        spirals = creeps(samples, weights, closest, noise=100 * orbit.model.accuracy.rtol)
        closest = closest._replace(period=jnp.where(spirals, 0, closest.period))
    # A trace of infection that has yet to grow back leaves the hosts to repeat themselves.
    closest = closest._replace(
        period=jnp.where(goes_on & ~lurks, closest.period, 0),
        distance=jnp.where(goes_on, closest.distance, jnp.inf),
    )
    lap = last - samples.back(closest.short_lag).t
    lap = lap if orbit.cycle is None else orbit.cycle * closest.short_lag
    limit = jnp.maximum(RUNAWAY * jnp.maximum(orbit.unit.max(), 1), 1.001 * early.height)
    diverges = jnp.any(judged & ~(height <= limit))
    return Settling(fading, floor, weights, swing, at_rest, closest, lap, diverges)
