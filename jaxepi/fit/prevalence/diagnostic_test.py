"""The true prevalence behind a sample and an imperfect test, with its interval and its draws.

A test finds a share `sensitivity × p + (1 − specificity) × (1 − p)` positive, which the estimator
of Rogan and Gladen inverts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv, ndtr, ndtri

from jaxepi.axes import number
from jaxepi.engine.points.distributions import Distribution, distribution_of, is_distribution
from jaxepi.errors import InputError
from jaxepi.fit.data import distinct_rows
from jaxepi.fit.prevalence.survey_table import Sites
from jaxepi.models.parameters import probability
from jaxepi.options import option

ACCURACIES = {name: probability(1.0, name) for name in ("sensitivity", "specificity")}
_SOBOL_POINTS, _SITES_AT_ONCE = 4096, 512
_SCORES = np.linspace(-4, 4, 33)
"""The normal scores between which the quantiles of a beta distribution are interpolated."""


class DiagnosticTest:
    """Its sensitivity and its specificity are each a number, a column or a distribution."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.columns = {name: x for name, x in given.items() if isinstance(x, str)}
        self._others: dict[str, float | Distribution] = {}
        for name in given.keys() - self.columns.keys():
            if is_distribution(given[name]):
                self._others[name] = distribution_of(option(name), given[name], ACCURACIES[name])
                continue
            self._others[name] = value = number(option(name), given[name])
            if not 0 < value <= 1:
                raise InputError(
                    f"{option(name)} is {value:g}, but must lie in (0, 1], as 0.9 does."
                )
        self.is_perfect = list(self._others.values()) == [1, 1]

    def _accuracy(self, sites: Sites, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a positive result without infection and with it, at these quantiles.

        They have a row for each site, and a column for each row of `chances`.
        """
        found = []
        for name, shares in zip(ACCURACIES, chances.T, strict=True):
            x = sites.settings[name][:, None] if name in self.columns else self._others[name]
            x = x.at(shares) if isinstance(x, Distribution) else x
            found.append(np.broadcast_to(x, (sites.prevalence.size, len(chances))))
        return 1 - found[1], found[0]

    def prevalence(self, sites: Sites) -> np.ndarray:
        """With the median of an uncertain accuracy."""
        false, true = (x[:, 0] for x in self._accuracy(sites, np.full((1, 2), 0.5)))
        if np.any(true <= false):
            raise InputError(
                f"{option('sensitivity')} and {option('specificity')} add up to 1 or less, so the "
                "test says nothing of who is infected. Each is a proportion, such as 0.9."
            )
        return _corrected(sites.prevalence, false, true)

    def interval(self, sites: Sites, confidence: float) -> np.ndarray:
        """The Clopper–Pearson interval, corrected for the test. NaN without counts.

        Its ends are quantiles of two beta distributions. Those are melded with an uncertain test's
        own distributions, by quasi-Monte Carlo.
        """
        ends = np.full((2, sites.prevalence.size), np.nan)
        if sites.positive is None or sites.examined is None:
            return ends
        uncertain = any(isinstance(x, Distribution) for x in self._others.values())
        chances = _sobol(_SOBOL_POINTS, 3, 0) if uncertain else np.full((1, 3), 0.5)
        false, true = self._accuracy(sites, chances[:, 1:])
        rows = np.flatnonzero(sites.problems == "")
        keys = [sites.positive, sites.examined, false[:, 0], true[:, 0]]
        first, places = distinct_rows((x[rows] for x in keys), rows.size)
        for side, tail in enumerate(((1 - confidence) / 2, (1 + confidence) / 2)):
            found, step = [np.zeros(0)], _SITES_AT_ONCE if uncertain else max(first.size, 1)
            for at in range(0, first.size, step):
                part = rows[first[at : at + step]]
                k, n = sites.positive[part, None], sites.examined[part, None]
                a, b = k + side, n - k + 1 - side
                apparent = betaincinv(a, b, ndtr(_SCORES) if uncertain else tail)
                apparent = np.where(a == 0, 0, np.where(b == 0, 1, apparent))
                if uncertain:
                    scores = ndtri(chances[:, 0])
                    apparent = np.array([np.interp(scores, _SCORES, x) for x in apparent])
                levels = _corrected(apparent, false[part], true[part])
                found.append(np.quantile(levels, tail, axis=1) if uncertain else levels[:, 0])
            ends[side, rows] = np.concatenate(found)[places]
        return ends

    def draws(self, sites: Sites, count: int, seed: int) -> np.ndarray:
        """A row for each site. All sites share each draw of the test, and their samples are apart.

        The share that tests positive has Jeffreys' beta posterior, within what the test can give.
        """
        if sites.positive is None or sites.examined is None:
            raise InputError(
                f"{option('draws')} needs {option('examined', ...)}, the sample's size."
            )
        rng = np.random.default_rng(seed)
        false, true = self._accuracy(sites, _sobol(count, 2, seed))
        strata = rng.permuted(np.broadcast_to(np.arange(count), false.shape), axis=1)
        chances = (strata + rng.random(false.shape)) / count
        a, b = sites.positive[:, None] + 0.5, (sites.examined - sites.positive)[:, None] + 0.5
        # The tail that is cut off most is worked from its own end, where it has its digits.
        flip = a / (a + b) < (false + true) / 2
        a, b, low, high = np.where(
            flip,
            np.broadcast_arrays(b, a, 1 - true, 1 - false),
            np.broadcast_arrays(a, b, false, true),
        )
        first, last = betainc(a, b, low), betainc(a, b, high)
        drawn = np.where(last > first, betaincinv(a, b, first + chances * (last - first)), high)
        levels = _corrected(np.where(flip, 1 - drawn, drawn), false, true)
        return np.where(np.isnan(sites.prevalence + sites.examined)[:, None], np.nan, levels)


def _corrected(apparent: np.ndarray, false: np.ndarray, true: np.ndarray) -> np.ndarray:
    return np.clip((apparent - false) / np.maximum(true - false, 1e-12), 0, 1)


def _sobol(count: int, size: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(size, rng=np.random.default_rng(seed)).random_base2((count - 1).bit_length())
    return points[:count].clip(1e-12, 1 - 1e-12)
