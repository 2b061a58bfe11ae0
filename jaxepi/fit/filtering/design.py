"""Find where a noisy likelihood is high, cover that region with points, and smooth them.

The search is adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert), with tempered
weights while they are uneven. The smoothing of a simulated likelihood goes back to Diggle and
Gratton. Both evaluate many points at once, which is how the filter runs fastest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.interpolate import RBFInterpolator
from scipy.special import logsumexp, softmax

from jaxepi.fit.posterior.tempering import effective_size, tempering_step

_TEMPERATURE = 3
"""The points follow the cube root of the likelihood, so they reach past the ends of intervals."""
_WIDEST = 3.0
"""In coordinates: the standard deviation that holds the search where the likelihood is flat."""
_MOST_ROUNDS, _TAILS = 16, 8
_DEEPEST, _CURVATURE = 30, 0.1
"""Falls of log L beyond the first count alike. The second is the smoother's prior variance of the
departure from a quadratic, at one standard deviation of the points."""

Noisy = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From points to estimates of log L and their variances."""


class Design(NamedTuple):
    """The points, log L there, and their weights as a sample of the tempered likelihood."""

    points: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    anchor: np.ndarray
    settled: bool = False

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.atleast_2d(np.cov(self.points.T, aweights=self.weights, bias=True))
        floor = np.diag(1e-6 * np.diag(covariance) + 1e-16)
        return self.weights @ self.points, covariance + floor

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        return -(((points - self.anchor) / _WIDEST) ** 2).sum(axis=1) / 2


def explore(
    noisy: Noisy,
    starts: list[tuple[np.ndarray, np.ndarray]],
    anchor: np.ndarray,
    rng: Any,
    tolerated: float,
) -> Design:
    """From proposals with these means and covariances. It stops early, unsettled, if the variance
    of the estimates is more than is `tolerated` where the likelihood is high."""
    size = anchor.size
    batch = 32 * (size + 1)
    design = Design(np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros(0), anchor)
    proposals: list[Any] = []
    for turn in range(_MOST_ROUNDS):
        new = [stats.multivariate_t(*x, df=_TAILS, allow_singular=True) for x in starts]
        points = np.vstack([x.rvs(batch, rng).reshape(batch, size) for x in new])
        joined = zip(design, (points, *noisy(points)), strict=False)
        design = Design(*(np.concatenate(pair) for pair in joined), design.weights, anchor)  # type: ignore[call-arg]
        proposals += new
        if np.isfinite(design.values).sum() <= 2 * size + 2:
            if turn >= 2:
                break
            continue
        mixture = logsumexp([x.logpdf(design.points) for x in proposals], axis=0)
        log_weights = design.values / _TEMPERATURE + design.log_prior(design.points) - mixture
        power = tempering_step(
            log_weights[None], 1, min(batch / 4, np.isfinite(log_weights).sum() / 2)
        )
        design = design._replace(weights=softmax(power * log_weights))
        if (
            turn
            and design.weights @ np.nan_to_num(design.variances) > tolerated
            and (power == 1 or turn > 5)
        ):
            break
        if power == 1 and effective_size(log_weights) > 1.5 * batch:
            return design._replace(settled=True)
        starts = [design.moments]
    return design


class Smoothed:
    """A quadratic plus a cubic smoothing spline, through the log-likelihoods of a design."""

    def __init__(self, design: Design) -> None:
        self.design, (self.centre, self.covariance) = design, design.moments
        self._root = np.linalg.cholesky(self.covariance)
        falls = np.minimum(design.values.max() - design.values, _DEEPEST)
        # Far from the top the estimates are poor, and need only be followed roughly.
        noise = np.where(falls < _DEEPEST, design.variances, 0) + 0.01 + (falls / 6) ** 4
        whitened = self._whitened(design.points)
        near = np.argsort((whitened**2).sum(axis=1))[:1200]
        self._spline = RBFInterpolator(
            whitened[near],
            -falls[near],
            smoothing=noise[near] / _CURVATURE,
            kernel="cubic",
            degree=2,
        )

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._root, (points - self.centre).T).T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        return self._spline(self._whitened(flat)).reshape(points.shape[:-1])

    def highest(self, rng: Any, held: int | None = None, places: Any = (0,)) -> np.ndarray:
        """The maximum, or with the coordinate `held` at each of `places`, by shrinking clouds."""
        centres, covariance = np.tile(self.centre, (len(places), 1)), self.covariance
        if held is not None:
            slopes = covariance[held] / covariance[held, held]
            centres += np.outer(places - self.centre[held], slopes)
            covariance = covariance - np.outer(slopes, covariance[held])
        sizes, axes = np.linalg.eigh(covariance)
        for width in (1, 0.4, 0.15):
            normals = rng.normal(size=(64 if held is not None else 512, len(sizes))).clip(-2.5, 2.5)
            steps = width * (normals * np.sqrt(sizes.clip(0))) @ axes.T
            cloud = centres[:, None] + np.vstack([steps, -steps])
            centres = np.einsum("pc,pci->pi", softmax(3 * self(cloud) / width**2, axis=1), cloud)
        return centres

    def sample(self, rng: Any, count: int) -> np.ndarray:
        """From the smoothed likelihood, by importance resampling."""
        normals = rng.normal(size=(2 * count, self.centre.size))
        points = self.centre + normals @ self._root.T
        log_weights = self(points) + self.design.log_prior(points) + (normals**2).sum(axis=1) / 2
        return points[rng.choice(len(points), count, p=softmax(log_weights))]
