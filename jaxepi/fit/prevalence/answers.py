"""The columns that `endemic` adds to a table of sites, with a note wherever there is no answer."""

from typing import Any

import numpy as np
import pandas as pd

from jaxepi.fit.prevalence.inverse import Inverse, Inverted, Outcome
from jaxepi.fit.prevalence.survey_table import Sites
from jaxepi.models.library.lara_sagahon import DelaySIS
from jaxepi.options import option


def answers(
    inverse: Inverse, found: Inverted, levels: np.ndarray, sites: Sites, rows: np.ndarray
) -> dict[str, Any]:
    """`levels` and `found` have three rows: the estimates, and the two ends of their intervals."""
    name = inverse.name
    level, outcome = levels[0], found.outcome

    ends = np.where(found.rising[2], found.bound[1:], found.bound[:0:-1])
    out_of_reach = (outcome[1] == Outcome.TOO_HIGH) & (levels[1] > 0)
    ends[:, out_of_reach | (outcome[2] == Outcome.TOO_LOW)] = np.nan
    answered = (outcome[0] <= Outcome.SEVERAL) & (level > 0)

    notes = np.where(np.isnan(level), sites.problems[rows], _reasons(name, inverse)[outcome[0]])
    partial = (
        answered & (outcome[0] == Outcome.FOUND) & ~np.isnan(levels[1]) & np.isnan(ends).any(0)
    )
    notes[partial] = "the interval reaches levels at which the model does not settle"
    if isinstance(inverse.view, DelaySIS) and name == "gamma" and inverse.bracket is None:
        high = outcome[0] == Outcome.TOO_HIGH
        notes[high] = _needed_sigma(level[high])
    zero = level == 0
    bounds = np.where(np.isnan(levels[2]), found.value[0], found.value[2])
    why = np.where(sites.prevalence[rows] > 0, "all may be false positives", "nobody positive")
    notes[zero] = _only_a_bound(name, why[zero], bounds[zero], found.rising[0][zero])
    remarks = sites.remarks[rows]
    some = remarks != ""
    notes[some] = np.where(notes[some] == "", remarks[some], notes[some] + "; " + remarks[some])
    return {
        "prevalence": level,
        name: np.where(answered, found.value[0], np.nan),
        f"{name}_low": ends[0],
        f"{name}_high": ends[1],
        "r0": np.where(answered, found.r0[0], np.nan),
        "case": pd.arrays.IntegerArray(found.case[0], ~answered),
        "note": notes,
    }


def _reasons(name: str, inverse: Inverse) -> np.ndarray:
    """The note for each outcome."""
    none = f"no {name}" if inverse.bracket is None else f"no {name} within the bracket"
    reasons = {
        Outcome.FOUND: "",
        Outcome.SEVERAL: f"a higher {name} gives this level too: see {option('bracket', ...)}",
        Outcome.TOO_HIGH: f"level too high: {none} gives it",
        Outcome.TOO_LOW: f"level too low: {none} gives it",
        Outcome.SKIPPED: f"level not stable: {none} makes the model settle there",
        Outcome.FAILED: "the model's equilibrium could not be found",
    }
    return np.array([reasons[outcome] for outcome in Outcome], dtype=object)


def _needed_sigma(levels: np.ndarray) -> np.ndarray:
    """A level y needs σ > y/(1 − y)."""
    with np.errstate(divide="ignore"):
        needed = np.floor(levels / (1 - levels) * (1 + 1e-12)) + 1
    distinct, places = np.unique(needed, return_inverse=True)
    notes = [
        f"level too high for this sigma: needs sigma of at least {sigma:.0f}"
        if np.isfinite(sigma)
        else "level too high: no sigma explains everybody being positive"
        for sigma in distinct
    ]
    return np.array(notes, dtype=object)[places]


def _only_a_bound(
    name: str, reasons: np.ndarray, bounds: np.ndarray, rising: np.ndarray
) -> list[str]:
    return [
        f"{why}: only {'an upper' if up else 'a lower'} bound"
        + ("" if np.isnan(bound) else f" ({name} {'<=' if up else '>='} {bound:.4g})")
        for why, bound, up in zip(reasons.tolist(), bounds.tolist(), rising.tolist(), strict=True)
    ]
