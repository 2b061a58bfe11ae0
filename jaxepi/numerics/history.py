"""Buffers of past values, whose length in use is a number and not a shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

Each = Callable[..., Any]


def bucket(needed: np.ndarray, smallest: int = 8, growth: int = 4) -> np.ndarray:
    """Round lengths up a geometric ladder, so that few shapes are compiled."""
    rungs = smallest * growth ** np.arange(60 // growth.bit_length(), dtype=np.int64)
    return rungs[np.minimum(np.searchsorted(rungs, needed), rungs.size - 1)]


def by_cohort(values: Array, like: Array) -> Array:
    """One value for each cohort, shaped to go with a buffer whose rows are `like`."""
    return values.reshape(-1, *[1] * like.ndim) if like.ndim else values


def pushed(buffer: Array, newest: Array, length: Array) -> Array:
    """Shift `newest` in at the front, and clear whatever is then `length` or more steps old."""
    shifted = jnp.concatenate([newest[None], buffer[:-1]])
    ages = jnp.arange(buffer.shape[0]).reshape((-1,) + (1,) * newest.ndim)
    return jnp.where(ages < length, shifted, 0)


def lanes_last(run: Callable[[Each, Any, Any], Any], state: Any, values: Any, wanted: bool) -> Any:
    """run(each, state, values), written so that under `vmap` the points lie on the last axis.

    Plain `vmap` puts them first, and a step would then touch one number in every row of a buffer.
    This way it touches one contiguous row. `each(f, *arrays)` is f(values, *arrays) for each point.
    """

    def alone(state: Any, values: Any) -> Any:
        return run(lambda f, *arrays: f(values, *arrays), state, values)

    if not wanted:
        return alone(state, values)
    single = custom_vmap(alone)

    @single.def_vmap
    def together(lanes: int, batched: list[Any], state: Any, values: Any) -> tuple[Any, Any]:
        def to_last(x: Array, mapped: bool) -> Array:
            wide = x if mapped else jnp.broadcast_to(x, (lanes, *x.shape))
            return jnp.moveaxis(wide, 0, -1)

        axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched[1])

        def each(f: Callable[..., Any], *arrays: Any) -> Any:
            return jax.vmap(f, (axes, *[-1] * len(arrays)), -1)(values, *arrays)

        result = run(each, jax.tree.map(to_last, state, batched[0]), values)
        result = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    # JAX's own derivative of a custom_vmap mixes up batch axes, so take the plain one.
    chosen = jax.custom_jvp(lambda *arguments: single(*arguments))
    chosen.defjvp(lambda primals, tangents: jax.jvp(alone, primals, tangents))
    return chosen(state, values)


def read(buffer: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def written(buffer: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, value, index, 0, allow_negative_indices=False)
