"""Profile-likelihood intervals: how far each parameter can go while the others make up for it."""

from typing import NamedTuple

import numpy as np

from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.optimiser.multistart import Maxima, fisher_scoring

_REACH = 12
"""In coordinates: an interval that spans a further factor of e¹² is taken to have no end."""
_MOST_ROUNDS, _TOLERANCE = 60, 1e-6


class Profile(NamedTuple):
    """`ends` and `crossed` are shaped (parameters, 2). An infinite end is the range's own."""

    ends: np.ndarray
    crossed: np.ndarray
    """False where the profile jumps past the limit, as when the model fails there."""
    better: np.ndarray | None
    """A point met on the way that is higher than the supposed maximum."""


def profile(objective: Objective, top: Maxima, drops: np.ndarray) -> Profile:
    """Where the profile log-likelihood is `drops` below `top`, on both sides of each parameter.

    The square root of the fall is nearly straight in the coordinate, so secant steps find each
    end in a few rounds. All the ends are sought side by side.
    """
    best, height = top.points[0], top.values[0]
    which, sign = np.repeat(np.arange(best.size), 2), np.tile([-1.0, 1.0], best.size)
    drop, (low, high) = drops[which], objective.reach(_REACH)
    limits = np.where(
        sign < 0,
        np.minimum(low, best - _REACH / 2)[which],
        np.maximum(high, best + _REACH / 2)[which],
    )
    most = np.abs(limits - best[which])

    covariance = bounded_inverse(top.information[0])
    deviation = np.sqrt(np.diag(covariance))[which]
    # How the others move as one does, by the quadratic model at first and by experience later.
    direction = np.clip(covariance[which] / deviation[:, None] ** 2, -3, 3) * sign[:, None]
    distance = np.minimum(np.sqrt(2 * drop) * deviation, 1)
    inside, at_inside = np.zeros(which.size), np.full(which.size, -1.0)
    outside, at_outside = np.full(which.size, np.inf), np.full(which.size, np.inf)
    anchor = np.tile(best, (which.size, 1))
    ordinary = np.where(np.diag(top.information[0]) > 0.1, [best - 4, best + 4], objective.reach(4))
    done, crossed = np.zeros(which.size, bool), np.ones(which.size, bool)

    for round_number in range(_MOST_ROUNDS):
        now = np.flatnonzero(~done)
        guess = anchor[now] + direction[now] * (distance - inside)[now, None]
        place = (best[which] + sign * distance)[now]
        cautious = np.clip(anchor[now], *ordinary)
        points, values = best_others(objective, guess, cautious, which[now], place)
        if values.max() > height + 1e-3:
            return Profile(
                np.zeros((best.size, 2)), crossed.reshape(-1, 2), points[values.argmax()]
            )
        excess = np.sqrt(np.maximum(height - values, 0) / drop[now]) - 1

        within, beyond = now[excess < 0], now[excess >= 0]
        travelled = np.maximum(distance - inside, 1e-12)[within, None]
        direction[within] = np.clip((points[excess < 0] - anchor[within]) / travelled, -3, 3)
        anchor[within] = points[excess < 0]
        inside[within], at_inside[within] = distance[within], excess[excess < 0]
        outside[beyond], at_outside[beyond] = distance[beyond], excess[excess >= 0]

        endless = (inside >= most)[now]
        narrow = (outside - inside <= 1e-7 * inside + 1e-14)[now]
        done[now] = (np.abs(excess) < _TOLERANCE) | endless | narrow
        crossed[now] = (np.abs(excess) < 1e-2) | endless
        distance[now[endless]] = np.inf
        if done.all():
            break
        proposal = _next_distance(inside, at_inside, outside, at_outside, round_number)
        distance = np.where(done, distance, np.minimum(proposal, most))
    return Profile((best[which] + sign * distance).reshape(-1, 2), crossed.reshape(-1, 2), None)


def bounded_inverse(information: np.ndarray) -> np.ndarray:
    """The inverse, kept finite where the data say nothing."""
    floor = 1e-4 + 1e-12 * np.diag(information)
    return np.linalg.inv(information + np.diag(floor))


def best_others(
    objective: Objective,
    guess: np.ndarray,
    cautious: np.ndarray,
    which: np.ndarray,
    place: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The highest points with the coordinates `which` held at `place`.

    The `cautious` start has no guesswork, and is pulled in from the ends of the ranges, where the
    gradient vanishes and would hold a parameter that ought to come back.
    """
    starts = np.vstack([guess, cautious])
    free = np.arange(guess.shape[1]) != np.tile(which, 2)[:, None]
    starts[~free] = np.tile(place, 2)
    maxima = fisher_scoring(objective, starts, free)
    chosen = np.arange(len(guess)) + len(guess) * maxima.values.reshape(2, -1).argmax(axis=0)
    return maxima.points[chosen], maxima.values[chosen]


def _next_distance(
    inside: np.ndarray,
    at_inside: np.ndarray,
    outside: np.ndarray,
    at_outside: np.ndarray,
    round_number: int,
) -> np.ndarray:
    """Outward until the limit is passed, then secant steps, with halvings if those are slow."""
    with np.errstate(all="ignore"):
        outward = np.minimum(
            1.001 * inside / (at_inside + 1), np.minimum(30 * inside, 2 * inside + 1)
        )
        outward = np.maximum(outward, inside * (1.5 if round_number >= 3 else 1))
        share = at_inside / (at_inside - at_outside)
        halve = np.isinf(at_outside) | (round_number >= 5 and round_number % 2 == 1)
        between = inside + np.where(halve, 0.5, share) * (outside - inside)
    return np.where(np.isinf(outside), outward, between)
