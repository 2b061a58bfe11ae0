"""Keep XLA from repeating work."""

import jax.numpy as jnp
from jax import Array, lax


def once(x: Array) -> Array:
    """`x` itself, computed one time however many results use it.

    On a CPU each result is a loop of its own, into which XLA copies all the cheap operations that
    lead to it: a whole polynomial or hash, say. It stops at a division, though not at
    `optimization_barrier`. So this divides by a 1 that XLA cannot see and LLVM can, for free.
    """
    if jnp.issubdtype(x.dtype, jnp.integer):
        return lax.div(x, ((x & 1) >> 1) + 1)
    return x / lax.select(x < x, lax.full_like(x, 2), lax.full_like(x, 1))
