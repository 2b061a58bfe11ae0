"""Alias tables: a draw from any of many tabulated distributions for the price of one look-up.

Each pmf has a power of two of columns. A draw picks a column, and then either the column itself
or its alias. Probabilities are whole multiples of 2^-60, so building the table rounds nothing.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BITS = 60


def alias_table(pmf: Array) -> Array:
    """Entries that pack a column's own share above its alias, by Vose's method.

    A heavy column fills light ones until it is light itself, and is then filled by the next.
    """
    width = pmf.size
    shift = width.bit_length() - 1
    full = 1 << (_BITS - shift)
    mass = (pmf * (2.0**_BITS / pmf.sum()) + 0.5).astype(jnp.int64)
    mass = mass.at[jnp.argmax(pmf)].add((1 << _BITS) - mass.sum())

    def sorted_in(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, lights = state
        light = mass[column] < full
        return order.at[jnp.where(light, lights, width - 1 - column + lights)].set(
            column
        ), lights + light

    order, lights = lax.fori_loop(0, width, sorted_in, (jnp.zeros(width, int), 0))

    def filled(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, light, heavy, left = state
        gives = (left >= full) & (light < lights)
        column = order[jnp.where(gives, light, heavy)]
        share, heavy = jnp.where(gives, mass[column], left), heavy - ~gives
        left = jnp.where(gives, left, mass[order[heavy]]) - (full - share)
        return table.at[column].set(share << shift | order[heavy]), light + gives, heavy, left

    first = jnp.full(width, full << shift), 0, width - 1, mass[order[-1]]
    return lax.fori_loop(0, width - 1, filled, first)[0]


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
