"""The points of a sweep as the user gave them, checked for their form alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi.axes import axis_values, number
from jaxepi.engine.points.columns import column_of
from jaxepi.errors import InputError, shown
from jaxepi.models.groups.alignment import is_array
from jaxepi.numerics.formulas import Formula
from jaxepi.options import table_key

_MOST_AXES = 56
"""NumPy allows 64 dimensions, and a result has some of its own."""


@dataclass(frozen=True)
class Points:
    params: dict[str, Any]
    """Numbers, and arrays as they were given: only the model knows their labels."""
    grid: dict[str, np.ndarray]
    points: dict[str, Any]
    """Each column holds a number for each row, or an array, with any labels that it came with."""
    derived: dict[str, Formula]
    shared: frozenset[str] = frozenset()
    """Names that some scenario uses, and that this one may therefore have no use for."""
    read: frozenset[str] = frozenset()
    """Names that the analyses' own formulas use, such as a capacity that the model lacks."""
    labels: tuple[tuple[str, np.ndarray], ...] = ()
    """The columns of text in `points`, which say what each row is."""

    @classmethod
    def checked(cls, params: Any, grid: Any, points: Any, derived: Any) -> "Points":
        rows = dict(_table("points", points))
        labels = {key: np.array(rows.pop(key), str) for key in list(rows) if _is_text(rows[key])}
        if labels and not rows:
            raise InputError(f"[points] {next(iter(labels))} holds text, but must be numbers.")
        given = cls(
            {key: _fixed(key, value) for key, value in _table("params", params)},
            {key: axis_values(f"[grid] {key}", axis) for key, axis in _table("grid", grid)},
            {key: column_of(f"[points] {key}", row) for key, row in rows.items()},
            {key: _formula(key, text) for key, text in _table("derived", derived)},
            labels=tuple(labels.items()),
        )
        if len(given.grid) > _MOST_AXES:
            raise InputError(
                f"[grid] may have {_MOST_AXES} axes at most. Use a design in [points]."
            )
        homes: dict[str, str] = {}
        for table, names in given.tables().items():
            for name in names:
                if homes.setdefault(name, table) != table:
                    raise InputError(f"{name} is in both [{homes[name]}] and [{table}]. Keep one.")
        lengths = {name: len(column) for name, column in (given.points | labels).items()}
        if len(set(lengths.values())) > 1:
            counts = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"The lists in [points] must be equally long, but {counts}.")
        return given

    def tables(self) -> dict[str, Mapping[str, Any]]:
        return {name: table for name, table in vars(self).items() if isinstance(table, Mapping)}

    @property
    def names(self) -> set[str]:
        return {name for table in self.tables().values() for name in table}

    @property
    def size(self) -> int:
        rows = max((len(column) for column in self.points.values()), default=1)
        return rows * math.prod(axis.size for axis in self.grid.values())

    def without(self, names: tuple[str, ...]) -> "Points":
        kept: dict[str, Any] = {
            name: {key: value for key, value in table.items() if key not in names}
            for name, table in self.tables().items()
        }
        return replace(self, **kept)


def _table(name: str, table: Any) -> list[tuple[str, Any]]:
    if table is None:
        return []
    if not hasattr(table, "items") or not all(isinstance(key, str) for key, _ in table.items()):
        raise InputError(f"[{name}] must be a table of names and values, not {shown(table)}.")
    return list(table.items())


def _is_text(column: Any) -> bool:
    """Whether it has words, and nothing else but missing values."""
    if not isinstance(column, list | tuple) and getattr(column, "ndim", 0) != 1:
        return False
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUT":
        return False
    kinds = {isinstance(x, str) for x in column if not (x is None or str(x) in ("nan", "<NA>"))}
    return kinds == {True}


def _fixed(key: str, value: Any) -> Any:
    if is_array(value):
        return value
    try:
        return number(table_key("params", key), value)
    except InputError as error:
        hint = " Formulas go in [derived]." if isinstance(value, str) else ""
        raise InputError(f"{error}{hint}") from None


def _formula(key: str, text: Any) -> Formula:
    if not isinstance(text, str):
        raise InputError(
            f'[derived] {key} is {shown(text)}, but must be a formula such as "c / N".'
        )
    try:
        return Formula(text)
    except InputError as error:
        raise InputError(f"[derived] {key}: {error}") from None
