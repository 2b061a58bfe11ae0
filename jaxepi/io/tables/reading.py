"""From a path to a `Table`."""

import os

from jaxepi.errors import InputError, listed
from jaxepi.io.tables.delimited import DELIMITERS, split_text
from jaxepi.io.tables.layout import extract
from jaxepi.io.tables.table import Table
from jaxepi.io.tables.workbook import read_sheet
from jaxepi.io.text import decode, read_bytes

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    date_order: str | None = None,
) -> Table:
    """Read CSV, TSV, space-separated text or xlsx. Each option is detected if it is not given.

    `decimal` is "point" or "comma"; `delimiter` a character or its name; `sheet` a name or a
    number; `date_order` "dmy", "mdy" or "ymd". Sheets and rows count from 1. Rows that are left
    out, such as totals, are reported with a `TableWarning`.
    """
    if header_row is not None and (type(header_row) is not int or header_row < 1):
        raise InputError(f"--header-row is {header_row!r}, but must be a row's number, from 1.")
    data, source = read_bytes(path), str(path)
    if data.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(
            f"{source} is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    if data.startswith(_ZIP_SIGNATURE):
        grid = read_sheet(data, source, sheet)
    elif sheet is not None:
        raise InputError(f"{source} is not a workbook, so --sheet does not apply to it.")
    else:
        text = decode(data, source, encoding)
        grid = split_text(text, source, _delimiter_character(delimiter), header_row)
    headers, cells, kept = extract(grid, header_row)
    return Table(grid.source, headers, cells, grid.lines[kept], decimal, date_order, grid.delimiter)


def _delimiter_character(delimiter: str | None) -> str | None:
    if delimiter is None:
        return None
    character = {**DELIMITERS, "\\t": "\t"}.get(str(delimiter).lower(), str(delimiter))
    if len(character) != 1 or character in '"\r\n\0':
        raise InputError(
            f"--delimiter is {delimiter!r}, but must be a character, {listed(DELIMITERS, 'or')}."
        )
    return character
