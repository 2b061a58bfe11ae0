"""Metropolis–Hastings proposals that take their shape from a whole population of points."""

import numpy as np

_TAILS = 5
"""The degrees of freedom of the independent proposal, whose tails must be the heavier."""


def independent(rng: np.random.Generator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a multivariate t with the population's mean and covariance, with the log Hastings ratio.

    It is the best proposal where the target is nearly elliptical.
    """
    centre, size = points.mean(axis=0), points.shape[1]
    covariance = np.atleast_2d(np.cov(points.T))
    root = np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-300))
    new = rng.normal(size=points.shape) / np.sqrt(rng.chisquare(_TAILS, (len(points), 1)) / _TAILS)
    old = np.linalg.solve(root, (points - centre).T).T
    falls = [(_TAILS + size) / 2 * np.log1p((z**2).sum(axis=1) / _TAILS) for z in (new, old)]
    return centre + new @ root.T, falls[0] - falls[1]


def differential(rng: np.random.Generator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differential evolution (ter Braak): a multiple of the difference between two other points.

    A multiple of 1 jumps between modes, and small ones follow a curved ridge.
    """
    count, size = points.shape
    first = rng.integers(1, count, count)
    second = (first - 1 + rng.integers(1, count - 1, count)) % (count - 1) + 1
    others = [points[(np.arange(count) + shift) % count] for shift in (first, second)]
    usual = 2.38 / np.sqrt(2 * size) * 10 ** -rng.exponential(0.3, (count, 1))
    factors = np.where(rng.random((count, 1)) < 0.1, 1, usual)
    jitter = 1e-4 * points.std(axis=0) * rng.normal(size=points.shape)
    return points + factors * (others[0] - others[1]) + jitter, np.zeros(count)
