"""Where a random walk ends that only ever moves down or across a lattice.

Probability is passed from cell to cell, so every term is positive and tails keep their digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.history import read, written

STRIP = 128
"""Rows that are swept together. More would waste more work at the ends of a strip."""


class Moves(NamedTuple):
    """The rates out of each cell of a front, and where the walk `ends`: there they are ignored.

    Probability that reaches a cell with a `fault` other than 0 ends there, and reports it.
    """

    down: Array
    across: Array
    ends: Array
    fault: Array | None = None


def ending_rows(
    moves: Callable[[Array, Array], Moves], last_row: Array, reach: Array, size: int
) -> tuple[Array, Array]:
    """The chance of ending in each row, from cell (0, 0), and the largest fault that was met.

    Row i must end by column `reach` + i, and `size` must exceed `reach` + `last_row`. The cells of
    an anti-diagonal do not depend on each other, so a strip of rows is swept by such fronts:
    `moves(rows, column)` is for the cells (rows[j], column − j). Some lie outside the lattice,
    where any finite rates will do.
    """
    height = min(STRIP, size)

    def strip(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        law, edge, faults = state
        rows = number * height + jnp.arange(height, dtype=float)

        def front(column: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            mass, ended, edge, faults = state
            down, across, ends, fault = moves(rows, column)
            if fault is not None:
                ends |= fault > 0
                faults = jnp.maximum(faults, jnp.where(mass > 0, fault, 0))
            share = jnp.where(ends, 0, mass) / jnp.where(ends, 1, down + across)
            falling = share * down
            # `edge` holds what enters the strip from above, and behind that what has left it.
            edge = written(edge, column, falling[-1])
            entering = jnp.concatenate([read(edge, column + height)[None], falling[:-1]])
            return share * across + entering, ended + jnp.where(ends, mass, 0), edge, faults

        deepest = jnp.minimum(height - 1, last_row - number * height)
        fronts = reach + number * height + 2 * deepest + 1
        empty = jnp.zeros(height)
        start = empty.at[0].set(edge[height - 1]), empty, edge, faults
        _, ended, edge, faults = lax.fori_loop(0, fronts, front, start)
        return written(law, number, ended), edge, faults

    state = (
        jnp.zeros((-(-size // height), height)),
        jnp.zeros(size + 2 * height).at[height - 1].set(1),
        jnp.zeros(height, jnp.int8),
    )
    law, _, faults = lax.fori_loop(0, last_row // height + 1, strip, state)
    return law.reshape(-1)[:size], faults.max()
