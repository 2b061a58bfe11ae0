"""One sheet of an Excel workbook, as rows of text."""

import io
import re
import warnings
import zipfile
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError, import_extra, listed, suggestion
from jaxepi.io.tables.cells import name_key
from jaxepi.io.tables.files.layout import Grid
from jaxepi.io.tables.files.rows import Rows
from jaxepi.options import option

_MOST_CELLS = 2 * 10**7
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].')
_LARGEST = 60e6
"""Bytes of a workbook once it is unzipped. Reading takes some twenty times that in memory."""


def read_sheet(data: bytes, source: str, sheet: str | int | None) -> Grid:
    """Cells that hold numbers come as `StoredNumber`, so no decimal mark is guessed for them."""
    _check_size(data, source)
    values = _choose_sheet(_load(data, source, computed=True), source, sheet)
    formulas = _load(data, source, computed=False)[values.title]
    source, filled = f'{source} (sheet "{values.title}")', _filled_cells(formulas)
    # Of a run of empty rows only the first is kept, so a stray cell far below costs nothing.
    rows = {cell.row for cell in filled} or {1}
    lines = np.array(sorted({1, *rows, *(row + 1 for row in rows - {max(rows)})}), np.int64)
    width = max((cell.column for cell in filled), default=1)
    if len(lines) * width > max(_MOST_CELLS, 10 * len(filled)):
        last = max(filled, key=lambda cell: cell.column).coordinate
        raise InputError(f"{source} has a stray value in {last}, far from the table. Delete it.")
    texts = np.full((len(lines), width), "", dtype=object)
    places = {line: place for place, line in enumerate(lines.tolist())}
    for written in filled:
        cell = values.cell(written.row, written.column)
        # A formula that was never calculated must not pass for a missing value.
        uncalculated = cell.value is None and cell.data_type == "n"
        text = str(written.value) if uncalculated else _cell_text(cell)
        texts[places[cell.row], cell.column - 1] = text
    _fill_merged_labels(texts, lines, values)
    return Grid(source, Rows(texts.tolist()), lines)


def _filled_cells(sheet: Any) -> list[Any]:
    """openpyxl's own iterators make every cell up to the last one that has so much as a colour."""
    return [cell for cell in sheet._cells.values() if cell.value is not None]


class StoredNumber(str):
    """The text of a cell that was a number already. Its decimal mark is always a point."""

    __slots__ = ()


def _check_size(data: bytes, source: str) -> None:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml"))
        if size > _LARGEST:
            raise InputError(
                f"{source} holds {size / 1e6:,.0f} MB once unzipped, and the limit for a workbook "
                f"is {_LARGEST / 1e6:.0f} MB. Save the sheet as CSV."
            )


def _load(data: bytes, source: str, computed: bool) -> Any:
    openpyxl = import_extra("openpyxl", "excel", f"Reading {source}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            return openpyxl.load_workbook(io.BytesIO(data), data_only=computed)
    except Exception as error:  # a damaged file fails in the zip, XML or workbook layer
        raise InputError(
            f"{source} is not an xlsx workbook that can be read ({error}). Save it as xlsx or CSV."
        ) from None


def _choose_sheet(book: Any, source: str, wanted: str | int | None) -> Any:
    sheets = book.worksheets
    if not sheets:
        raise InputError(
            f'{source} has no sheet that can be read, as in Excel\'s "Strict Open XML" format. '
            'Save it as an ordinary "Excel Workbook", or as CSV.'
        )
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        used = [s for s in visible if _filled_cells(s)]
        if len(used) > 1:
            names = listed(f'"{sheet.title}"' for sheet in used)
            raise InputError(
                f"{source} has the sheets {names}. Say which to read with {option('sheet', ...)}."
            )
        return (used or sheets)[0]
    for sheet in sheets:
        if isinstance(wanted, str) and name_key(sheet.title) == name_key(wanted):
            return sheet
    if str(wanted).lstrip("0") in map(str, range(1, len(sheets) + 1)):
        return sheets[int(wanted) - 1]
    titles = [sheet.title for sheet in sheets]
    raise InputError(
        f'{source} has no sheet "{wanted}" ({option("sheet")}). It has '
        f"{listed(titles)}.{suggestion(wanted, titles)}"
    )


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" in _LITERAL_IN_FORMAT.sub("", cell.number_format):
            return StoredNumber(f"{Decimal(repr(value)).scaleb(2):f}%")
        return StoredNumber(f"{value!r}%" if "%" in cell.number_format else repr(value))
    return "" if value is None else str(value)


def _fill_merged_labels(texts: NDArray[np.object_], lines: NDArray[np.int64], sheet: Any) -> None:
    """A cell merged down several rows, such as a district, belongs to each of them."""
    for merged in sheet.merged_cells.ranges:
        if merged.min_col == merged.max_col <= texts.shape[1] and merged.min_row in lines:
            first, last = np.searchsorted(lines, [merged.min_row, merged.max_row + 1])
            column = texts[first:last, merged.min_col - 1]
            column[1:] = column[:1]
