"""Which of a file's first rows holds the names of the columns."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from jaxepi.io.tables.cells import is_missing, is_value
from jaxepi.io.tables.dates import names_a_time
from jaxepi.io.tables.rows import Row, extent

SAMPLE_ROWS = 200


def filled(row: Row) -> list[str]:
    return [cell for cell in row if cell.strip()]


def is_commented(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith("#") and not is_missing(row[0])


def has_values(row: Row) -> bool:
    return any(is_value(cell) or cell.strip() == "NA" for cell in row)


def header_names(row: Row, delimiter: str | None) -> Row:
    """The row without a "#" before its first name. A column may also be called just "#"."""
    if not is_commented(row):
        return row
    if first := row[0].lstrip("# "):
        return (first, *row[1:])
    return row[1:] if delimiter == " " else row


def find_header(rows: Sequence[Row], delimiter: str | None) -> int | None:
    """The index of the fullest row of names above the first full row of data."""
    sample = rows[:SAMPLE_ROWS]
    widths = Counter(extent(row) for row in sample if not is_commented(row) and has_values(row))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    ranked: list[tuple[int, bool, bool, bool, int, int]] = []
    for index, row in enumerate(sample):
        names, commented = header_names(row, delimiter), is_commented(row)
        width = extent(names)
        if has_values(names) and not commented and width >= usual - (delimiter in (" ", "\t")):
            below = next(filter(extent, sample[index + 1 :]), ())
            has_header = any(rank[0] >= usual for rank in ranked)
            if _heads_columns_by_time(names, below, has_header):
                return index
            if width < usual:
                continue
            is_title = len(filled(below)) >= usual and not has_values(below)
            if not has_header and (is_title or _heads_columns_by_time(below, names, False)):
                continue  # such as "Survey, Kenya, 2020"
            break
        if not width or has_values(names):
            continue
        # The first name may be empty, as in R's exports, or absent, as in R's write.table.
        named = 1 + len(filled(names[1:]))
        if usual and commented and delimiter == " " and width != usual:
            continue
        set_apart = index + 1 < len(sample) and not extent(sample[index + 1])
        fits = len(names) in {len(below) for below in sample[index + 1 :][-5:]}
        if width == usual - 1 and delimiter in (" ", "\t") and not (commented or set_apart):
            below = sample[index + 1] if index + 1 < len(sample) else ()
            if extent(below) == usual and has_values(below) and _only_comments(sample[:index]):
                return index
        # Of equal rows the first is safest, because no data can then be lost above it.
        position = index if commented or set_apart else -index
        fullness = min(named, usual or named)
        ranked.append((fullness, fits, not commented, not set_apart, position, index))
    return max(ranked)[-1] if ranked else None


def _only_comments(rows: Sequence[Row]) -> bool:
    """Whether these are remarks, and not a header that is commented out."""
    return all(not extent(row) or row[0].lstrip().startswith("##") for row in rows)


def _heads_columns_by_time(row: Row, below: Row, has_header: bool) -> bool:
    """Whether the row's values are distinct years or dates in order, over cells that are not.

    Under a full row of names, it takes more to show that this is not the first row of data.
    """
    places = [place for place, cell in enumerate(row) if is_value(cell)]
    labels = [row[place].strip() for place in places]
    if not labels or not all(map(names_a_time, labels)) or len(set(labels)) < len(labels):
        return False
    if has_header or len(labels) == len(filled(row)) == 1:
        return False
    under = [below[place] for place in places if place < len(below)]
    if all(label.isdecimal() for label in labels):
        steps = [int(b) - int(a) for a, b in pairwise(labels)]
        if steps and (min(steps) > 0 or max(steps) < 0) and len(labels) < len(filled(row)):
            return True
    if len(labels) == 1 and (places[0] == 0 or not has_values(below)):
        return False
    return (
        bool(under)
        and not any(names_a_time(cell) and not cell.isdecimal() for cell in under)
        and (not all(map(names_a_time, under)))
    )
