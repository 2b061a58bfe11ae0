"""A time course as the table gives it: what was observed, and when in the model's time."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.axes import number
from jaxepi.errors import InputError, check_names
from jaxepi.fit.data import refuse_cells
from jaxepi.io.tables import Table
from jaxepi.models.base import Model
from jaxepi.numerics.formulas import Formula


class Observable(NamedTuple):
    """A `formula` in the state, or its `change` since the row before. Unless `signed`, a fall
    counts like a rise, so that the change in the susceptibles is the new cases."""

    formula: str
    column: str
    change: bool
    signed: bool


@dataclass(frozen=True)
class Observations:
    """Rows are in the order of time. `values` has a row for each observable, NaN if not used."""

    observables: tuple[Observable, ...]
    column: str
    times: np.ndarray
    values: np.ndarray
    examined: np.ndarray | None
    start: float
    unit: float
    origin: datetime | None
    notes: list[str]

    def labels(self, times: np.ndarray) -> np.ndarray:
        """Times of the model, as the table would write them."""
        own = self.start + times * self.unit
        if self.origin is None:
            return np.round(own, 10)
        return (pd.Timestamp(self.origin) + pd.to_timedelta(own, "D")).round("s").to_numpy()


def read_observations(
    table: Table,
    view: Model,
    time: str,
    observe: Mapping[str, str],
    change: Mapping[str, str],
    examined: str | float | None,
    start_time: Any,
    time_unit: float,
    percent: bool,
    counts: bool,
) -> Observations:
    pairs = [(*pair, False) for pair in observe.items()] + [(*p, True) for p in change.items()]
    for formula, _, _ in pairs:
        names = Formula(formula).names
        check_names(names - view.parameters.keys(), view.state, "--observe", f"{view.name}'s state")
        if not names & set(view.state):
            check_names([formula], view.state, "--observe", f"{view.name}'s state")
    values = np.array([table.numbers(c, whole=counts, percent=percent) for _, c, _ in pairs])
    for (_, column, _), seen in zip(pairs, values, strict=True):
        refuse_cells(table, column, np.isinf(seen), "but must be finite.")
        refuse_cells(table, column, counts & (seen < 0), "but a count cannot be negative.")
    observables = tuple(
        Observable(formula, table.name(column), changes, bool((seen < 0).any()))
        for (formula, column, changes), seen in zip(pairs, values, strict=True)
    )
    sizes = _examined(table, examined, values, observables, counts)
    if sizes is not None:
        values[:, ~(sizes > 0)] = np.nan

    own, origin = table.times(time), table.time_origin(time)
    timed = np.isfinite(own)
    refuse_cells(table, time, ~timed & ~np.isnan(values).all(0), "but an observation needs a time.")
    if np.isnan(values).all():
        raise InputError(f"{table.source} has no observations to fit: all are missing.")
    start = _start(start_time, own[timed].min(), origin, table)
    refuse_cells(table, time, own < start, "which is before --start-time.")
    if (unit := number("--time-unit", time_unit)) <= 0:
        raise InputError(f"--time-unit is {unit:g}, but must be above 0.")
    times = (own - start) / unit
    if view.time_step is not None:
        steps = times / view.time_step
        advice = (
            f"which falls between the steps of {view.name}. Say how long one unit of the model's "
            "time is, in the column's units or in days, with --time-unit."
        )
        refuse_cells(table, time, np.abs(steps - steps.round()) > 1e-6 * (1 + steps), advice)
        times = steps.round() * view.time_step
    if change:
        twice = pd.Series(times).duplicated().to_numpy() & timed
        refuse_cells(
            table, time, twice, "as an earlier row does, so it has no interval of its own."
        )

    rows = np.flatnonzero(timed)[np.argsort(times[timed], kind="stable")]
    no_interval = np.array([o.change for o in observables])[:, None] & (times == 0)
    notes = _missing(table, observables, np.isnan(values) & ~no_interval)
    times, values = times[rows], values[:, rows]
    notes += _first_interval(table, rows[0], times, values, observables)
    sizes = None if sizes is None else np.where(sizes[rows] > 0, sizes[rows], np.nan)
    return Observations(
        observables, table.name(time), times, values, sizes, start, unit, origin, notes
    )


def _examined(
    table: Table,
    examined: str | float | None,
    values: np.ndarray,
    observables: tuple[Observable, ...],
    counts: bool,
) -> np.ndarray | None:
    if examined is None:
        return None
    if isinstance(examined, str):
        sizes = table.numbers(examined, whole=True)
        refuse_cells(table, examined, (sizes < 0) | np.isinf(sizes), "but must be a count.")
    elif (size := number("--examined", examined)) > 0:
        sizes = np.full(len(table), size)
    else:
        raise InputError(f"--examined is {size:g}, but must be a column, or a number above 0.")
    for observable, seen in zip(observables, values, strict=True):
        refuse_cells(table, observable.column, counts & (seen > sizes), "more than were examined.")
    return sizes


def _start(start_time: Any, first: float, origin: datetime | None, table: Table) -> float:
    """The start in the time column's own numbers, which for dates are days since `origin`."""
    if start_time is None:
        return float(first)
    if not isinstance(start_time, str | date | np.datetime64):
        start_time = number("--start-time", start_time)
    cell = np.array([[str(start_time)]], dtype=object)
    given = Table("--start-time", ("value",), cell, np.array([1]), None, table.date_order)
    try:
        day, value = given.time_origin("value"), given.times("value")[0]
    except InputError as error:
        raise InputError(f"--start-time is {str(error).partition(' has ')[2]}") from None
    if (day is None) != (origin is None) or not np.isfinite(value):
        kind = "a number" if origin is None else "a date, such as 2024-01-31"
        raise InputError(f"--start-time is {start_time}, but like the times it must be {kind}.")
    return float(value) if day is None or origin is None else (day - origin) / timedelta(days=1)


def _missing(table: Table, observables: tuple[Observable, ...], missing: np.ndarray) -> list[str]:
    return [
        f'{gaps.sum()} of {gaps.size} rows have no observation of "{observable.column}", and are '
        f"left out of the fit (the first is row {table.lines[gaps.argmax()]})."
        for observable, gaps in zip(observables, missing, strict=True)
        if gaps.any()
    ]


def _first_interval(
    table: Table,
    row: int,
    times: np.ndarray,
    values: np.ndarray,
    observables: tuple[Observable, ...],
) -> list[str]:
    """Leave out a change that has no interval, and point out one whose interval is oddly long."""
    changes = np.array([observable.change for observable in observables]) & ~np.isnan(values[:, 0])
    if not changes.any():
        return []
    if times[0] == 0:
        values[changes, 0] = np.nan
        return [
            f"The change in row {table.lines[row]} is left out, because the model starts there. "
            "To use it, give the beginning of its interval as --start-time."
        ]
    if times.size > 1 and times[0] > 1.001 * np.diff(times).max():
        return [
            f"The change in row {table.lines[row]} counts everything since --start-time. If its "
            "interval is shorter, add a row with NA at the time when it began."
        ]
    return []
