"""Monte Carlo adjusted profile intervals (Ionides and others 2017).

Fresh filters run along the path on which the other parameters are at their best. Local quadratic
regression smooths them, and the cut-off grows with the Monte Carlo error of the maximum.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxepi.fit.filtering.design import Noisy, Smoothed

_POINTS, _GRID, _SAMPLE = 32, 201, 1024
_MOST_PASSES, _MOST_WIDENINGS = 6, 2
_RELEVANT = 5
"""A fall in log L beyond this is far outside any interval."""
_NEIGHBOURS = (16, 28, 48)
"""How many points each local regression takes. Cross-validation chooses."""
_TAIL = 0.015
"""This share of the sample lies beyond each end of a profile, where log L has fallen by about 5."""


class MonteCarloProfile(NamedTuple):
    """The filters' points and estimates, and the smooth curve. An infinite end is the range's."""

    points: np.ndarray
    values: np.ndarray
    grid: np.ndarray
    curve: np.ndarray
    drop: float
    ends: np.ndarray
    top: np.ndarray
    """The point of the path at which the curve is highest."""


def monte_carlo_profiles(
    noisy: Noisy, surface: Smoothed, chosen: list[int], confidence: float, rng: np.random.Generator
) -> tuple[list[MonteCarloProfile], Smoothed]:
    """Of each `chosen` coordinate, and the surface with all that was learnt on the way.

    Where the filters belie the smoothed surface, it is mended and the paths are found again.
    """
    around = surface.sample(rng, _SAMPLE, 2)
    spans = np.quantile(around[:, chosen], [_TAIL, 1 - _TAIL], axis=0).T
    kept = [[around[:0], np.zeros(0), np.zeros(0)]] * len(chosen)
    found: dict[int, MonteCarloProfile] = {}
    unfinished, widenings = list(range(len(chosen))), np.zeros(len(chosen))
    for turn in range(_MOST_PASSES):
        design, again = surface.design, []
        for at in unfinished:
            # Each pass falls between the places of the last.
            shares = (np.arange(_POINTS) + (turn % 3 + 0.5) / 3) / _POINTS
            places = np.interp(1 - shares[::-1], [0, 1], spans[at])
            points = _path(surface, around, chosen[at], places)
            values, variances = noisy(points)
            design = design.joined(points, values, variances)
            slack = 1 + 3 * np.sqrt(np.nan_to_num(variances))
            belied = (surface(points) > -_RELEVANT) & (
                values < surface.top + surface(points) - slack
            )
            mended = 0.05 < belied.mean() < 1 and turn < _MOST_PASSES - 1
            new = (x[~(belied & mended)] for x in (points, values, variances))
            kept[at] = [np.concatenate(pair) for pair in zip(kept[at], new, strict=True)]
            found[at] = _profile(kept[at], chosen[at], confidence)
            widen = np.isinf(found[at].ends) & (widenings[at] < _MOST_WIDENINGS)
            spans[at] += np.ptp(spans[at]) / 2 * widen * [-1, 1]
            widenings[at] += widen.any()
            again += [at] * bool(not turn or belied.mean() > 0.05 or widen.any())
        surface, unfinished = Smoothed(design), again
        if not again:
            break
    return [found[at] for at in range(len(chosen))], surface


def _path(surface: Smoothed, around: np.ndarray, which: int, places: np.ndarray) -> np.ndarray:
    """The best points with a coordinate at these `places`, each from a good one `around` it."""
    nearest = np.argsort(np.abs(around[:, which] - places[:, None]), axis=1)[:, :8]
    starts = around[nearest[np.arange(places.size), surface(around)[nearest].argmax(axis=1)]]
    slopes = surface.covariance[which] / surface.covariance[which, which]
    return surface.highest(starts + np.outer(places - starts[:, which], slopes), which)


def _profile(filters: list[np.ndarray], which: int, confidence: float) -> MonteCarloProfile:
    """A point that missed the path lies far below its neighbours on both sides, and is left out."""
    points, values, variances = (x[np.argsort(filters[0][:, which])] for x in filters)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, 4, "edge"), 4)
    sides = np.minimum(windows[:-5].max(axis=1), windows[5:].max(axis=1))
    usual = np.sqrt(np.median(variances[values >= values.max() - _RELEVANT]))
    on_path = values >= sides - 0.5 - 4 * usual
    points, values = points[on_path], values[on_path]
    grid, curve, drop, ends = adjusted(points[:, which], values, confidence)
    distances = points[:, which] - grid[curve.argmax()]
    near = np.argsort(np.abs(distances))[:6]
    top = np.linalg.lstsq(np.vander(distances[near], 2), points[near])[0][1]
    return MonteCarloProfile(points, values, grid, curve, drop, ends, top)


def adjusted(
    places: np.ndarray, values: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """A grid, the smoothed profile on it, the cut-off, and where the profile passes that."""
    # Estimates so far down say nothing of the top, and would only bend the curve.
    fine = values > values.max() - 12
    x, y, limit = places[fine], values[fine], float(chdtri(1, 1 - confidence))
    if np.unique(x).size < 8:
        return x, y, limit / 2, np.full(2, np.nan)
    grid = np.linspace(x.min(), x.max(), _GRID)

    def error(count: int) -> float:
        guess = [
            _local_quadratic(np.delete(x, i), np.delete(y, i), x[i], count)[0][0]
            for i in range(x.size)
        ]
        return float(np.abs(guess - y).mean())

    count = min(_NEIGHBOURS, key=error)
    curve = np.array([_local_quadratic(x, y, at, count)[0][0] for at in grid])
    (_, slope, half), covariance = _local_quadratic(x, y, grid[curve.argmax()], _NEIGHBOURS[-1])
    gradient = np.array([0, 1, -slope / half])
    # The Monte Carlo variance of the maximum, as a share of its statistical variance.
    share = min(gradient @ covariance @ gradient / (-2 * half), 1) if half < 0 else 0
    drop = limit * (1 + share) / 2
    inside = np.flatnonzero(curve >= curve.max() - drop)
    ends = np.array([-np.inf, np.inf])
    for side, (last, step) in enumerate(((inside[0], -1), (inside[-1], 1))):
        if 0 <= last + step < grid.size:
            pair = [last + step, last]
            ends[side] = np.interp(curve.max() - drop, curve[pair], grid[pair])
        elif np.any(step * (places - grid[last]) > 0):
            ends[side] = grid[last]
    return grid, curve, drop, ends


def _local_quadratic(
    x: np.ndarray, y: np.ndarray, at: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients about `at`, with tricube weights, and their covariance."""
    distances = np.abs(x - at)
    radius = np.sort(distances)[min(count, x.size - 1)] * 1.001
    weights = (1 - (distances / radius).clip(max=1) ** 3) ** 3
    powers = np.vander((x - at) / radius, 3, increasing=True)
    hat = np.linalg.pinv(powers.T @ (weights[:, None] * powers)) @ (powers.T * weights)
    variance = weights @ (y - powers @ (hat @ y)) ** 2 / max(weights.sum() - 3, 1)
    return hat @ y, variance * hat @ hat.T
