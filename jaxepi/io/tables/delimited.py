"""Split text into cells at commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io.tables.cells import is_value
from jaxepi.io.tables.layout import (
    SAMPLE_ROWS,
    Grid,
    Row,
    find_header,
    header_names,
    is_commented,
)

# In order of preference: a file with tabs or semicolons may well have commas in its numbers.
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_EXCEL_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.I)
_END = "\0"  # never in decoded text


def split_text(text: str, source: str, delimiter: str | None, header_row: int | None) -> Grid:
    if declaration := _EXCEL_DECLARATION.match(text):
        delimiter, text = delimiter or declaration[1], text[declaration.end() :]
    lines = text.split("\n")
    delimiter = delimiter or _detect_delimiter(lines, header_row)
    rows: list[Row] = []
    try:
        rows.extend(_split([*lines, _END], delimiter))
    except csv.Error:
        unclosed = True
    else:
        unclosed = rows.pop() != (_END,)
    spans = np.ones(len(rows), dtype=np.int64)
    if len(rows) != len(lines):
        spans += np.array(["".join(row).count("\n") for row in rows], dtype=np.int64)
    if unclosed:
        raise InputError(f'{source}: row {spans.sum() + 1} opens a quote (") that never closes.')
    grid = Grid(source, rows, spans.cumsum() - spans + 1, delimiter)
    for index in np.flatnonzero(spans > 1):
        _check_quoted_lines(grid, lines, int(index), int(spans[index]))
    return grid


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    ended = (line + "\n" for line in lines)
    return map(tuple, csv.reader(ended, delimiter=delimiter, skipinitialspace=True))


def _check_quoted_lines(grid: Grid, lines: list[str], index: int, span: int) -> None:
    """Two stray quotes, such as ditto marks, would swallow the rows between them."""
    first = grid.lines[index]
    separators = len(grid.rows[index]) - 1
    spanned = lines[first - 1 : first - 1 + span]
    if separators and all(line.count(grid.delimiter or ",") >= separators for line in spanned):
        raise InputError(
            f'{grid.source}: a quote (") in row {first} runs on to row {first + span - 1}, over '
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
        rows = list(_split(lines, delimiter))
    except csv.Error:
        return 0
    start = 0 if header_is_first and rows else find_header(rows, delimiter)
    if start is None or (width := len(header_names(rows[start], delimiter))) < 2:
        return 0
    body = [row for row in rows[start + 1 :] if "".join(row).strip() and not is_commented(row)]
    has_values = any(is_value(cell) for row in body for cell in row)
    if delimiter == " " and not (has_values and any(len(row) > 1 for row in body)):
        return 0
    matches = sum(1 if len(row) == width else 0.5 * (len(row) > 1) for row in body)
    return (matches + 1) / (len(body) + 1) + has_values
