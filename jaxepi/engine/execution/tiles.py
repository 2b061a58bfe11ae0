"""How a chunk's points are laid out in tiles, and tiles in batches."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.engine.planning.widths import most_lanes

_BATCH_NANOSECONDS, _BATCH_POINTS, _BATCH_BYTES = 2e7, 2**17, 2**23
_GPU_BYTES = 2**28


class Tiling(NamedTuple):
    """`lanes` points run side by side, and one call of a kernel runs up to `tiles` such tiles."""

    lanes: int
    tiles: int

    def halved(self) -> "Tiling":
        """Smaller batches, whose tiles still lie within the old ones."""
        if self.tiles > 1:
            return self._replace(tiles=self.tiles // 2)
        return self._replace(lanes=max(self.lanes // 2, 1))


class Group(NamedTuple):
    """The points of one batch. A short tile repeats its last point."""

    size: int
    points: slice | np.ndarray

    @property
    def distinct(self) -> int:
        points = self.points
        return points.stop - points.start if isinstance(points, slice) else len(np.unique(points))


def tiling_for(subsweep: Subsweep, platform: str, threads: int) -> Tiling:
    """The lanes depend on the sweep alone, so chunks and workers cannot change a result's bits."""
    plan, space = subsweep.plan, subsweep.space
    if plan.on_host:
        return Tiling(1, 1)
    line = 1 if subsweep.carried_axis is None else space.shape[subsweep.carried_axis]
    chunk = dict(zip(space.dims, subsweep.chunk_of(None), strict=True))
    groups = math.prod(chunk[dim] for dim in space.dims_of(plan.shared))
    if plan.shared and groups > 1:
        first = next(space.pieces(plan.shared))
        groups = min(groups, math.prod(np.unique(first[name]).size for name in plan.shared))
    alike = max(math.prod(chunk.values()) // line // groups, 1)
    point_bytes = max(subsweep.point_bytes, plan.block_bytes) * line
    cost = plan.cost * (2 * line if plan.carry else 1)

    on_cpu = platform == "cpu"
    by_memory = max((_BATCH_BYTES if on_cpu else _GPU_BYTES) // point_bytes, 1)
    widest = min(most_lanes(plan, platform), by_memory)
    if on_cpu and alike > 16 and cost * alike > _BATCH_NANOSECONDS:
        alike //= 2
    lanes = min(2 ** math.floor(math.log2(widest)), 2 ** math.ceil(math.log2(alike)))

    in_all = math.ceil(space.size / line / lanes)
    worth_sharing = in_all * lanes * cost > 1e6
    tiles = min(
        _BATCH_NANOSECONDS / (cost * lanes),
        _BATCH_POINTS / lanes,
        _BATCH_BYTES / (point_bytes * lanes),
        in_all / (2 * threads) if worth_sharing else in_all,
    )
    return Tiling(lanes, 2 ** math.floor(math.log2(max(tiles, 1))))


def groups_of(
    count: int, possible: np.ndarray | None, keys: Mapping[str, np.ndarray], tiling: Tiling
) -> Iterator[Group]:
    """Batches of the `possible` points, such that each tile has one value of every key.

    The key "size" is also the same through a batch.
    """
    lanes, capacity = tiling.lanes, tiling.lanes * tiling.tiles
    # A key that is one value broadcast has no strides.
    differing = {
        name: key for name, key in keys.items() if any(key.strides) and np.any(key != key[0])
    }
    if possible is None and not differing:
        size = int(keys["size"][0])
        for start in range(0, count, capacity):
            yield Group(size, slice(start, min(start + capacity, count)))
        return
    points = np.arange(count) if possible is None else np.flatnonzero(possible)
    columns = [key[points].reshape(points.size, -1).T for key in differing.values()]
    table = np.concatenate([*columns, keys["size"][None, points]])
    order = np.lexsort(table)
    points, table = points[order], table[:, order]
    starts = np.flatnonzero(np.append(True, np.any(table[:, 1:] != table[:, :-1], axis=0)))
    lengths = np.diff(np.append(starts, points.size))
    padded = -(-lengths // lanes) * lanes
    within = np.arange(padded.sum()) - np.repeat(np.cumsum(padded) - padded, padded)
    places = np.repeat(starts, padded) + np.minimum(within, np.repeat(lengths - 1, padded))
    points, sizes = points[places], table[-1, places]
    for size in np.unique(sizes):
        alike = points[sizes == size]
        for start in range(0, alike.size, capacity):
            yield Group(int(size), alike[start : start + capacity])
