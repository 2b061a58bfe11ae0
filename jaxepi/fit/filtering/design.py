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
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from jaxepi.fit.optimiser.proposals import differential, independent
from jaxepi.fit.posterior.tempering import effective_size, tempering_step

_TEMPERATURE = 3
"""The points follow the cube root of the likelihood, so they reach past the ends of intervals."""
_WIDEST = 3.0
"""In coordinates: the standard deviation that holds the search where the likelihood is flat."""
_MOST_ROUNDS, _TAILS = 16, 8
_DEEPEST = 30
"""A filter that collapsed counts as so far below the maximum."""
_LENGTH = 2.0
"""The smoother's length scale, in standard deviations of the points for each root dimension."""
_ROUGHNESS = (10, 1e3, 1e5, 1e7)
"""The smoother's choice of prior variances for the departure from a quadratic."""
_MOST_POINTS, _MOST_REFINEMENTS, _MISFIT, _NEWTON_STEPS = 1200, 6, 0.7, 8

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

    def joined(self, points: np.ndarray, values: np.ndarray, variances: np.ndarray) -> "Design":
        """With more points, which have no weight."""
        new = points, values, variances, np.zeros(len(points))
        return Design(*map(np.concatenate, zip(self, new, strict=False)), *self[4:])  # type: ignore[call-arg, arg-type]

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
        design = design.joined(points, *noisy(points))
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
        if power == 1 and effective_size(log_weights) > batch / 2:
            return design._replace(settled=True)
        starts = [design.moments]
    return design


class Smoothed:
    """A quadratic plus a Gaussian process, through the log-likelihoods of a design."""

    def __init__(self, design: Design) -> None:
        self.design, (self.centre, self.covariance) = design, design.moments
        self._root = np.linalg.cholesky(self.covariance)
        falls = np.nan_to_num(design.values.max() - design.values, posinf=_DEEPEST)
        # Far from the top the estimates are poor, and need only be followed roughly.
        noise = np.where(falls < _DEEPEST, design.variances, 0) + 0.01 + (falls / 6) ** 2
        whitened, self.top = self._whitened(design.points), design.values.max()
        near = np.argsort((whitened**2).sum(axis=1))[:_MOST_POINTS]

        self._tried = KDTree(whitened[falls < _DEEPEST / 2])
        gaps = self._tried.query(self._tried.data, [2])[0]
        self._reach = np.quantile(gaps.clip(max=2), 0.9)

        def spline(rows: np.ndarray, roughness: float) -> RBFInterpolator:
            smoothing = noise[rows] / roughness
            return RBFInterpolator(
                whitened[rows],
                -falls[rows],
                None,
                smoothing,
                "gaussian",
                1 / _LENGTH / self.centre.size**0.5,
                2,
            )

        def error(roughness: float) -> float:
            """Of predictions for a quarter of the points from the rest."""
            held, rest = near[::4], np.delete(near, np.s_[::4])
            guess = spline(rest, roughness)(whitened[held])
            return _misfit(guess, -falls[held], design.variances[held])

        self._spline = spline(near, min(_ROUGHNESS, key=error))

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._root, (points - self.centre).T).T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._spline(self._whitened(points))

    def highest(self, starts: np.ndarray, held: int | None = None) -> np.ndarray:
        """From each of `starts` to the maximum, with any coordinate `held`, by Newton's method."""
        covariance = self.covariance
        if held is not None:
            covariance = covariance - np.outer(*[covariance[held]] * 2) / covariance[held, held]
        sizes, axes = np.linalg.eigh(covariance)
        basis = (axes * np.sqrt(sizes.clip(0))).T[held is not None :]
        if not (size := len(basis)):
            return starts
        # A quadratic through these offsets has the slope and the curvature.
        offsets = np.random.default_rng(0).normal(size=((size + 1) * (size + 2), size)) * 0.02
        pairs = (offsets[:, :, None] * offsets[:, None, :]).reshape(len(offsets), -1) / 2
        fitting = np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, pairs]))
        for _ in range(_NEWTON_STEPS):
            terms = self._log_density(starts[:, None] + offsets @ basis, 1, 0.1) @ fitting.T
            bends, ways = np.linalg.eigh(terms[:, size + 1 :].reshape(-1, size, size))
            along = np.einsum("pi,pij->pj", terms[:, 1 : size + 1], ways) / (np.abs(bends) + 0.3)
            moves = np.einsum("pij,pj->pi", ways, along.clip(-1, 1)) @ basis
            trials = starts[:, None] + np.array([[0], [0.1], [0.4], [1]]) * moves[:, None]
            starts = trials[np.arange(len(starts)), self._log_density(trials, 1, 0.1).argmax(1)]
        return starts

    def _log_density(self, points: np.ndarray, temperature: float, prior: float = 1) -> np.ndarray:
        """It falls away beyond the points that were tried, where the smoother knows nothing."""
        flat = points.reshape(-1, points.shape[-1])
        beyond = (self._tried.query(self._whitened(flat))[0] / self._reach - 1).clip(0)
        # Nothing is far above the highest estimate, so a peak there is the smoother's own error.
        heights = 1 - np.abs(self(flat) - 1)
        heights = heights / temperature + prior * self.design.log_prior(flat) - 4 * beyond**2
        return heights.reshape(points.shape[:-1])

    def sample(self, rng: Any, count: int, temperature: float = 1) -> np.ndarray:
        """From the smoothed likelihood or a root of it: from the design's points, by Metropolis."""
        known = self.design.points
        points = known[
            rng.choice(len(known), count, p=softmax(self._log_density(known, temperature)))
        ]
        here = self._log_density(points, temperature)
        for propose in (independent, differential) * 6:
            trial, log_ratio = propose(rng, points)
            there = self._log_density(trial, temperature)
            accepted = np.log(rng.random(count)) + here < there + log_ratio
            points[accepted], here[accepted] = trial[accepted], there[accepted]
        return points


def refined(surface: Smoothed, noisy: Noisy, rng: Any, widely: bool) -> Smoothed:
    """Run more filters where the smoothed likelihood is high, until it foretells their results."""
    batch = (32 if widely else 16) * (surface.centre.size + 1)
    for turn in range(_MOST_REFINEMENTS):
        points = surface.sample(rng, batch, _TEMPERATURE if widely else 1)
        values, variances = noisy(points)
        misfit = _misfit(surface(points), np.maximum(values - surface.top, -_DEEPEST), variances)
        if turn >= widely and misfit < _MISFIT:
            break
        surface = Smoothed(surface.design.joined(points, values, variances))
    return surface


def _misfit(guess: np.ndarray, found: np.ndarray, variances: np.ndarray) -> float:
    """The mean squared error near the top, in units of the filter's own and of what matters."""
    allowed = 2 * np.nan_to_num(variances).clip(max=4) + 0.2 + (np.maximum(guess, found) / 5) ** 2
    return float(np.mean(((guess - found) ** 2 / allowed).clip(max=10)))
