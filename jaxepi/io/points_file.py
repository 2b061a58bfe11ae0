"""`[points]` read from a user's table."""

import inspect
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.errors import InputError, check_names, listed, suggestion
from jaxepi.io.tables import Table, read_table
from jaxepi.io.tables.selection import conditions
from jaxepi.models.parameters import Parameter
from jaxepi.options import as_spec_key, spelt

_READER_OPTIONS = list(inspect.signature(read_table).parameters)[1:]


def read_points(
    options: Mapping[str, Any],
    base: Path,
    parameters: Mapping[str, Parameter],
    other_names: Collection[str],
) -> pd.DataFrame:
    """The columns of the table that `options` names. `other_names` are those that formulas use.

    The option `names` is the column that says what to call each point.
    """
    check_names(
        options, ["file", "columns", "names", *_READER_OPTIONS], "[points]", "With a file, it"
    )
    how = {key: value for key, value in options.items() if key in _READER_OPTIONS}
    for key, value in how.items():
        if not isinstance(value, str) and key not in ("sheet", "header_row", "where", "missing"):
            raise InputError(f"[points] {key} is {value!r}, but must be text in quotes.")
    named_by = options.get("names")
    if not isinstance(named_by, str | None):
        raise InputError(f"[points] names is {named_by!r}, but must be a column's name in quotes.")
    with spelt(lambda key, value: f"[points] {as_spec_key(key, value)}"):
        table = read_table(base / Path(options["file"]).expanduser(), **how)
        if "columns" in options:
            columns = _chosen(options["columns"])
        else:
            names = list(dict.fromkeys([*parameters, *other_names]))
            choosing = [c.column for c in conditions(how.get("where"))]
            choosing += [named_by] if named_by else []
            columns = _matched(table, names, table.column_list(choosing))
        values = {
            name: _numbers(table, column, name, parameters.get(name, Parameter(0)))
            for name, column in columns.items()
        }
        return pd.DataFrame(values, table.text(named_by) if named_by else None)


def _chosen(columns: Any) -> Mapping[str, str]:
    pairs = {str(name): name for name in columns} if isinstance(columns, list | tuple) else columns
    if not (pairs and isinstance(pairs, Mapping) and all(type(c) is str for c in pairs.values())):
        raise InputError(
            f'[points] columns is {columns!r}, but must be like ["gamma", "sigma"], or like '
            '{ sigma = "Days ill" } to take a parameter from a column of another name.'
        )
    return pairs


def _matched(table: Table, names: list[str], choosing: list[str]) -> dict[str, str]:
    """Every column as the name that it spells. One that spells none may be a slip, so it stops,
    unless it serves for `choosing` rows, or holds R's row names."""
    columns: dict[str, str] = {}
    for header in table.headers:
        near = [name for name in names if name in table and table.header(name) == header]
        matches = [name for name in near if name == header.strip()] or near
        if not matches and (not header.strip() or header in map(table.header, choosing)):
            continue
        if len(matches) != 1:
            raise InputError(
                f'{table.source} has the column "{header.strip()}", but the sweep takes '
                f"{listed(names)}.{suggestion(header.strip(), names)} To leave columns out or "
                f'rename them, say which to use in [points]: columns = {{ {names[0]} = "..." }}.'
            )
        columns[matches[0]] = header
    return columns


def _numbers(table: Table, column: str, name: str, parameter: Parameter) -> np.ndarray:
    values = table.numbers(column, whole=parameter.whole)
    wrong = ~parameter.allows(values) | (parameter.whole & (values != np.round(values)))
    if wrong.any():
        row = int(wrong.argmax())
        if np.isnan(values[row]):
            raise InputError(f"{table.where(row, column)} has no value, but every point needs one.")
        rule = "be a whole number" if parameter.whole else "lie"
        raise InputError(
            f"{table.where(row, column)} has {values[row]:.12g}, but {name} must {rule} in "
            f"{parameter.interval}."
        )
    return values
