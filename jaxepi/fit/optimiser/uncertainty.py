"""The covariance of estimates, and parameter sets drawn from their uncertainty."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxepi.errors import InputError
from jaxepi.fit.optimiser.estimates import Inference
from jaxepi.fit.optimiser.evaluation import Prediction
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.optimiser.proposals import differential, independent

_SINGULAR = 1e-10
_PILOT, _AT_ONCE, _MOST_CORRECTIONS, _MOST_ROUNDS = 32, 512, 8, 200
_POPULATION, _FARTHEST = 256, 20
_PROPOSALS = (independent, independent, differential) * 2
_NONLINEAR = 0.05
"""In squared standard errors: a draw that misses its aim by more is moved."""


class Curvature(NamedTuple):
    """`root @ root.T` is the covariance of the coordinates, but for those `undetermined`."""

    root: np.ndarray
    undetermined: np.ndarray


def curvature(objective: Objective, maximum: Inference) -> Curvature:
    """The inverse of Fisher's information, on the directions in which there is any."""
    if maximum.sample is not None:
        return Curvature(np.zeros(0), np.zeros(len(objective.names), bool))
    diagonal = np.diag(maximum.information)
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    sizes, directions = np.linalg.eigh(maximum.information * np.outer(scale, scale))
    known = sizes > _SINGULAR
    root = scale[:, None] * directions[:, known] / np.sqrt(sizes[known])
    undetermined = (np.abs(directions[:, ~known]) > 1e-3).any(axis=1)
    return Curvature(root, undetermined & ~objective.is_spread)


def covariance(objective: Objective, maximum: Inference) -> np.ndarray:
    """In the parameters' own units. An undetermined one has an infinite variance."""
    if maximum.sample is not None:
        return np.atleast_2d(np.cov(list(objective.columns(maximum.sample).values())))
    root, undetermined = curvature(objective, maximum)
    root = _slopes(objective, maximum)[:, None] * root
    root *= np.sqrt(maximum.scatter.inflation)[:, None]
    matrix = root @ root.T
    matrix[undetermined], matrix[:, undetermined] = np.nan, np.nan
    matrix[undetermined, undetermined] = np.inf
    return matrix


def draw(objective: Objective, maximum: Inference, count: int, seed: int) -> np.ndarray:
    """Coordinates of `count` parameter sets, each within every range and constraint.

    Without a sample to take them from, they are normal about the estimate, or follow Student's t if
    the scatter was fitted too. If the model is not nearly linear over them, they are moved onto any
    curved ridge, and Metropolis steps then take them towards the likelihood itself.
    """
    from scipy.stats import qmc

    if maximum.sample is not None:
        return np.random.default_rng(seed).choice(
            maximum.sample, count, count > len(maximum.sample)
        )
    wanted, count = count, max(count, _POPULATION)
    root, scatter = curvature(objective, maximum).root, maximum.scatter
    size, spreads = root.shape[1], len(objective.spreads)
    sequence = qmc.Sobol(size + 2 * spreads or 1, rng=np.random.default_rng(seed))
    parts: list[tuple[np.ndarray, ...]] = []
    for _ in range(_MOST_ROUNDS):
        rows = sequence.num_generated or 1 << (count - 1).bit_length()
        chances = sequence.random(rows).clip(1e-12, 1 - 1e-12)
        widening = scatter.widening(chances[:, size : size + spreads])
        steps = scatter.steps(root, ndtri(chances[:, :size]), widening) * ~objective.is_spread
        points = _stepped(objective, maximum, steps)
        allowed = objective.allows(points)
        parts.append(
            tuple(x[allowed] for x in (points, steps, widening, chances[:, size + spreads :]))
        )
        if sum(len(part[0]) for part in parts) >= count or sequence.num_generated > 1000 * count:
            break
    points, steps, widening, chances = (np.concatenate(x)[:count] for x in zip(*parts, strict=True))
    if len(points) < count:
        raise InputError("The estimates are too uncertain for draws to stay within their ranges.")
    best = objective.prediction(maximum.point)
    misses = _gauss_newton(objective, best, points[:_PILOT], steps[:_PILOT])[2].clip(max=9)
    if nonlinear := misses.mean() > _NONLINEAR:
        for at in range(0, count, _AT_ONCE):
            part = slice(at, at + _AT_ONCE)
            points[part] = _along_the_ridge(objective, best, points[part], steps[part], maximum)
    for at, name in enumerate(objective.spreads):
        drawn = _spread(objective, maximum, at, widening[:, at], chances[:, at])
        points[:, objective.names.index(name)] = drawn
    if nonlinear and root.shape[1] == len(objective.names):
        points = _metropolis(objective, maximum, points, np.random.default_rng(seed))
    return points[:wanted]


def _metropolis(
    objective: Objective, maximum: Inference, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The prior is flat in the scale of the steps, and Jeffreys' for each parameter of scatter."""
    own = np.flatnonzero(_in_own_units(objective, maximum))

    def log_posterior(points: np.ndarray) -> np.ndarray:
        found = objective(points)
        information = np.einsum("lii->li", found.information)[:, objective.is_spread]
        with np.errstate(divide="ignore"):
            flat = sum(objective.scales[at].log_slope(points[:, at]) for at in own)
            return found.value + flat + np.log(information).sum(axis=1) / 2

    here, limits = log_posterior(points), objective.reach(_FARTHEST)
    for propose in _PROPOSALS:
        trial, log_ratio = propose(rng, points)
        inside = ((limits[0] <= trial) & (trial <= limits[1])).all(axis=1)
        there = log_posterior(np.where(inside[:, None], trial, points))
        accepted = inside & (np.log(rng.random(len(points))) + here < there + log_ratio)
        points[accepted], here[accepted] = trial[accepted], there[accepted]
    return points


def _slopes(objective: Objective, maximum: Inference) -> np.ndarray:
    return np.exp([s.log_slope(u) for s, u in zip(objective.scales, maximum.point, strict=True)])


def _in_own_units(objective: Objective, maximum: Inference) -> np.ndarray:
    """Steps are taken in a parameter's own units if its profile interval is more even in those."""
    chosen = []
    for name, scale, u in zip(objective.names, objective.scales, maximum.point, strict=True):
        value, low, high = maximum.estimates[name]
        with np.errstate(all="ignore"):
            below, above = scale.coordinate(np.array([low, high])) - u
            own, coordinate = np.abs(np.log([np.divide(high - value, value - low), -above / below]))
        chosen.append(own < coordinate or low <= scale.low > -np.inf or high >= scale.high < np.inf)
    return np.array(chosen) & ~objective.is_spread


def _stepped(objective: Objective, maximum: Inference, steps: np.ndarray) -> np.ndarray:
    points = maximum.point + steps
    for at in np.flatnonzero(_in_own_units(objective, maximum)):
        scale, u = objective.scales[at], maximum.point[at]
        points[:, at] = scale.coordinate(scale.value(u) + np.exp(scale.log_slope(u)) * steps[:, at])
    return points


def _gauss_newton(
    objective: Objective, best: Prediction, points: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Gauss–Newton move towards the expected observations that `steps` would give if the model
    were linear, how much of the squared miss it would remove, and that miss."""
    here = objective.predictions(points, "mean", "variance", "slopes", "log_likelihood")
    mean, variance, slopes, value = here
    with np.errstate(all="ignore"):
        scatter, usual = np.sqrt(variance), np.sqrt(best.variance)
        miss = steps @ best.slopes.T / usual - 2 * (mean - best.mean) / (scatter + usual)
        slopes = slopes / scatter[:, :, None]
        usable = np.isfinite(value + miss.sum(1) + slopes.sum((1, 2)))
    miss[~usable], slopes[~usable] = 0, 0
    moves = (np.linalg.pinv(slopes, rtol=1e-7) @ miss[:, :, None])[:, :, 0]
    removable = ((slopes @ moves[:, :, None]) ** 2).sum((1, 2))
    return moves, np.where(usable, removable, np.inf), np.where(usable, (miss**2).sum(1), np.inf)


def _along_the_ridge(
    objective: Objective,
    best: Prediction,
    points: np.ndarray,
    steps: np.ndarray,
    maximum: Inference,
) -> np.ndarray:
    """Where parameters trade off along a curve, a straight step leaves the values that fit.

    So each draw is moved until it is normal in what the model expects, and not in its parameters.
    """
    moves, removable, miss = _gauss_newton(objective, best, points, steps)
    lengths = np.ones(len(points))
    for _ in range(_MOST_CORRECTIONS):
        if not (now := np.flatnonzero(removable > _NONLINEAR)).size:
            break
        failed = np.isinf(miss[now])
        move = moves[now] / np.maximum(np.abs(moves[now]).max(1, keepdims=True), 1)
        move[failed] = (maximum.point - points[now][failed]) / 2
        trial = points[now] + lengths[now, None] * move
        found = _gauss_newton(objective, best, trial, steps[now])
        better = (found[2] < miss[now]) | (failed & objective.allows(trial))
        for kept, new in zip((points, moves, removable, miss), (trial, *found), strict=True):
            kept[now[better]] = new[better]
        lengths[now] = np.where(better, 1, lengths[now] / 3)
    return points


def _spread(
    objective: Objective, maximum: Inference, at: int, widening: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """A standard deviation has its exact distribution. For a dispersion k, 1/k follows the two
    sides of its profile interval, which stays right where the counts are nearly Poisson."""
    name = list(objective.spreads)[at]
    scale, (value, low, high) = (
        objective.scales[objective.names.index(name)],
        maximum.estimates[name],
    )
    if name.startswith("noise_sd"):
        values = value * widening
    else:
        z = ndtri(chances) / ndtri((1 + maximum.confidence) / 2)
        middle, ends = value**-0.5, np.nan_to_num([low, high], nan=value).clip(1e-6) ** -0.5
        roots = middle + np.abs(z) * (np.where(z > 0, *ends) - middle)
        values = maximum.scatter.freedom[at] / maximum.scatter.counts[at] / roots.clip(1e-3) ** 2
    return scale.coordinate(values.clip(scale.low * (1 + 1e-9), scale.high * (1 - 1e-9)))
