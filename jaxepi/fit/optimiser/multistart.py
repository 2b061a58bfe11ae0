"""Maximise a likelihood from many starts.

Adam takes each start towards a local maximum. Fisher scoring, with Levenberg–Marquardt damping,
then converges to it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.errors import InputError
from jaxepi.fit.optimiser.corners import on_corners
from jaxepi.fit.optimiser.evaluation import LANES
from jaxepi.fit.optimiser.likelihood import Evaluation, Objective
from jaxepi.options import option

_FARTHEST = 32
"""In coordinates. A parameter that runs off to an end of its range stops about this far out."""
_ADAM_STEPS, _MOST_STEPS = 30, 300
_FINISHED, _CONVERGED = 1e-11, 1e-4
"""How much log L may be left to gain, by the quadratic model."""


class Maxima(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    information: np.ndarray
    converged: np.ndarray


def search(objective: Objective, starts: int, seed: int) -> Maxima:
    """The local maxima that the `starts` most promising of many scattered points lead to."""
    candidates = _candidates(objective, 12 * starts, seed)
    values = objective(candidates).value
    if not np.isfinite(values).any():
        raise InputError(
            f"{objective.model.name} cannot be computed at any of {len(candidates)} starting "
            "points. Check the values that are held, and give plausible starts with "
            f"{option('params', ...)}."
        )
    order = np.argsort(-values, kind="stable")[: min(starts, np.isfinite(values).sum())]
    # The user's own guess always gets its turn.
    order = order if 0 in order or np.isinf(values[0]) else np.append(order[:-1], 0)
    return fisher_scoring(objective, _adam(objective, candidates[order]), competing=True)


def _candidates(objective: Objective, count: int, seed: int) -> np.ndarray:
    """The centre, then Latin hypercubes near it and far around it."""
    rng, size = np.random.default_rng(seed), len(objective.names)

    def hypercube(low: float, high: float, rows: int) -> np.ndarray:
        cells = rng.permuted(np.tile(np.arange(rows), (size, 1)), axis=1).T
        return low + (high - low) * (cells + rng.random((rows, size))) / rows

    # Far reaches further down than up, because very high rates are slow to integrate.
    third = count // 3
    near, far = hypercube(-1.5, 1.5, third - 1), hypercube(-9, 3, third)
    # One parameter alone may be smaller still: a rate per pair, in a population of millions.
    tiny = hypercube(-2.5, 1, third)
    tiny[np.arange(third), np.arange(third) % size] = np.linspace(-20, -6, third)
    offsets = np.vstack([np.zeros(size), near, far, tiny])
    offsets[:, objective.is_spread] = 0
    return objective.centre + offsets


@cache
def _adam_parts() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    # The gradient shrinks by orders of magnitude on the way, so its size is soon forgotten.
    adam = optax.adam(optax.cosine_decay_schedule(0.3, _ADAM_STEPS, 0.1), b1=0.7, b2=0.8)
    return jax.jit(jax.vmap(adam.init)), jax.jit(jax.vmap(adam.update))


def _adam(objective: Objective, points: np.ndarray) -> np.ndarray:
    """The best point on each start's way."""
    init, update = _adam_parts()
    best, best_values = points.copy(), np.full(len(points), -np.inf)
    padded = (-(-len(points) // LANES) * LANES, points.shape[1])
    with jax.enable_x64(True):
        state = init(np.zeros(padded))
        for _ in range(_ADAM_STEPS):
            here = objective(points)
            better = here.value > best_values
            best[better], best_values[better] = points[better], here.value[better]
            moves, state = update(np.resize(-here.gradient.clip(-1e100, 1e100), padded), state)
            moved = points + np.asarray(moves)[: len(points)]
            points = np.where(np.isfinite(here.value)[:, None], moved, (points + best) / 2)
    return best


def fisher_scoring(
    objective: Objective,
    points: np.ndarray,
    free: np.ndarray | None = None,
    competing: bool = False,
) -> Maxima:
    """Damped Fisher scoring from each of `points`, moving only the coordinates that are `free`.

    Among `competing` starts, those that are far behind and hardly gaining are given up.
    """
    points = points.copy()
    free = np.ones(points.shape, bool) if free is None else free
    low, high = objective.reach(_FARTHEST)
    here, damping = objective(points), np.full(len(points), 1e-6)
    for count in range(_MOST_STEPS):
        left = _step(here, free, np.zeros(len(points)))[1]
        active = (left > _FINISHED) & (damping < 1e7)
        if competing and count >= 25:
            behind = here.value.max() - here.value
            active &= (behind < 10 + 20 * left) & ((count < 80) | (behind < 10))
        if not active.any():
            break
        move, promised = (x[active] for x in _step(here, free, damping))
        trial_points = np.where(
            free[active], np.clip(points[active] + move, low, high), points[active]
        )
        trial = objective(trial_points)
        gain = trial.value - here.value[active]
        factor = np.select(
            [gain > 0.6 * promised, gain > 0.25 * promised, gain > 0], [0.1, 1, 3], 20
        )
        damping[active] = np.maximum(damping[active] * factor, np.where(factor > 1, 1e-5, 1e-12))
        # Close to the top, a failed step means that rounding hides what is left.
        damping[np.flatnonzero(active)[(gain <= 0) & (promised < 1e-9)]] = 1e7
        improved = np.flatnonzero(active)[gain > 0]
        for kept, new in zip((points, *here), (trial_points, *trial), strict=True):
            kept[improved] = new[gain > 0]
    converged = _step(here, free, np.zeros(len(points)))[1] < _CONVERGED
    hopeful = here.value > (here.value.max() - 10 if competing else -np.inf)
    if (stalled := np.flatnonzero(hopeful & ~converged & (damping >= 1e7))).size:
        start = Evaluation(*(x[stalled] for x in here))
        points[stalled], found, converged[stalled] = on_corners(
            objective, points[stalled], start, free[stalled]
        )
        for kept, new in zip(here, found, strict=True):
            kept[stalled] = new
    return Maxima(points, here.value, here.information, converged & (here.value > -np.inf))


def _step(here: Evaluation, free: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The move, and the gain that it promises."""
    gradient = np.where(free, here.gradient, 0)
    curvature = np.where(free[:, :, None] & free[:, None, :], here.information, 0)
    diagonal = np.einsum("lii->li", curvature)
    # |gradient| is the curvature that a logarithmic coordinate adds. It keeps moves moderate, and
    # lets a search end where the maximum lies on an end of a range.
    diagonal += np.abs(gradient) + 1e-30
    scale = diagonal**-0.5
    balanced = curvature * scale[:, :, None] * scale[:, None, :]
    balanced += (damping + 1e-13)[:, None, None] * np.eye(gradient.shape[1])
    move = scale * np.linalg.solve(balanced, (gradient * scale)[..., None])[..., 0]
    move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / 2, 1)
    slope = (gradient * move).sum(axis=1)
    return move, slope - np.einsum("li,lij,lj->l", move, curvature, move) / 2
