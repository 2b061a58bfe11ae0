"""Rejection sampling for many lanes at once, without every lane waiting for the unluckiest.

Lanes are queued a few deep. Each queue tries its lanes in turn, on its own clock, so that bad luck
in one draw is evened out by the others. A lane's result depends on its own stream alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxepi.numerics.fusion import once
from jaxepi.numerics.random import STRIDE

_DEPTH = 8
_MOST_ROUNDS = 200 * _DEPTH


def elementwise(sampler: Callable[..., Array]) -> Callable[..., Array]:
    """Give `sampler` flat arrays that hold all the lanes, however they were shaped or vmapped."""

    @custom_vmap
    def on_all(*arrays: Array) -> Array:
        return sampler(*(x.ravel() for x in arrays)).reshape(arrays[0].shape)

    @on_all.def_vmap
    def with_more(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return on_all(*jnp.broadcast_arrays(*arrays)), True

    @functools.wraps(sampler)
    def broadcasting(stream: Array, *numbers: Any) -> Array:
        return on_all(*jnp.broadcast_arrays(stream, *(jnp.asarray(x, float) for x in numbers)))

    return broadcasting


def first_accepted(
    trial: Callable[..., Array], wanted: Array, stream: Array, *numbers: Array
) -> Array:
    """For each `wanted` lane, the first trial(stream, *numbers) that is not negative.

    A trial may use draws 0 to 3 of its stream. Other lanes hold nothing of use. So that no input
    can hang the loop, a lane still rejected after hundreds of trials is NaN.
    """
    lanes = stream.size
    queues = -(-lanes // _DEPTH)

    def queued(x: Array) -> Array:
        return jnp.pad(x, (0, queues * _DEPTH - lanes)).reshape(_DEPTH, queues)

    # A first number below 0 marks a lane that is passed over.
    rows = [queued(x) for x in (stream, jnp.where(wanted, numbers[0], -1), *numbers[1:])]
    depths = jnp.arange(_DEPTH)[:, None]

    def at(x: Array, place: Array) -> Array:
        found = x[0]
        for depth in range(1, _DEPTH):
            found = jnp.where(place == depth, x[depth], found)
        return once(found)

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        results, place, offset, rounds = state
        own, *values = (at(x, place) for x in rows)
        drawn = once(jnp.where(values[0] > 0, trial(own + offset, *values), 0))
        accepted = drawn >= 0
        return (
            jnp.where(depths == place, drawn, results),
            place + accepted.astype(place.dtype),
            jnp.where(accepted, np.uint64(0), offset + np.uint64(4 * int(STRIDE) % 2**64)),
            rounds + 1,
        )

    first = jnp.where(wanted.any(), jnp.zeros(queues, int), _DEPTH)
    results, *_ = lax.while_loop(
        lambda state: (state[1].min() < _DEPTH) & (state[3] < _MOST_ROUNDS),
        one_round,
        (jnp.full((_DEPTH, queues), -1.0), first, jnp.zeros(queues, jnp.uint64), jnp.int32(0)),
    )
    return jnp.where(results >= 0, results, jnp.nan).ravel()[:lanes]
