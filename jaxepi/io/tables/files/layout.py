"""Where the table lies among a file's rows: under any title, above any notes or totals."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError, listed
from jaxepi.io.tables.cells import TableWarning, is_missing, is_value, name_key
from jaxepi.io.tables.files.header import (
    SAMPLE_ROWS,
    filled,
    find_header,
    has_values,
    header_names,
    is_commented,
)
from jaxepi.io.tables.files.rows import PackedCells, Row, Rows, extent
from jaxepi.options import option

Indices = NDArray[np.intp]
_NAMES_CHECKED = 10_000

_TOTAL = re.compile(
    r"\W*((grand |sub-?)?total(s|e|es)?|sum|summe|gesamt|mean|average|overall)( ?\(.*)?\W*", re.I
)
_NOTE = re.compile(r"\s*([*†`]|(notes?|sources?)\b|.*:|\S+( \S+){3})", re.I)
_UNIT = re.compile(r"\s*(\(\D*\)|\[\D*\]|[-%])\s*")


@dataclass(frozen=True)
class Grid:
    """Every row of a file or sheet, with the line on which it starts."""

    source: str
    rows: Rows
    lines: NDArray[np.int64]
    delimiter: str | None = None
    quotes_row_names: bool = False


def extract(grid: Grid, header_row: int | None) -> tuple[Row, PackedCells]:
    """The headers, and the cells below them."""
    start = _header_index(grid, header_row)
    headers = header_names(grid.rows[start], grid.delimiter)
    kept = start + 1 + np.flatnonzero(grid.rows.extents[start + 1 :])
    if header_row is None:
        above = [i for i in range(start) if not is_commented(grid.rows[i])]
        above = [i for i in above if any(map(is_value, grid.rows[i][1:]))]
        _warn(grid, above, f"left out, above the header (see {option('header_row', ...)})")
    kept = _without_interruptions(grid, kept, grid.rows[start])
    if kept.size and all(map(_UNIT.fullmatch, filled(grid.rows[kept[0]]))):
        _warn(grid, kept[:1], "left out as the columns' units")
        kept = kept[1:]
    if not kept.size:
        raise InputError(f"{grid.source} has no rows below its header (row {grid.lines[start]}).")
    kept = _without_footer(grid, kept, extent(headers))
    if _has_row_names_without_header(grid, kept, headers):
        headers = ("", *headers)
    _check_widths(grid, kept, headers)
    used = [
        place
        for place, name in enumerate(headers)
        if name.strip() or any("".join(piece).strip() for piece in grid.rows.pieces(place, kept))
    ]
    return tuple(headers[place] for place in used), PackedCells(grid.rows, kept, tuple(used))


def _header_index(grid: Grid, header_row: int | None) -> int:
    if not grid.rows.extents.any():
        raise InputError(f"{grid.source} is empty.")
    if header_row is not None:
        matches = np.flatnonzero(grid.lines == header_row)
        if not matches.size or not extent(grid.rows[matches[0]]):
            raise InputError(
                f"{grid.source}: {option('header_row')} is {header_row}, but that row is empty."
            )
        return int(matches[0])
    index = find_header(grid.rows.head(SAMPLE_ROWS), grid.delimiter)
    if index is None:
        raise InputError(
            f"{grid.source} has no row of column names above its numbers. Add one, or say which "
            f"row it is with {option('header_row', ...)} (and what separates the columns with "
            f"{option('delimiter', ...)})."
        )
    return index


def _without_interruptions(grid: Grid, kept: Indices, header: Row) -> Indices:
    """Leave out comments, and the header where it comes again, as in files joined end to end."""
    first = r"[\s_]+".join(map(re.escape, name_key(header[0]).split()))
    names = [name_key(cell) for cell in filled(header)]
    suspects = grid.rows.starting_with(re.compile(rf"\s*#.*|\W*{first}\W*", re.I | re.S))
    suspects = suspects[np.isin(suspects, kept)]
    repeats, comments = [], []
    for index in suspects:
        row = grid.rows[index]
        keys = [name_key(cell) for cell in filled(row)]
        if keys == names:
            repeats.append(index)
        elif sorted(keys) == sorted(names):
            raise InputError(
                f"{grid.source}: row {grid.lines[index]} repeats the header in another order. "
                "Give each table its own file."
            )
        # "#12" may be a site's name, so a row that could be data is kept.
        elif is_commented(row) and (len(row) != len(header) or not has_values(row)):
            comments.append(index)
    _warn(grid, repeats, "left out as a repeat of the header")
    _warn(grid, comments, "left out as a comment")
    return kept[~np.isin(kept, repeats + comments)]


def _without_footer(grid: Grid, kept: Indices, width: int) -> Indices:
    end = len(kept)
    while end > 1 and width > 1 and _is_lone_text(grid.rows[kept[end - 1]], grid.delimiter):
        end -= 1
    # A last site with no measurements is lone text too. Notes start at a gap, or read as notes.
    while end < len(kept):
        after_gap = kept[end] > kept[end - 1] + 1
        if after_gap or _NOTE.match(" ".join(filled(grid.rows[kept[end]]))):
            break
        end += 1
    _warn(grid, kept[end:], "left out as a note under the table")
    kept = kept[:end]

    totals = grid.rows.starting_with(_TOTAL)
    totals = totals[np.isin(totals, kept)]
    if not totals.size and len(kept) > 2 and _is_unlabelled_total(grid, kept):
        totals = kept[-1:]
    if 0 < len(totals) < len(kept) and np.array_equal(totals, kept[-len(totals) :]):
        _warn(grid, totals, "left out as the table's totals")
        return kept[: -len(totals)]
    _warn(grid, totals, "read as data, but may hold totals; if so, remove them")
    return kept


def _is_lone_text(row: Row, delimiter: str | None) -> bool:
    if delimiter == " ":
        return not is_value(row[0]) and not is_value(row[-1]) and not is_missing(row[-1])
    return not has_values(row) and (len(filled(row)) == 1 or bool(_NOTE.match(row[0])))


def _is_unlabelled_total(grid: Grid, kept: Indices) -> bool:
    """Whether the last row says "Total" further along, or sums every column of counts in it."""
    last = grid.rows[kept[-1]]
    if last[0].strip():
        return False
    if _TOTAL.fullmatch(filled(last)[0]):
        return True

    def column_sum(place: int) -> int:
        pieces = grid.rows.pieces(place, kept[:-1])
        return sum(int(cell) for piece in pieces for cell in piece if cell.strip().isdecimal())

    counts = {i: int(cell) for i, cell in enumerate(last) if cell.strip().isdecimal()}
    return any(counts.values()) and all(total == column_sum(i) for i, total in counts.items())


def _has_row_names_without_header(grid: Grid, kept: Indices, headers: Row) -> bool:
    """R's write.table starts each row with a name of its own, and gives that column no header."""
    if np.any(grid.rows.widths[kept] != len(headers) + 1):
        return False
    if not np.any(grid.rows.extents[kept] > len(headers)):
        return False
    names = np.concatenate(list(grid.rows.pieces(0, kept[:_NAMES_CHECKED])))
    if len(set(names)) < len(names):
        return False
    if grid.delimiter in (" ", "\t") and names.tolist() == [str(i + 1) for i in range(len(names))]:
        return True
    # Otherwise a separator in every row's text, or a decimal comma, would look the same.
    return (
        grid.quotes_row_names
        or (grid.delimiter == "\t" and len(names) > 1)
        or (grid.delimiter == " " and len(names) > 1 and all(map(is_value, grid.rows[kept[0]][1:])))
    )


def _check_widths(grid: Grid, kept: Indices, headers: Row) -> None:
    width, widths, extents = len(headers), grid.rows.widths[kept], grid.rows.extents[kept]
    # Between spaces, there is no telling which cell is the absent one.
    wrong = (extents > width) | ((widths != width) & (grid.delimiter == " "))
    if wrong.any():
        row = wrong.argmax()
        raise InputError(
            f"{grid.source}: row {grid.lines[kept[row]]} has {extents[row]} cells, but the header "
            f"has {width} ({listed(headers)}). Put quotes around a cell that holds the separator, "
            f"write NA for a missing one, or check {option('delimiter', ...)} and "
            f"{option('header_row', ...)}."
        )
    short = kept[widths < extent(headers)]
    _warn(grid, short, "shorter than the header, so the last columns were read as missing")


def _warn(grid: Grid, indices: Sequence[int] | Indices, what: str) -> None:
    if not len(indices):
        return
    shown = [str(grid.lines[index]) for index in indices[:5]]
    if len(indices) > 5:
        shown.append(f"{len(indices) - 5} more")
    text = " ".join(filled(grid.rows[indices[0]]))[:60]
    rows, verb = ("row", "was") if len(indices) == 1 else ("rows", "were")
    warnings.warn(
        f'{grid.source}: {rows} {listed(shown)} ("{text}") {verb} {what}.',
        TableWarning,
        stacklevel=5,
    )
