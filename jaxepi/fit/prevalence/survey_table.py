"""Survey sites as the table gives them: counts or a prevalence, row by row or pooled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from jaxepi.errors import InputError
from jaxepi.fit.data import distinct_rows, refuse_cells
from jaxepi.io.tables import Table

ROLES = ("positive", "examined", "prevalence")
MISSING, NOBODY_EXAMINED = "a missing value", "nobody examined"


@dataclass(frozen=True)
class Sites:
    """`problems` says why a site has no prevalence, and `remarks` what else there is to know."""

    prevalence: np.ndarray
    positive: np.ndarray | None
    examined: np.ndarray | None
    settings: Mapping[str, np.ndarray]
    problems: np.ndarray
    remarks: np.ndarray


def read_sites(
    table: Table,
    roles: Mapping[str, str],
    percent: bool,
    settings: Mapping[str, np.ndarray],
) -> Sites:
    positive, examined, prevalence = map(roles.get, ROLES)
    sizes = None if examined is None else table.numbers(examined, whole=True)
    with np.errstate(all="ignore"):
        if prevalence is not None:
            levels = table.numbers(prevalence, percent=percent)
            if not percent:
                advice = "which is above 1. If the column holds percentages, add --percent."
                refuse_cells(table, prevalence, levels > 1, advice)
            cases = None if sizes is None else levels * sizes
            faults = {"a prevalence outside 0 to 100%": (levels < 0) | (levels > 1)}
            given, counts = [levels], []
        else:
            assert positive is not None
            assert sizes is not None
            cases = table.numbers(positive, whole=True)
            levels = cases / sizes
            faults = {"more positive than examined": cases > sizes}
            given, counts = [cases], [cases]
        counts += [] if sizes is None else [sizes]
        checks = {
            NOBODY_EXAMINED: False if sizes is None else (sizes == 0) & ~(given[0] > 0),
            MISSING: np.isnan([*given, *counts, *settings.values()]).any(axis=0),
            "a negative count": np.any([count < 0 for count in counts], axis=0),
            "a count that is not a whole number": np.any([x % 1 != 0 for x in counts], axis=0),
            **faults,
            f"{NOBODY_EXAMINED}, yet some positive": False if sizes is None else sizes == 0,
        }
    problems = np.full(len(table), "", dtype=object)
    for problem, wrong in reversed(checks.items()):
        problems[np.broadcast_to(wrong, problems.shape)] = problem
    levels = np.where(problems == "", levels, np.nan)
    return Sites(levels, cases, sizes, settings, problems, np.full(len(table), "", dtype=object))


def pooled(sites: Sites, table: Table, by: Sequence[str]) -> tuple[Sites, np.ndarray]:
    """The sums over rows that agree in the columns `by`, and the first row of each group."""
    if sites.positive is None or sites.examined is None:
        raise InputError("--by adds up counts, so it needs --examined, the number examined.")
    first, groups = distinct_rows(map(table.text, by), len(table))
    usable = sites.problems == ""
    # Where nobody was examined nothing is lost, which needs saying only if that is all there is.
    empty = (sites.problems == NOBODY_EXAMINED) & (np.bincount(groups, usable) > 0)[groups]
    positive, examined = (
        np.bincount(groups, np.where(usable, counts, 0))
        for counts in (sites.positive, sites.examined)
    )
    settings = {}
    for name, values in sites.settings.items():
        settings[name] = pd.Series(values).groupby(groups).first().to_numpy()
        differs = (values != settings[name][groups]) & ~np.isnan(values)
        if differs.any():
            raise InputError(
                f"{table.source}: row {table.lines[differs.argmax()]} has another {name} than the "
                "rows that it is pooled with. Add that column to --by."
            )
    problems, remarks = np.full((2, first.size), "", dtype=object)
    rows = np.bincount(groups)
    lost = ~usable & ~empty
    left_out = pd.Series(sites.problems[lost]).groupby(groups[lost]).agg(["size", "unique"])
    for group, count, reasons in left_out.itertuples():
        if count == rows[group]:
            problems[group] = "; ".join(reasons)
        else:
            remarks[group] = f"{count} of {rows[group]} rows left out ({'; '.join(reasons)})"
    prevalence = positive / np.where(examined == 0, np.nan, examined)
    return Sites(prevalence, positive, examined, settings, problems, remarks), first


def clopper_pearson(sites: Sites, confidence: float) -> np.ndarray:
    """The low and high ends of each prevalence's exact interval. NaN without counts."""
    ends = np.full((2, sites.prevalence.size), np.nan)
    if sites.positive is not None and sites.examined is not None:
        rows = np.flatnonzero(sites.problems == "")
        first, places = distinct_rows([sites.positive[rows], sites.examined[rows]], rows.size)
        k, n = sites.positive[rows[first]], sites.examined[rows[first]]
        tail = (1 - confidence) / 2
        ends[0, rows] = np.where(k == 0, 0, betaincinv(k, n - k + 1, tail))[places]
        ends[1, rows] = np.where(k == n, 1, betaincinv(k + 1, n - k, 1 - tail))[places]
    return ends
