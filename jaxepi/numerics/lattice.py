"""Where a random walk ends that only ever moves down or across a lattice.

Probability is passed from cell to cell, so every term is positive and tails keep their digits.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.history import Each, lanes_last

Values = Mapping[str, Array]

# A front should fit the nearest cache. A wider strip wastes more work at its two ends.
_FRONT_CELLS, _NARROWEST, _WIDEST = 2048, 32, 256


class Moves(NamedTuple):
    """The finite rates out of a cell, and whether the walk `ends` there instead.

    A `fault` other than 0 is reported if the walk can reach the cell. Leaving it out is quicker,
    and promises that the rates are cheap, and that after an end a row has only ends.
    """

    down: Array
    across: Array
    ends: Array
    fault: Array | None = None


class Walk(NamedTuple):
    """A walk from cell (0, 0). Each function takes the walk's `values` and single numbers."""

    values: Values
    limits: Callable[[Values], tuple[Array, Array]]
    """The last row, and a reach such that row i ends by column reach + i. Lanes share them."""
    moves: Callable[[Values, Array, Array, Any], Moves]
    """Of the row, the column and that column's `common` part. Cells off the lattice are ends."""
    common: Callable[[Values, Array], Any] = lambda values, column: ()
    """Whatever is costly and depends on the column alone."""


class _Sweep(NamedTuple):
    """What each row sends across to its next cell, what has ended in it, and the worst fault."""

    crossing: Array
    ended: Array
    fault: Array


def ending_rows(walk: Walk, size: int) -> tuple[Array, Array]:
    """The chance of ending in each of `size` rows, and the largest fault that was met.

    The cells of an anti-diagonal do not depend on each other, so each strip of columns is swept
    from top to bottom by such fronts.
    """

    def run(_: Each, lanes: Array, values: Values) -> tuple[Array, Array]:
        width = min(int(np.clip(_FRONT_CELLS // lanes.size, _NARROWEST, _WIDEST)), size)
        last_row, reach = (limit.astype(int) for limit in walk.limits(values))
        # Row i is at index i + width − 1, so that a front may hang over either edge.
        empty = jnp.zeros((size + 2 * width, *lanes.shape))
        start = _Sweep(empty.at[width - 1].set(1), empty, jnp.zeros(lanes.shape, jnp.int8))

        def strip(number: Array, sweep: _Sweep) -> _Sweep:
            fronts = jnp.maximum(number * width - reach, 0), last_row + width
            return _swept(walk._replace(values=values), sweep, number * width, width, fronts)

        end = lax.fori_loop(0, (last_row + reach) // width + 1, strip, start)
        return (end.crossing + end.ended)[width - 1 :][:size], end.fault

    return lanes_last(run, jnp.zeros(()), dict(walk.values), wanted=True)


def _swept(walk: Walk, sweep: _Sweep, left: Array, width: int, fronts: tuple[Array, Array]) -> Any:
    """After the columns from `left`. Front t runs from row t − width + 1 to cell (t, left)."""
    shape = (width, *sweep.fault.shape)
    back = jnp.arange(width - 1, -1, -1, dtype=float).reshape(width, *[1] * sweep.fault.ndim)
    columns = left.astype(float) + back
    common = _cell_by_cell(walk.common, shape, walk.values, columns)

    def moves(t: Array) -> Moves:
        rows = t.astype(float) - back
        down, across, ends, fault = _cell_by_cell(
            walk.moves, shape, walk.values, rows, columns, common
        )
        return Moves(jnp.where(ends, 0, down), jnp.where(ends, 1, across), ends, fault)

    def advance(t: Array, state: tuple[Array, Array, _Sweep]) -> tuple[Array, Array, _Sweep]:
        above, faults, (crossing, ended, fault) = state
        here = moves(t)
        # Where rates are cheap, computing those above again saves a pass over memory.
        falling = above * moves(t - 1).down if here.fault is None else above
        # Nothing else may read `crossing`, or XLA would copy all of it for each front.
        share = (falling + _window(crossing, t, width)) / (here.down + here.across)
        below, onward = share, share * here.across
        if here.fault is not None:
            faults = jnp.maximum(faults, jnp.where(share > 0, here.fault, 0))
            stopping = jnp.where(here.ends, share, 0)
            ended = _with_window(ended, t, _window(ended, t, width) + stopping)
            below, onward = share * here.down, jnp.where(here.ends, 0, onward)
        return below, faults, _Sweep(_with_window(crossing, t, onward), ended, fault)

    start = jnp.zeros(shape), jnp.zeros(shape, jnp.int8), sweep
    _, faults, sweep = lax.fori_loop(*fronts, advance, start)
    return sweep._replace(fault=jnp.maximum(sweep.fault, faults.max(axis=0)))


def _cell_by_cell(function: Callable[..., Any], shape: tuple[int, ...], *arguments: Any) -> Any:
    """With every argument spread over `shape` first, `vmap` has no axis to move."""
    for _ in shape:
        function = jax.vmap(function)
    return function(*jax.tree.map(lambda x: jnp.broadcast_to(x, shape), arguments))


def _window(rows: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(rows, start, length, allow_negative_indices=False)


def _with_window(rows: Array, start: Array, window: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(rows, window, start, 0, allow_negative_indices=False)
