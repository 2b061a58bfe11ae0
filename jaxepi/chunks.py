"""Rectangles that tile a grid."""

import itertools
import math
from collections.abc import Iterator

Region = tuple[slice, ...]


def chunk_shape(shape: tuple[int, ...], most: int, whole: int | None = None) -> tuple[int, ...]:
    """The shape of chunks of at most `most` points, each a run of the grid in row order.

    The axis `whole` is never cut, even if that makes a chunk larger.
    """
    chunk = [1] * len(shape)
    order = sorted(range(len(shape)), key=lambda axis: (axis != whole, -axis))
    for axis in order:
        longest = shape[axis] if axis == whole else max(most // math.prod(chunk), 1)
        pieces = math.ceil(shape[axis] / longest)
        chunk[axis] = math.ceil(shape[axis] / pieces)
        if pieces > 1:
            break
    return tuple(chunk)


def regions(shape: tuple[int, ...], chunk: tuple[int, ...]) -> Iterator[Region]:
    starts = (range(0, length, step) for length, step in zip(shape, chunk, strict=True))
    for corner in itertools.product(*starts):
        yield tuple(
            slice(start, min(start + step, length))
            for start, step, length in zip(corner, chunk, shape, strict=True)
        )


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def region_size(region: Region) -> int:
    return math.prod(region_shape(region))
