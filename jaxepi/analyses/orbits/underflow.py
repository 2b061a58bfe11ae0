"""Whether a variable that has vanished died out, or was lost to rounding in a deep trough."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.orbits.lyapunov import rescaled
from jaxepi.analyses.orbits.periods import Envelope, Stride, largest, rounding
from jaxepi.compiler.lanes import any_lane, largest_lane
from jaxepi.models.base import State, real
from jaxepi.numerics.functions.special import log


def underflowed(
    step: Stride, phase: State, envelope: Envelope, first: State, steps: Array
) -> Array:
    """Whether something that was there at `first` stays away, though a trace of it would grow.

    The trace is a tangent vector, since 1 − exp(−x) rounds any real trace to 0. It has `steps`
    steps to find its direction, and as many to grow.
    """
    gone = {key: x <= rounding() * envelope.unit[key] for key, x in envelope.height.items()}
    lost = {key: x & envelope.fading[key] & (first[key] != 0) for key, x in gone.items()}
    suspect = largest(lost.values())

    def within(vector: State) -> State:
        return {key: jnp.where(gone[key], x, 0) for key, x in vector.items()}

    def size(vector: State) -> Array:
        return largest(jnp.abs(x) for x in within(vector).values())

    def advance(k: Array, old: tuple) -> tuple:
        x, trace, doublings, halfway = old
        halfway = jax.tree.map(
            lambda a, b: jnp.where(k == steps, a, b), (size(x), size(trace), doublings), halfway
        )
        trace, more = rescaled(trace)
        x, trace = jax.jvp(lambda x: step(x, k), (x,), (trace,))
        new = x, within(trace), doublings + more, halfway
        return jax.tree.map(lambda a, b: jnp.where(k < 2 * steps, a, b), new, old)

    def would_return() -> Array:
        present = size(phase) > 0
        trace = {key: jnp.where(present, x, real(lost[key])) for key, x in within(phase).items()}
        length = 2 * largest_lane(jnp.where(suspect, steps, 0)).astype(int)
        start = phase, trace, real(0), (real(0),) * 3
        x, trace, doublings, halfway = lax.fori_loop(0, length, advance, start)
        growth = log(size(trace) / halfway[1]) + jnp.log(real(2)) * (doublings - halfway[2])
        return suspect & (growth > 1e3 * rounding()) & (size(x) <= halfway[0])

    return lax.cond(any_lane(suspect), would_return, lambda: jnp.zeros_like(suspect))
