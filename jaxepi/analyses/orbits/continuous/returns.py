"""The least period of an orbit, from its latest samples."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.orbits.continuous.record import Samples
from jaxepi.analyses.orbits.periods import Return
from jaxepi.compiler.lanes import either
from jaxepi.models.state import real


def distance(samples: Samples, weights: Array, later: Array | int, earlier: Array | int) -> Array:
    """Between the samples with these lags."""
    return (jnp.abs(samples.back(later).y - samples.back(earlier).y) * weights).max()


def closest_return(samples: Samples, weights: Array, most: int, tolerance: float) -> Return:
    """The least lag, up to `most`, at which the last sample and those just before it repeat.

    The return has to be so close that as many samples again could not close the gap to any
    shorter lag, or shrink the whole orbit: a slow spiral has no period.
    """
    slowest = jnp.maximum(0.01 / real(jnp.maximum(samples.count, 1)), tolerance / 10)
    gap = jnp.maximum(jnp.minimum(1e-5, slowest), tolerance)

    def searching(state: tuple[Array, Return]) -> Array:
        lag, best = state
        return (lag <= most) & (lag < samples.count) & ~(best.distance <= tolerance)

    def look(state: tuple[Array, Return]) -> tuple[Array, Return]:
        lag, best = state
        apart = distance(samples, weights, 0, lag)
        back = apart <= tolerance
        period = jnp.where(back & (apart <= jnp.minimum(gap * best.distance, slowest)), lag, 0)
        short = back | (lag <= jnp.maximum(samples.count // 128, 8))
        found = Return(period, lag, apart, jnp.where(short, lag, best.short_lag))
        return lag + 1, either(back | (apart < best.distance / 2), found, best)

    one = jnp.int32(1)
    best = lax.while_loop(searching, look, (one, Return(0 * one, one, real(jnp.inf), one)))[1]
    # With a delay one sample is not the whole state, and could come back by chance.
    earlier = [
        (samples.count <= best.lag + k) | (distance(samples, weights, k, best.lag + k) < 1e-2)
        for k in (1, 2)
    ]
    return best._replace(period=jnp.where(earlier[0] & earlier[1], best.period, 0))


def creeps(samples: Samples, weights: Array, closest: Return, noise: float) -> Array:
    """Whether the misses of many laps add up, as on a spiral that is all but undamped."""
    laps = (jnp.minimum(samples.count, len(samples.rows)) - 1) // closest.lag
    share = distance(samples, weights, 0, laps * closest.lag) / (real(laps) * closest.distance)
    return (laps >= 8) & (closest.distance > noise) & (jnp.abs(share - 1) < 0.1)
