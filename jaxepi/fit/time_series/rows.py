"""The rows of a time course in the order of time: added up, side by side, and without gaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.fit.observation.observables import Observable
from jaxepi.fit.time_series import case_counts
from jaxepi.fit.time_series.clock import Clock
from jaxepi.options import option


class Rows(NamedTuple):
    """`numbers[0]` has a row of values for each observable, and `numbers[1]` those examined."""

    own: np.ndarray
    numbers: np.ndarray
    lines: np.ndarray


def summed(rows: Rows) -> Rows:
    """One row for each time. A sum with a missing part is missing."""
    own, first = np.unique(rows.own, return_index=True)
    return Rows(own, np.add.reduceat(rows.numbers, first, axis=-1), rows.lines[first])


def added_up(rows: Rows, belongs: np.ndarray, gaps: str | None, source: str) -> Rows:
    """Each observable's sum over the rows that belong to it, where some of those may be absent."""
    total = summed(rows._replace(numbers=np.where(belongs, rows.numbers, 0)))
    counts = summed(rows._replace(numbers=belongs.astype(int))).numbers
    short = counts < counts.max(axis=1, keepdims=True)
    if short.any() and gaps not in ("zero", "missing"):
        raise InputError(
            f"{source} has fewer rows to add up at the time of row "
            f"{total.lines[short.any(axis=0).argmax()]} than at other times. Say whether absent "
            f"rows had no cases, with {option('gaps', 'zero')}, or leave the sum unknown, with "
            f"{option('gaps', 'missing')}."
        )
    total.numbers[0, short & (gaps == "missing")] = np.nan
    return total


def side_by_side(
    rows: Rows,
    belongs: np.ndarray,
    observables: Sequence[Observable],
    gaps: str | None,
    source: str,
) -> Rows:
    """One row for each time, from one for each time and group. `belongs` is shaped like values."""
    own, first = np.unique(rows.own, return_index=True)
    numbers = np.where(belongs, rows.numbers, np.nan)
    highest, lowest = (f.reduceat(numbers, first, axis=-1) for f in (np.fmax, np.fmin))
    counts = np.add.reduceat(belongs.astype(int), first, axis=-1)
    for observable, count, differ in zip(observables, counts, highest[0] > lowest[0], strict=True):
        # A value for all groups together may stand in each group's row.
        if (twice := count > 1 if observable.labels else differ).any():
            raise InputError(
                f'{source} has several values of "{observable.name}" at the time of row '
                f"{rows.lines[first[twice.argmax()]]}. Choose one series with "
                f"{option('where', ...)}, fit each with {option('by', ...)}, or add them up with "
                f"{option('sum', True)}."
            )
        if observable.change and not count.all() and gaps not in ("zero", "missing"):
            raise InputError(
                f'{source} has no row for "{observable.name}" at the time of row '
                f"{rows.lines[first[count.argmin()]]}. Say whether it had no cases, with "
                f"{option('gaps', 'zero')}, or is unknown, with {option('gaps', 'missing')}."
            )
    highest[0, counts == 0] = 0 if gaps == "zero" else np.nan
    return Rows(own, highest, rows.lines[first])


def refuse_gaps(rows: Rows, clock: Clock, gaps: case_counts.Spacing, source: str) -> None:
    """Only the user knows what absent rows of new cases mean, and each meaning has its own fit."""
    even, count = clock.calendar.evenly(np.append(clock.start, rows.own)), gaps.after_gaps.size
    if count:
        line = rows.lines[gaps.after_gaps[0]]
        place = "a gap" if count == 1 else f"{count} gaps, the first"
        place += f" before row {line}"
    elif even.size > 2 and even[1] - even[0] > 1.5 * np.diff(even[1:]).max():
        place = f"a gap between {option('start_time')} and row {rows.lines[0]}"
    else:
        return
    raise InputError(
        f"{source}: the times have {place}. Say what it means: {option('gaps', 'missing')} if "
        f"those counts are unknown, {option('gaps', 'zero')} if there were no cases, or "
        f"{option('gaps', 'span')} if the next count covers the gap."
    )


def filled(rows: Rows, clock: Clock, gaps: case_counts.Spacing, value: float) -> Rows:
    """With a row for each time in a gap, and one that begins the first row's interval."""
    calendar = clock.calendar
    even = calendar.evenly(rows.own)
    added = case_counts.times_in_gaps(even, gaps)
    values = np.full(added.size, float(value))
    if even[0] - gaps.step > calendar.evenly(clock.start) + 1e-9:
        added, values = np.append(added, even[0] - gaps.step), np.append(values, np.nan)
    own = np.append(rows.own, calendar.from_even(added))
    numbers = np.tile(values, (*rows.numbers.shape[:2], 1))
    numbers[1] = np.median(rows.numbers[1], axis=-1, keepdims=True)
    order = np.argsort(own, kind="stable")
    lines = np.append(rows.lines, np.zeros(added.size, int))
    return Rows(own[order], np.dstack([rows.numbers, numbers])[..., order], lines[order])


def binned(
    rows: Rows, clock: Clock, time_step: float, step: float, notes: list[str]
) -> tuple[Rows, float]:
    """Cases added up over each step of a map, and the spacing of those rows."""
    exact = clock.times(rows.own) / time_step
    ends = np.ceil(exact - 1e-9)
    if np.allclose(exact, ends):
        return rows, step
    own = clock.own(ends * time_step)
    steps = summed(Rows(own, rows.numbers, rows.lines))
    if ends[-1] - exact[-1] > 1e-9:
        notes.append("The cases end within a step of the model, so that step is left out.")
        steps.numbers[0, :, -1] = np.nan
    return steps, float(np.diff(clock.calendar.evenly(clock.own(np.array([0, time_step]))))[0])
