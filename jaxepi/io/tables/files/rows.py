"""A file's rows. Those of a large file are packed, and take about as much memory as its text."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Row = tuple[str, ...]
BLOCK_ROWS = 2048


def extent(row: Sequence[str]) -> int:
    """The row's width without the empty cells at its end."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


class Rows:
    """Blocks of rows, kept column by column. With `pack`, a block's column is one string of bytes,
    where a string for each cell would take ten times the room."""

    def __init__(self, rows: Iterable[Sequence[str]], pack: bool = False) -> None:
        self.packed = pack
        self._blocks: list[list[Any]] = []
        self._open: tuple[int, list[Row]] = (-1, [])
        widths, extents = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
        rows = iter(rows)
        while block := list(islice(rows, BLOCK_ROWS)):
            widths.append(np.fromiter(map(len, block), np.int32))
            extents.append(np.fromiter(map(extent, block), np.int32))
            columns = zip_longest(*block, fillvalue="")
            self._blocks.append(["\0".join(c).encode() if pack else c for c in columns])
        self.widths, self.extents = np.concatenate(widths), np.concatenate(extents)

    def __len__(self) -> int:
        return self.widths.size

    def __getitem__(self, index: int | np.integer) -> Row:
        block, row = divmod(int(index), BLOCK_ROWS)
        if self._open[0] != block:
            places = range(max(len(self._blocks[block]), 1))
            self._open = block, list(zip(*(self._cells(block, p) for p in places), strict=True))
        return self._open[1][row][: self.widths[index]]

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def head(self, count: int) -> list[Row]:
        return [self[index] for index in range(min(count, len(self)))]

    def starting_with(self, pattern: re.Pattern[str]) -> NDArray[np.intp]:
        """The rows whose first cell is all `pattern`."""
        found: list[int] = []
        for block in range(len(self._blocks)):
            cells = self._cells(block, 0)
            if hits := set(filter(pattern.fullmatch, set(cells))):
                found += [i for i, cell in enumerate(cells, block * BLOCK_ROWS) if cell in hits]
        return np.array(found, dtype=np.intp)

    def pieces(self, place: int, rows: NDArray[np.intp]) -> Iterator[NDArray[np.object_]]:
        """A column at `rows`, which ascend, a block at a time. Equal cells share one string."""
        edges = np.searchsorted(rows, np.arange(len(self._blocks) + 1) * BLOCK_ROWS)
        for block in np.flatnonzero(np.diff(edges)):
            chosen = rows[edges[block] : edges[block + 1]] - block * BLOCK_ROWS
            cells = np.array(self._cells(int(block), place), dtype=np.object_)[chosen]
            if self.packed:
                codes, distinct = pd.factorize(cells)
                cells = distinct[codes]
            yield cells

    def _cells(self, block: int, place: int) -> Sequence[str]:
        columns = self._blocks[block]
        if place >= len(columns):
            return [""] * min(BLOCK_ROWS, len(self) - block * BLOCK_ROWS)
        return columns[place].decode().split("\0") if self.packed else columns[place]


@dataclass(frozen=True)
class PackedCells:
    """Stands for an array of cells, and unpacks only what is asked for.

    `cells[:, place]` is a column, and `cells[rows]` some of the rows, still packed.
    """

    source: Rows
    rows: NDArray[np.intp]
    places: tuple[int, ...]

    def __len__(self) -> int:
        return self.rows.size

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return replace(self, rows=self.rows[key])
        pieces = self.source.pieces(self.places[key[1]], self.rows[key[0]])
        return np.concatenate([np.zeros(0, dtype=object), *pieces])

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[np.object_]:
        cells = np.empty((len(self), len(self.places)), dtype=object)
        for place in range(len(self.places)):
            cells[:, place] = self[:, place]
        return cells
