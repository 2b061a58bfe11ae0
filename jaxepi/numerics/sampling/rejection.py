"""Rejection sampling for many lanes at once, without every lane waiting for the unluckiest.

Lanes are queued a few deep. Each queue tries its lanes in turn, on its own clock, so that bad luck
in one draw is evened out by the others. A lane's result depends on its own stream alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxepi.compiler.lanes import WIDE
from jaxepi.compiler.xla.fusion import once
from jaxepi.numerics.sampling.streams import STRIDE

# Deep queues even out more luck, and many queues spread the fixed cost of a round.
_QUEUES, _DEEPEST, _MOST_TRIALS = 256, 32, 200


class _Queues(NamedTuple):
    results: Array
    waiting: Any
    """For each queue, a bit for each of its lanes that has no result yet."""
    offset: Array
    """How far along its stream the first of those lanes has come."""
    rounds: Array


def elementwise(sampler: Callable[..., Array]) -> Callable[..., Array]:
    """Give `sampler` flat arrays that hold all the lanes, however they were shaped or vmapped."""
    # Each level of vmap asks for a trace again, and jit remembers them.
    flat = jax.jit(sampler)

    @custom_vmap
    def on_all(*arrays: Array) -> Array:
        return flat(*(x.ravel() for x in arrays)).reshape(arrays[0].shape)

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
    deep = 1 if WIDE.value else min(-(-lanes // _QUEUES), _DEEPEST)
    queues = -(-lanes // deep)
    own = jnp.arange(queues, dtype=jnp.int32)
    rows = jnp.pad(wanted, (0, queues * deep - lanes)).reshape(deep, queues)

    def one_round(state: _Queues) -> _Queues:
        depth = lax.population_count(~state.waiting & (state.waiting - 1))
        lane = once(depth.astype(own.dtype) * queues + own)
        first, *values = (once(x.at[lane].get(mode="clip")) for x in (stream, *numbers))
        drawn = once(trial(first + state.offset, *values))
        accepted = drawn >= 0
        return _Queues(
            # An empty queue points beyond the last lane.
            state.results.at[lane].set(drawn, mode="drop", unique_indices=True),
            jnp.where(accepted, state.waiting & (state.waiting - 1), state.waiting),
            jnp.where(accepted, np.uint64(0), state.offset + np.uint64(4 * int(STRIDE) % 2**64)),
            state.rounds + 1,
        )

    waiting = sum(jnp.where(row, np.int64(1 << depth), 0) for depth, row in enumerate(rows))
    results = lax.while_loop(
        lambda state: (state.waiting.max() > 0) & (state.rounds < _MOST_TRIALS * deep),
        one_round,
        _Queues(jnp.full(lanes, -1.0), waiting, jnp.zeros(queues, jnp.uint64), jnp.int32(0)),
    ).results
    return jnp.where(results >= 0, results, jnp.nan)
