"""Split text into cells at commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io.tables.cells import is_value
from jaxepi.io.tables.files.header import SAMPLE_ROWS, find_header, header_names, is_commented
from jaxepi.io.tables.files.layout import Grid
from jaxepi.io.tables.files.rows import Rows

# In order of preference: a file with tabs or semicolons may well have commas in its numbers.
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_EXCEL_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.I)
_END = "\0"  # never in decoded text
_PIECE = 2**20
PACK_ABOVE = 2**22
"""In characters. The rows of a longer text are kept packed."""


def split_text(text: str, source: str, delimiter: str | None, header_row: int | None) -> Grid:
    if declaration := _EXCEL_DECLARATION.match(text):
        delimiter, text = delimiter or declaration[1], text[declaration.end() :]
    head = list(islice(_lines(text), (header_row or 1) - 1 + SAMPLE_ROWS))
    delimiter = delimiter or _detect_delimiter(head, header_row)
    longer: dict[int, int] = {}
    rows = Rows(_checked_rows(text, source, delimiter, longer), pack=len(text) > PACK_ABOVE)
    spans = np.ones(len(rows), dtype=np.int64)
    spans[list(longer)] = list(longer.values())
    last = next((line for line in reversed(head) if line.strip()), "")
    return Grid(source, rows, spans.cumsum() - spans + 1, delimiter, last.startswith('"'))


def _lines(text: str) -> Iterator[str]:
    """Split a piece at a time, since a list of all the lines is several times the text's size."""
    start = 0
    while (end := text.find("\n", start + _PIECE)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # A quote in a remark opens no cell.
    ended = ((line.replace('"', "") if line[:2] == "##" else line) + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _checked_rows(
    text: str, source: str, delimiter: str, longer: dict[int, int]
) -> Iterator[list[str]]:
    """Each row. `longer` gets the number of lines of those that have several."""
    reader, line = _reader(chain(_lines(text), [_END]), delimiter), 0
    with suppress(csv.Error):
        for index, row in enumerate(reader):
            if row and _END in row[-1]:
                if row == [_END]:
                    return
                break
            if reader.line_num > line + 1:
                longer[index] = reader.line_num - line
                _check_quoted_lines(row, source, delimiter, line + 1)
            line = reader.line_num
            yield row
    raise InputError(f'{source}: row {line + 1} opens a quote (") that never closes.')


def _check_quoted_lines(row: list[str], source: str, delimiter: str, first: int) -> None:
    """Two stray quotes, such as ditto marks, would swallow the rows between them."""
    spanned, separators = delimiter.join(row).split("\n"), len(row) - 1
    if separators and all(line.count(delimiter) >= separators for line in spanned):
        raise InputError(
            f'{source}: a quote (") in row {first} runs on to row {first + len(spanned) - 1}, over '
            "what look like rows of the table. Remove the quote, or the line breaks in that cell."
        )


def _detect_delimiter(lines: list[str], header_row: int | None) -> str:
    sample = lines[(header_row or 1) - 1 :][:SAMPLE_ROWS]
    scores = {
        mark: _agreement(sample, mark, header_row is not None) for mark in DELIMITERS.values()
    }
    best = max(scores, key=lambda mark: scores[mark])
    # A single column: a tab leaves its decimal commas and spaces alone.
    return best if scores[best] else "\t"


def _agreement(lines: list[str], delimiter: str, header_is_first: bool) -> float:
    """How well the rows match the header's width when split so; 0 if that gives no columns."""
    try:
        rows = [tuple(row) for row in _reader(lines, delimiter)]
    except csv.Error:
        return 0
    start = 0 if header_is_first and rows else find_header(rows, delimiter)
    if start is None or (width := len(header_names(rows[start], delimiter))) < 2:
        return 0
    body = [row for row in rows[start + 1 :] if "".join(row).strip() and not is_commented(row)]
    has_values = any(is_value(cell) for row in body for cell in row)
    if delimiter == " " and not (has_values and any(len(row) > 1 for row in body)):
        return 0
    if body and {len(row) for row in body} == {width + 1} and lines[start].startswith('"'):
        width += 1  # R's row names
    matches = sum(1 if len(row) == width else 0.5 * (len(row) > 1) for row in body)
    return (matches + 1) / (len(body) + 1) + has_values
