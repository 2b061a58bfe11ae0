"""Decisions shared by all the elements that run side by side, under `vmap` or not.

A loop or branch on a batched condition makes JAX run every branch and mask every value. These
reductions come out of `vmap` unbatched, so the control flow stays real. An element's result must
not depend on them: they only say how much work the slowest element needs.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike


@custom_vmap
def _largest(x: Array) -> Array:
    return jnp.max(x)


@_largest.def_vmap
def _largest_of_batch(axis_size: int, in_batched: list[bool], x: Array) -> tuple[Array, bool]:
    return _largest(x), False


def largest_lane(x: ArrayLike) -> Array:
    return _largest(lax.stop_gradient(jnp.asarray(x)))


def any_lane(flags: ArrayLike) -> Array:
    return largest_lane(jnp.asarray(flags, bool))
