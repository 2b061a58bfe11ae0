"""Which of a file's first rows holds the names of the columns."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from jaxepi.io.tables.cells import is_missing, is_value
from jaxepi.io.tables.files.rows import Row, extent
from jaxepi.io.tables.times.dates import names_a_time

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
    # R's write.table gives the column of the rows' names no header.
    shortest = usual - (delimiter in (" ", "\t"))
    ranked: list[tuple[int, bool, bool, bool, int, int]] = []
    for index, row in enumerate(sample):
        names, commented = header_names(row, delimiter), is_commented(row)
        width, below = extent(names), next(filter(extent, sample[index + 1 :]), ())
        if has_values(names) and not commented and width >= shortest:
            full = [rank for rank in ranked if rank[0] >= usual]
            # Right under a full row of names, this is more likely the first row of data.
            needed = max((3 if rank[2] and rank[3] else 2 for rank in full), default=1)
            if _heads_columns_by_time(names, below, needed):
                return index
            is_title = len(filled(below)) >= usual and not has_values(below)
            is_title |= _heads_columns_by_time(below, names, 2)
            if width < usual or (is_title and not full):
                continue  # such as "Survey, Kenya, 2020"
            break
        if not width or has_values(names):
            continue
        if usual and commented and delimiter == " " and width != usual:
            continue
        set_apart = index + 1 < len(sample) and not extent(sample[index + 1])
        is_first = not any(extent(above) and not is_commented(above) for above in sample[:index])
        over_data = extent(below) == usual and has_values(below) and not set_apart
        if width == shortest < usual and is_first and over_data and not commented:
            return index
        # The first name may be empty, as in R's write.csv.
        named = 1 + len(filled(names[1:]))
        fits = len(names) in {len(other) for other in sample[index + 1 :][-5:]}
        # Of equal rows the first is safest, because no data can then be lost above it.
        position = index if commented or set_apart else -index
        fullness = min(named, usual or named)
        ranked.append((fullness, fits, not commented, not set_apart, position, index))
    return max(ranked)[-1] if ranked else None


def _heads_columns_by_time(row: Row, below: Row, needed: int) -> bool:
    """Whether the row's values are at least `needed` distinct times, over cells that are not."""
    places = [i for i, cell in enumerate(row) if is_value(cell) or names_a_time(cell)]
    labels = [row[place].strip() for place in places]
    if len(set(labels)) < max(needed, len(labels)) or not all(map(names_a_time, labels)):
        return False
    under = [below[place].strip() for place in places if place < len(below)]
    if len(labels) == 1:
        return places[0] > 0 and has_values(below) and not any(map(names_a_time, under))
    if not all(label.isdecimal() for label in labels):
        written = any(names_a_time(cell) and not cell.isdecimal() for cell in under)
        return not written and any(map(is_value, under or filled(row)))
    # Counts can look like years, but seldom come in even steps.
    steps = {int(b) - int(a) for a, b in pairwise(labels)}
    if needed > 1 and not (len(steps) == 1 and abs(min(steps)) <= 10):
        return False
    has_stub = len(labels) < len(filled(row))
    in_order = min(steps) > 0 or max(steps) < 0
    return in_order and ((needed == 1 and has_stub) or not all(map(names_a_time, under)))
