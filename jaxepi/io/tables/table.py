"""A table of text, whose columns are parsed when they are asked for."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.errors import InputError, check_choice, listed, suggestion
from jaxepi.io.tables import numbers
from jaxepi.io.tables.cells import CellError, is_missing, name_key, trimmed
from jaxepi.io.tables.dates import DATE_ORDERS, looks_like_date, parse_dates
from jaxepi.io.tables.workbook import StoredNumber

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_EVIDENCE_ROWS = 1000
_DIGITS = re.compile("[0-9]*")


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Headers and cells as the user wrote them. `lines` has each row's number in the file."""

    source: str
    headers: tuple[str, ...]
    cells: NDArray[np.object_]
    lines: NDArray[np.int64]
    decimal: str | None = None
    date_order: str | None = None
    delimiter: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("--decimal", self.decimal, _DECIMAL_MARKS)
        if self.date_order is not None:
            check_choice("--date-order", self.date_order, DATE_ORDERS)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        decimal: str | None = None,
        date_order: str | None = None,
        only: Iterable[str] | None = None,
    ) -> "Table":
        """A DataFrame's columns, and its index if that is named. Rows count from 1.

        If `only` some columns will be read, the others are left empty, which saves time.
        """
        wanted = None if only is None else {name_key(name) for name in only}
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        cells = np.full(frame.shape, "", dtype=object)
        for place, (name, column) in enumerate(frame.items()):
            if wanted is not None and name_key(str(name)) not in wanted:
                continue
            cells[:, place] = [
                StoredNumber(value) if isinstance(value, float | np.floating) else str(value)
                for value in column.tolist()
            ]
            cells[column.isna().to_numpy(), place] = ""
        lines = np.arange(1, len(frame) + 1, dtype=np.int64)
        return cls(
            "the DataFrame", tuple(map(str, frame.columns)), cells, lines, decimal, date_order
        )

    def __len__(self) -> int:
        return len(self.cells)

    def __repr__(self) -> str:
        return f"<Table from {self.source}: {len(self)} rows of {listed(self.headers)}>"

    def __contains__(self, column: str) -> bool:
        return bool(self._matches(column))

    def header(self, column: str) -> str:
        """The column's name as the table spells it."""
        return self.headers[self._position(column)]

    def name(self, column: str) -> str:
        """The same, without stray spaces."""
        return trimmed(self.header(column))

    def where(self, row: int, column: str) -> str:
        """'sites.csv: row 7, column "n"' for the row at index `row`, to begin a message."""
        return f'{self.source}: row {self.lines[row]}, column "{self.name(column)}"'

    def to_frame(self) -> pd.DataFrame:
        """The original headers and cells, as text, for an output that repeats them."""
        return pd.DataFrame(self.cells, columns=list(self.headers), dtype=object, copy=True)

    def to_tidy_frame(self, read_as_counts: Mapping[str, bool]) -> pd.DataFrame:
        """`to_frame` with trimmed headers, and numbers with a decimal point and no separators.

        That goes for the columns that were read, as counts or not, and in a file with decimal
        commas for every column of numbers.
        """
        frame = self.to_frame().set_axis([trimmed(name) for name in self.headers], axis=1)
        read = {self._position(column): whole for column, whole in read_as_counts.items()}
        mark = _DECIMAL_MARKS.get(self.decimal or "") or self._mark_of_table()
        everywhere = mark == "," and (self.delimiter != "," or self.decimal is not None)
        for place, cells in enumerate(self.cells.T):
            whole = read.get(place, False)
            if (place not in read and not everywhere) or _DIGITS.fullmatch("".join(cells)):
                continue
            if self._plain_numbers(cells, whole) is None:
                written = np.array([type(cell) is not StoredNumber for cell in cells], dtype=bool)
                codes, distinct = pd.factorize(cells[written])
                with suppress(CellError):
                    tidy = cells.copy()
                    tidy[written] = numbers.respelled(distinct, self._mark(distinct, whole))[codes]
                    frame.isetitem(place, tidy)
        return frame

    def text(self, column: str) -> NDArray[np.object_]:
        """The column's strings without stray spaces. "NA" stays: it may be Namibia."""
        codes, distinct = pd.factorize(self.cells[:, self._position(column)])
        return np.array([trimmed(cell) for cell in distinct], dtype=object)[codes]

    def numbers(
        self, column: str, *, percent: bool = False, whole: bool = False
    ) -> NDArray[np.float64]:
        """The column as float64, with NaN where a value is missing. "12.5%" is 0.125.

        With `percent`, a bare 12.5 is 0.125 too. `whole` says that the column holds counts, which
        settles "1,234"; it does not refuse a cell such as 3.4.
        """
        cells = self.cells[:, self._position(column)]
        if not percent and (plain := self._plain_numbers(cells, whole)) is not None:
            return plain
        stored = np.array([type(cell) is StoredNumber for cell in cells], dtype=bool)
        values = np.empty(len(cells))
        with self._locating_errors(column):
            codes, distinct = pd.factorize(cells[stored])
            values[stored] = numbers.parse_written(distinct, ".", percent)[codes]
            codes, distinct = pd.factorize(cells[~stored])
            mark = self._mark(distinct, whole)
            values[~stored] = numbers.parse_written(distinct, mark, percent)[codes]
            if not percent:
                numbers.check_percent_signs(cells, values)
        return values

    def times(self, column: str) -> NDArray[np.float64]:
        """Numbers as they are, or dates as days since `time_origin`. NaN where missing."""
        dates = self._dates(column)
        if not dates:
            return self.numbers(column)
        origin = min(dates.values())
        days = {cell: (date - origin) / timedelta(days=1) for cell, date in dates.items()}
        return np.array([days.get(cell, np.nan) for cell in self.cells[:, self._position(column)]])

    def time_origin(self, column: str) -> datetime | None:
        """The column's earliest date, or None if it holds numbers."""
        return min(self._dates(column).values(), default=None)

    def _matches(self, column: str) -> list[int]:
        """Letter case counts only where it tells columns apart, as with N and n."""
        exact = [i for i, name in enumerate(self.headers) if trimmed(name) == trimmed(column)]
        return exact or [
            i for i, name in enumerate(self.headers) if name_key(name) == name_key(column)
        ]

    def _position(self, column: str) -> int:
        matches = self._matches(column)
        if len(matches) > 1:
            raise InputError(
                f'{self.source} has "{column}" more than once, as columns '
                f"{listed(place + 1 for place in matches)}. Give each its own name."
            )
        if not matches:
            names = [trimmed(name) for name in self.headers if name.strip()]
            quoted = listed(f'"{name}"' for name in names)
            hint = suggestion(column, names)
            if not hint and self.delimiter:
                hint = " If those are not its columns, check --header-row and --delimiter."
            raise InputError(f'{self.source} has no column "{column}". It has {quoted}.{hint}')
        return matches[0]

    def _plain_numbers(self, cells: NDArray[np.object_], whole: bool) -> NDArray[np.float64] | None:
        """The fast path, unless a point in this column might separate thousands."""
        values = numbers.parse_plain(cells)
        if values is None or self.decimal in (".", "point") or "." not in "".join(cells):
            return values
        if self.decimal is not None:
            return None
        if "." in numbers.proven_marks(cells[:_EVIDENCE_ROWS]):
            return values
        return None if whole or self.delimiter == ";" or self._mark_of_table() == "," else values

    def _mark(self, distinct: Sequence[str], whole: bool) -> str:
        return _DECIMAL_MARKS.get(self.decimal or "") or numbers.choose_mark(
            distinct,
            whole=whole,
            point_is_usual=self.delimiter != ";",
            mark_elsewhere=self._mark_of_table,
        )

    def _mark_of_table(self) -> str | None:
        sample = self.cells[:_EVIDENCE_ROWS].ravel()
        proof = numbers.proven_marks(cell for cell in sample if type(cell) is not StoredNumber)
        return next(iter(proof)) if len(proof) == 1 else None

    def _dates(self, column: str) -> dict[str, datetime]:
        """Each distinct cell's date, or nothing if the column does not hold dates."""
        distinct = pd.unique(self.cells[:, self._position(column)])
        present = [cell for cell in distinct if not is_missing(cell)]
        if not present or not looks_like_date(present[0]):
            return {}
        with self._locating_errors(column):
            return dict(zip(present, parse_dates(present, self.date_order), strict=True))

    @contextmanager
    def _locating_errors(self, column: str) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            row = int(np.argmax(self.cells[:, self._position(column)] == error.cell))
            raise InputError(
                f'{self.where(row, column)} has "{error.cell}", {error.problem}'
            ) from None
