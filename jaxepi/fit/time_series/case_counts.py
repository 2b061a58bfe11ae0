"""Counts as they are reported: running totals, corrections, gaps, and a row for each case."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.errors import InputError

GAPS = ("missing", "zero", "span")
CORRECTIONS = ("missing", "zero", "earlier")
_MOST_ROWS = 10**6


class Spacing(NamedTuple):
    """The commonest step between times, and the index of each time that follows a gap."""

    step: float
    after_gaps: np.ndarray


def spacing(times: np.ndarray, step: float | None = None) -> Spacing:
    """Times that are mostly uneven have no gaps, unless the `step` is known."""
    steps = np.diff(times)
    sizes, counts = np.unique(steps[steps > 0].round(9), return_counts=True)
    if step is None and (not sizes.size or counts.max() < counts.sum() / 2):
        return Spacing(sizes[0] if sizes.size else 1.0, np.zeros(0, int))
    step = step or sizes[counts.argmax()]
    return Spacing(step, 1 + np.flatnonzero(steps > 1.5 * step))


def times_in_gaps(times: np.ndarray, gaps: Spacing) -> np.ndarray:
    counts = np.round((times[gaps.after_gaps] - times[gaps.after_gaps - 1]) / gaps.step)
    if counts.sum() > _MOST_ROWS:
        raise InputError(f"The gaps between the times would take {counts.sum():,.0f} rows to fill.")
    pairs = zip(gaps.after_gaps, counts, strict=True)
    return np.concatenate([[], *(times[i] - gaps.step * np.arange(n - 1, 0, -1) for i, n in pairs)])


def increments(totals: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each running total less the last one known, and the time of that one. They start from 0."""
    known = np.where(np.isnan(totals), np.nan, times)
    last, since = (pd.Series(x).ffill().shift().fillna(0).to_numpy() for x in (totals, known))
    return totals - last, since


def corrected(counts: np.ndarray, how: str) -> np.ndarray:
    """Without negative counts. "earlier" takes each back from the rows before, latest first."""
    if how != "earlier":
        return np.where(counts < 0, 0 if how == "zero" else np.nan, counts)
    totals = np.minimum.accumulate(np.nancumsum(counts)[::-1])[::-1].clip(0)
    return np.where(np.isnan(counts), np.nan, np.diff(totals, prepend=0))


def looks_cumulative(counts: np.ndarray, header: str) -> bool:
    """New cases rise too while an epidemic grows, but they do not level off without a fall."""
    steps = np.diff(counts[~np.isnan(counts)])
    if steps.size < 4 or steps.max() <= 0 or steps.clip(max=0).sum() < -0.01 * steps.max():
        return False
    levels_off = steps.size >= 8 and steps[-3:].max() < steps.max() / 2
    return levels_off or any(word in header.lower() for word in ("cum", "total"))
