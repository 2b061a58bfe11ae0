"""Wide tables, which have a column for each time, turned into a row for each time."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError, listed
from jaxepi.io.tables.cells import name_key, trimmed
from jaxepi.io.tables.table import Table
from jaxepi.io.tables.times.dates import date_readings, looks_like_date, names_a_time
from jaxepi.io.tables.times.periods import parse_period
from jaxepi.options import option

# R puts an X before a name that starts with a digit, and the World Bank repeats the year.
_DECORATION = re.compile(r"^X(?=\d)| \[YR\d{4}\]$")


def time_headers(table: Table) -> dict[int, str]:
    """The place and the time of each column that is headed by one, if there are several."""
    texts = [_DECORATION.sub("", trimmed(header)) for header in table.headers]
    times = {
        place: text
        for place, text in enumerate(texts)
        if names_a_time(text) or text.isdecimal() or parse_period(text)
    }
    return times if len(times) > 1 else {}


def lengthened(table: Table, time: str, names: Sequence[str]) -> tuple[Table, list[str]]:
    """A table with the column `time` and the columns `names`, and notes on how it was read.

    Each of `names` is the label of a row. Or else one name stands for the values of every row,
    and the rows' labels stay as columns.
    """
    times = time_headers(table)
    cells, places = np.asarray(table.cells), list(times)
    labels = [place for place in range(len(table.headers)) if place not in times]
    keys = np.vectorize(name_key, otypes=[object])(cells[:, labels])
    rows = [np.flatnonzero((keys == name_key(name)).any(axis=1)) for name in names]
    stamps = np.array(list(times.values()), dtype=object)
    if len(names) > 1:
        for name, found in zip(names, rows, strict=True):
            if found.size != 1:
                raise InputError(
                    f'{table.source} has a column for each time, so "{name}" must label one of '
                    f"its rows, but it labels {found.size}. Choose rows with "
                    f"{option('where', ...)}."
                )
        long = np.column_stack([stamps, *(cells[found[0], places] for found in rows)])
        headers, lines = (time, *names), np.full(stamps.size, table.lines[rows[0][0]])
    else:
        chosen = rows[0] if rows[0].size else np.arange(len(table))
        repeated = np.repeat(cells[chosen][:, labels], stamps.size, axis=0)
        values = cells[chosen][:, places].ravel()
        long = np.column_stack([repeated, np.tile(stamps, chosen.size), values])
        headers = (*(table.headers[place] for place in labels), time, *names)
        lines = np.repeat(table.lines[chosen], stamps.size)
    order, notes = _daily_order(list(stamps), table.date_order)
    long_table = replace(table, headers=headers, cells=long, lines=lines, parent=None)
    return long_table.read_as(date_order=order), notes


def _daily_order(stamps: list[str], order: str | None) -> tuple[str | None, list[str]]:
    """Where headers are dates in two orders, the one in which they are successive days."""
    if order or len(stamps) < 3 or not all(map(looks_like_date, stamps)):
        return order, []
    readings = date_readings(stamps, None)
    if len({tuple(dates) for dates in readings.values()}) > 1:
        for name, dates in readings.items():
            if {step.days for step in np.diff(np.array(dates))} == {1}:
                others = listed(
                    (option("date_order", other) for other in readings if other != name), "or"
                )
                return name, [
                    f'The header "{stamps[0]}" was read as {dates[0]:%d %B %Y}, which makes the '
                    f"columns successive days. If that is wrong, add {others}."
                ]
    return None, []
