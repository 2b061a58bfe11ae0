"""Monte Carlo adjusted profile intervals (Ionides and others 2017).

Fresh filters run along the path on which the other parameters are at their best. Local quadratic
regression smooths them, and the cut-off grows with the Monte Carlo error of the maximum.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxepi.fit.filtering.design import Noisy, Smoothed

_POINTS, _KNOTS, _SPAN, _GRID = 64, 12, 0.6, 401
_TAIL = 0.03
"""This share of the design lies beyond each end of a profile, where log L has fallen by about 5."""


class MonteCarloProfile(NamedTuple):
    """The filters' points and estimates, and the smooth curve. An infinite end is the range's."""

    points: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    grid: np.ndarray
    curve: np.ndarray
    drop: float
    ends: np.ndarray


def monte_carlo_profile(
    noisy: Noisy, surface: Smoothed, which: int, confidence: float, rng: Any
) -> MonteCarloProfile:
    design = surface.design
    low, high = np.quantile(
        design.points[:, which], [_TAIL, 1 - _TAIL], weights=design.weights, method="inverted_cdf"
    )
    spans, parts = [(low, high, _POINTS)], []
    for _ in range(3):
        for first, last, count in spans:
            knots, places = np.linspace(first, last, _KNOTS), np.linspace(first, last, count)
            path = surface.highest(rng, which, knots)
            points = np.column_stack([np.interp(places, knots, column) for column in path.T])
            parts.append((points, *noisy(points)))
        points, values, variances = map(np.concatenate, zip(*parts, strict=True))
        grid, curve, drop, ends = adjusted(points[:, which], values, confidence)
        more, (below, above) = (high - low) / 2, np.isinf(ends)
        spans = [(low - more, low, 24)] * bool(below) + [(high, high + more, 24)] * bool(above)
        low, high = low - more * below, high + more * above
    return MonteCarloProfile(points, values, variances, grid, curve, drop, ends)


def adjusted(
    places: np.ndarray, values: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """A grid, the smoothed profile on it, the cut-off, and where the profile passes that."""
    # Estimates so far down say nothing of the top, and would only bend the curve.
    fine = values > values.max() - 25
    x, y, limit = places[fine], values[fine], float(chdtri(1, 1 - confidence))
    if x.size < 8:
        return x, y, limit / 2, np.full(2, np.nan)
    grid = np.linspace(x.min(), x.max(), _GRID)
    curve = np.array([_local_quadratic(x, y, at)[0][0] for at in grid])
    (_, slope, half), covariance = _local_quadratic(x, y, grid[curve.argmax()])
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


def _local_quadratic(x: np.ndarray, y: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients about `at`, with tricube weights, and their covariance."""
    distances = np.abs(x - at)
    radius = np.sort(distances)[max(min(round(_SPAN * x.size), round(_SPAN * _POINTS)), 6)]
    weights = (1 - (distances / radius).clip(max=1) ** 3) ** 3
    powers = np.vander((x - at) / radius, 3, increasing=True)
    hat = np.linalg.solve(powers.T @ (weights[:, None] * powers), powers.T * weights)
    variance = weights @ (y - powers @ (hat @ y)) ** 2 / max(weights.sum() - 3, 1)
    return hat @ y, variance * hat @ hat.T
