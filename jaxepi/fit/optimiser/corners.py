"""Maxima where the likelihood has a corner, as it has in the day of a lockdown.

The gradient does not vanish there. Gradient sampling (Burke, Lewis and Overton) takes the shortest
vector in the convex hull of the gradients nearby. It is a direction of ascent, or else it is 0, and
the point is stationary in Clarke's sense. Lengths are in standard errors.
"""

import numpy as np
from scipy.optimize import nnls

from jaxepi.fit.optimiser.likelihood import Evaluation, Objective

_FIRST_RADIUS, _LAST_RADIUS, _MOST_ITERATIONS = 1e-2, 1e-4, 40
_STATIONARY = 1e-2
"""A gradient this short promises a gain in log L of 5e-5."""
_JUMP = 0.05
"""Within the last radius, a fall in log L by more is a discontinuity, and no corner."""
_LENGTHS = np.array([1, 0.3, 0.03, 0.002])


def on_corners(
    objective: Objective, points: np.ndarray, here: Evaluation, free: np.ndarray
) -> tuple[np.ndarray, Evaluation, np.ndarray]:
    """From points where Fisher scoring has stalled: the maxima, log L, and which converged."""
    count, size = points.shape
    rng, radius = np.random.default_rng(0), np.full(count, _FIRST_RADIUS)
    converged = np.zeros(count, bool)
    for _ in range(_MOST_ITERATIONS):
        if not (now := np.flatnonzero(radius > _LAST_RADIUS / 2)).size:
            break
        roots = _whitening(here.information[now], free[now])
        normals = rng.normal(size=(size + 1, size))
        offsets = np.einsum("lij,kj->lki", roots, np.vstack([normals, -normals]) / size**0.5)
        around = objective(
            (points[now, None] + radius[now, None, None] * offsets).reshape(-1, size)
        )
        gradients = np.einsum("lki,lij->lkj", around.gradient.reshape(now.size, -1, size), roots)
        values = around.value.reshape(now.size, -1)
        usable = values > here.value[now, None] - _JUMP * radius[now, None] / _LAST_RADIUS
        own = np.einsum("li,lij->lj", here.gradient[now], roots)
        ascent = np.array(
            [
                _shortest(np.vstack([a, b[fine]]))
                for a, b, fine in zip(own, gradients, usable, strict=True)
            ]
        )
        stationary = np.linalg.norm(ascent, axis=1) < _STATIONARY
        moves = np.einsum("lij,lj->li", roots, ascent).clip(-2, 2)
        trials = points[now, None] + _LENGTHS[:, None] * moves[:, None]
        found = objective(trials.reshape(-1, size))
        best = np.arange(now.size) * _LENGTHS.size + found.value.reshape(now.size, -1).argmax(1)
        better = found.value[best] > here.value[now] + 1e-9
        for kept, new in zip((points, *here), (trials.reshape(-1, size), *found), strict=True):
            kept[now[better]] = new[best[better]]
        converged[now] = stationary
        radius[now[stationary | ~better]] /= 10
    return points, here, converged & (radius < _LAST_RADIUS / 2)


def _whitening(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Square roots of the covariances of the free coordinates, kept finite where none exists."""
    matrix = np.where(free[:, :, None] & free[:, None, :], information, 0)
    floor = 1e-2 + 1e-10 * np.einsum("lii->li", matrix)
    factor = np.linalg.cholesky(matrix + floor[:, None] * np.eye(free.shape[1]))
    return np.linalg.inv(factor).swapaxes(1, 2) * free[:, :, None]


def _shortest(vectors: np.ndarray) -> np.ndarray:
    """The point of their convex hull that is nearest to 0, by nonnegative least squares."""
    matrix = np.vstack([vectors.T, np.ones(len(vectors))])
    weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=100 * len(vectors))[0]
    return weights @ vectors / (weights.sum() or 1)
