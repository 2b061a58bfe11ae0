"""Where the table lies among a file's rows: under any title, above any notes or totals."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import filterfalse

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError, listed
from jaxepi.io.tables.cells import is_missing, is_value, name_key

Row = tuple[str, ...]
SAMPLE_ROWS = 200

_TOTAL = re.compile(
    r"\W*((grand |sub-?)?total(s|e|es)?|sum|summe|gesamt|mean|average|overall)( ?\(.*)?\W*", re.I
)
_NOTE = re.compile(r"\s*([*†`]|(notes?|sources?)\b|.*:|\S+( \S+){3})", re.I)
_UNIT = re.compile(r"\s*(\(\D*\)|\[\D*\]|[-%])\s*")
_YEAR = re.compile(r"(18|19|20)\d\d")


class TableWarning(UserWarning):
    """Rows of a table were left out, or were kept though they may not be data."""


@dataclass(frozen=True)
class Grid:
    """Every row of a file or sheet, with the line on which it starts."""

    source: str
    rows: list[Row]
    lines: NDArray[np.int64]
    delimiter: str | None = None


def _filled(row: Row) -> list[str]:
    return [cell for cell in row if cell.strip()]


def extent(row: Row) -> int:
    """The row's width without the empty cells at its end."""
    return max((place for place, cell in enumerate(row, 1) if cell.strip()), default=0)


def is_commented(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith("#") and not is_missing(row[0])


def header_names(row: Row, delimiter: str | None) -> Row:
    """The row without a "#" before its first name. A column may also be called just "#"."""
    if not is_commented(row):
        return row
    if first := row[0].lstrip("# "):
        return (first, *row[1:])
    return row[1:] if delimiter == " " else row


def _has_values(row: Row) -> bool:
    return any(is_value(cell) or cell.strip() == "NA" for cell in row)


def find_header(rows: Sequence[Row], delimiter: str | None) -> int | None:
    """The index of the fullest row of names above the first full row of data."""
    sample = rows[:SAMPLE_ROWS]
    widths = Counter(extent(row) for row in sample if not is_commented(row) and _has_values(row))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    ranked: list[tuple[int, bool, bool, bool, int, int]] = []
    for index, row in enumerate(sample):
        names, commented = header_names(row, delimiter), is_commented(row)
        width = extent(names)
        if _has_values(names) and not commented and width >= usual:
            below = next(filter(extent, sample[index + 1 :]), ())
            has_header = any(rank[0] >= usual for rank in ranked)
            if not has_header and len(_filled(below)) >= usual and not _has_values(below):
                continue  # a title such as "Survey, Kenya, 2020"
            labels = [cell.strip() for cell in names if is_value(cell)]
            named_by_year = all(map(_YEAR.fullmatch, labels)) and 1 < len(labels) < width
            if named_by_year and not any(rank[0] > 1 for rank in ranked):
                return index
            break
        if not width or _has_values(names):
            continue
        # The first name may be empty, as in R's exports, or absent, as in R's write.table.
        named = 1 + len(_filled(names[1:]))
        if usual and commented and delimiter == " " and width != usual:
            continue
        set_apart = index + 1 < len(sample) and not extent(sample[index + 1])
        # Of equal rows the first is safest, because no data can then be lost above it.
        position = index if commented or set_apart else -index
        fullness = min(named, usual or named)
        fits = len(names) in {len(below) for below in sample[index + 1 :][-5:]}
        ranked.append((fullness, fits, not commented, not set_apart, position, index))
    return max(ranked)[-1] if ranked else None


def extract(
    grid: Grid, header_row: int | None
) -> tuple[Row, NDArray[np.object_], NDArray[np.intp]]:
    """The headers, the cells below them, and the index in the grid of each row of cells."""
    start = _header_index(grid, header_row)
    headers = header_names(grid.rows[start], grid.delimiter)
    leads = [row[0].strip() if row else "" for row in grid.rows]
    kept = [i for i in range(start + 1, len(leads)) if leads[i] or extent(grid.rows[i])]
    if header_row is None:
        above = [i for i in range(start) if not is_commented(grid.rows[i])]
        above = [i for i in above if any(map(is_value, grid.rows[i][1:]))]
        _warn(grid, above, "left out, above the header (see --header-row)")
    kept = _without_interruptions(grid, kept, leads, grid.rows[start])
    if kept and all(map(_UNIT.fullmatch, _filled(grid.rows[kept[0]]))):
        _warn(grid, [kept.pop(0)], "left out as the columns' units")
    if not kept:
        raise InputError(f"{grid.source} has no rows below its header (row {grid.lines[start]}).")
    kept = _without_footer(grid, kept, leads, extent(headers))
    if _has_row_numbers_without_header(grid, kept, headers):
        headers = ("", *headers)
    cells = _rectangle(grid, kept, headers)
    used = [i for i, name in enumerate(headers) if name.strip() or "".join(cells[:, i]).strip()]
    return tuple(headers[i] for i in used), cells[:, used], np.array(kept, dtype=np.intp)


def _header_index(grid: Grid, header_row: int | None) -> int:
    if not any(map(extent, grid.rows)):
        raise InputError(f"{grid.source} is empty.")
    if header_row is not None:
        matches = np.flatnonzero(grid.lines == header_row)
        if not matches.size or not extent(grid.rows[matches[0]]):
            raise InputError(f"{grid.source}: --header-row is {header_row}, but that row is empty.")
        return int(matches[0])
    index = find_header(grid.rows, grid.delimiter)
    if index is None:
        raise InputError(
            f"{grid.source} has no row of column names above its numbers. Add one, or say which "
            "row it is with --header-row (and what separates the columns with --delimiter)."
        )
    return index


def _without_interruptions(grid: Grid, kept: list[int], leads: list[str], header: Row) -> list[int]:
    """Leave out comments, and the header where it comes again, as in files joined end to end."""
    first = name_key(header[0])
    names = [name_key(cell) for cell in _filled(header)]
    words = set(filterfalse(str.isdecimal, leads)) | {first}
    suspects = {lead for lead in words if lead[:1] == "#" or name_key(lead) == first}
    repeats, comments = [], []
    for index in (i for i in kept if leads[i] in suspects):
        row = grid.rows[index]
        keys = [name_key(cell) for cell in _filled(row)]
        if keys == names:
            repeats.append(index)
        elif sorted(keys) == sorted(names):
            raise InputError(
                f"{grid.source}: row {grid.lines[index]} repeats the header in another order. "
                "Give each table its own file."
            )
        # "#12" may be a site's name, so a row that could be data is kept.
        elif is_commented(row) and (len(row) != len(header) or not _has_values(row)):
            comments.append(index)
    _warn(grid, repeats, "left out as a repeat of the header")
    _warn(grid, comments, "left out as a comment")
    left_out = {*repeats, *comments}
    return [index for index in kept if index not in left_out]


def _without_footer(grid: Grid, kept: list[int], leads: list[str], width: int) -> list[int]:
    end = len(kept)
    while end > 1 and width > 1 and _is_lone_text(grid.rows[kept[end - 1]], grid.delimiter):
        end -= 1
    # A last site with no measurements is lone text too. Notes start at a gap, or read as notes.
    while end < len(kept):
        after_gap = kept[end] > kept[end - 1] + 1
        if after_gap or _NOTE.match(" ".join(_filled(grid.rows[kept[end]]))):
            break
        end += 1
    _warn(grid, kept[end:], "left out as a note under the table")
    kept = kept[:end]

    labels = set(filter(_TOTAL.fullmatch, leads))
    totals = [index for index in kept if leads[index] in labels] if labels else []
    last = kept[-1]
    if not totals and len(kept) > 2 and not leads[last] and _is_unlabelled_total(grid, kept):
        totals = [last]
    if totals and len(totals) < len(kept) and totals == kept[-len(totals) :]:
        _warn(grid, totals, "left out as the table's totals")
        return kept[: -len(totals)]
    _warn(grid, totals, "read as data, but may hold totals; if so, remove them")
    return kept


def _is_lone_text(row: Row, delimiter: str | None) -> bool:
    if delimiter == " ":
        return not is_value(row[0]) and not is_value(row[-1]) and not is_missing(row[-1])
    return not _has_values(row) and (len(_filled(row)) == 1 or bool(_NOTE.match(row[0])))


def _is_unlabelled_total(grid: Grid, kept: list[int]) -> bool:
    """Whether the last row says "Total" further along, or sums every column of counts in it."""
    *above, last = (grid.rows[index] for index in kept)
    if _TOTAL.fullmatch(_filled(last)[0]):
        return True
    counts = {i: int(cell) for i, cell in enumerate(last) if cell.strip().isdecimal()}
    return any(counts.values()) and all(
        total == sum(int(row[i]) for row in above if i < len(row) and row[i].strip().isdecimal())
        for i, total in counts.items()
    )


def _has_row_numbers_without_header(grid: Grid, kept: list[int], headers: Row) -> bool:
    return grid.delimiter in (" ", "\t") and all(
        extent(grid.rows[index]) == len(headers) + 1 and grid.rows[index][0] == str(number)
        for number, index in enumerate(kept, 1)
    )


def _rectangle(grid: Grid, kept: list[int], headers: Row) -> NDArray[np.object_]:
    width, named = len(headers), extent(headers)
    rows = [grid.rows[index] for index in kept]
    short = []
    for place in [place for place, row in enumerate(rows) if len(row) != width]:
        row = rows[place]
        # Between spaces, there is no telling which cell is the absent one.
        if extent(row) > width or grid.delimiter == " ":
            raise InputError(
                f"{grid.source}: row {grid.lines[kept[place]]} has {extent(row)} cells, but the "
                f"header has {width} ({listed(headers)}). Put quotes around a cell that holds the "
                "separator, write NA for a missing one, or check --delimiter and --header-row."
            )
        if len(row) < named:
            short.append(kept[place])
        rows[place] = (*row, *[""] * width)[:width]
    _warn(grid, short, "shorter than the header, so the last columns were read as missing")
    return np.array(rows, dtype=object)


def _warn(grid: Grid, indices: list[int], what: str) -> None:
    if not indices:
        return
    shown = [str(grid.lines[index]) for index in indices[:5]]
    if len(indices) > 5:
        shown.append(f"{len(indices) - 5} more")
    text = " ".join(_filled(grid.rows[indices[0]]))[:60]
    rows, verb = ("row", "was") if len(indices) == 1 else ("rows", "were")
    warnings.warn(
        f'{grid.source}: {rows} {listed(shown)} ("{text}") {verb} {what}.',
        TableWarning,
        stacklevel=5,
    )
