"""Alias tables: a draw from any of many tabulated distributions for the price of one look-up.

Each pmf has a power of two of columns. A draw picks a column, and then either the column itself
or its alias. Probabilities are whole multiples of 2^-60, so building the table rounds nothing.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BITS = 60


def alias_tables(pmfs: Array) -> Array:
    """For each row of `pmfs`, entries that pack a column's own share above its alias."""
    width = pmfs.shape[-1]
    shift = width.bit_length() - 1
    full = 1 << (_BITS - shift)
    columns = jnp.arange(width)
    mass = jnp.round(pmfs * (2.0**_BITS / pmfs.sum(-1, keepdims=True))).astype(jnp.int64)
    likeliest = columns == jnp.argmax(pmfs, -1, keepdims=True)
    mass += jnp.where(likeliest, (1 << _BITS) - mass.sum(-1, keepdims=True), 0)

    # Lay the shortfalls end to end, and the surpluses likewise. A short column is filled by the
    # surplus in which its shortfall starts. What that overdraws is filled by the next surplus.
    short = jnp.maximum(full - mass, 0)
    shortfalls, surpluses = _running_sum(short), _running_sum(jnp.maximum(mass - full, 0))
    heavy = mass > full
    alias = _count_up_to(surpluses, jnp.where(heavy, surpluses, shortfalls - short))
    reached = _taken(shortfalls, _count_up_to(shortfalls, surpluses - 1))
    share = jnp.where(heavy, full - (reached - surpluses), mass)
    return (share << shift) | alias


def alias_draw(tables: Array, row: Array, random_bits: Array) -> Array:
    width = tables.shape[-1]
    drawn = (random_bits >> np.uint64(64 - _BITS)).astype(jnp.int64)
    column = drawn & (width - 1)
    entry = tables.ravel().at[row * width + column.astype(row.dtype)].get(mode="promise_in_bounds")
    own = (drawn | (width - 1)) < (entry & -width)
    return (jnp.where(own, drawn, entry) & (width - 1)).astype(row.dtype)


def whole_of(row: Array) -> Array:
    """A whole float as a row's number. Few processors have a vector instruction to convert it."""
    return lax.bitcast_convert_type(row + 2.0**52, jnp.int64).astype(jnp.int32)


def _running_sum(x: Array) -> Array:
    return lax.scan(lambda total, step: (total + step,) * 2, jnp.zeros_like(x[:, 0]), x.T)[1].T


def _taken(rows: Array, places: Array) -> Array:
    return jnp.take_along_axis(rows, places, -1, mode="promise_in_bounds")


def _count_up_to(rows: Array, limits: Array) -> Array:
    """How many of each ascending row are at most each limit, but never the whole row."""

    def halve(level: Array, count: Array) -> Array:
        further = count + (rows.shape[-1] >> (level + 1))
        return jnp.where(_taken(rows, further - 1) <= limits, further, count)

    levels = rows.shape[-1].bit_length() - 1
    return lax.fori_loop(0, levels, halve, jnp.zeros(limits.shape, int))
