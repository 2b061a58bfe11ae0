"""The maximum of a likelihood, its intervals, and the checks that they go through."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from jaxepi.axes import whole_number
from jaxepi.errors import listed
from jaxepi.fit.data import checked_confidence
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.optimiser.multistart import Summits, climb, search
from jaxepi.fit.optimiser.profiles import Profile, profile
from jaxepi.models.parameters import Parameter
from jaxepi.options import option

_MOST_RESTARTS = 4


class Estimate(NamedTuple):
    """The best value, and the ends of its profile-likelihood interval."""

    value: float
    low: float
    high: float


class Maximum(NamedTuple):
    point: np.ndarray
    estimates: dict[str, Estimate]
    log_likelihood: float
    converged: bool
    notes: list[str]
    information: np.ndarray
    observations: int
    confidence: float


def maximise(
    objective: Objective, observations: int, confidence: float, starts: int, seed: int
) -> Maximum:
    """The maximum of the likelihood, an interval for each parameter, and what is amiss."""
    starts, seed = whole_number("starts", starts, 1, 4096), whole_number("seed", seed)
    drop = _drop(objective, observations, checked_confidence(confidence))
    summits = search(objective, starts, seed)
    top = Summits(*(x[[_highest(summits, objective.centre)]] for x in summits))
    for _ in range(_MOST_RESTARTS):
        profiled = profile(objective, top, drop)
        if profiled.better is None:
            break
        top = climb(objective, profiled.better[None])
    converged = bool(top.converged[0]) and profiled.better is None
    ends = profiled.ends if profiled.better is None else np.full(profiled.ends.shape, np.nan)

    estimates = {}
    with np.errstate(over="ignore"):
        for name, scale, u, pair in zip(
            objective.names, objective.scales, top.points[0], ends, strict=True
        ):
            estimate = Estimate(*scale.value(np.array([u, *pair])).tolist())
            estimates[name] = _on_its_end(estimate, objective.parameters[name])
    notes = [] if converged else [_not_converged()]
    notes += _levelled(objective)
    if profiled.better is None:
        notes += _doubts(objective, top, profiled) + _rival(objective, summits, top, profiled, drop)
    return Maximum(
        top.points[0],
        estimates,
        float(top.values[0]),
        converged,
        notes,
        top.information[0],
        observations,
        confidence,
    )


def _not_converged() -> str:
    return (
        "The fit did not converge, so neither the estimates nor their intervals can be trusted. "
        f"Give better starting values with {option('params', ...)}, try more "
        f"{option('starts', ...)}, or fit fewer parameters."
    )


def _levelled(objective: Objective) -> list[str]:
    """An array that is fitted whole loses any differences between its groups."""
    view = objective.likelihood.subject
    return [
        f"{name} was fitted as one number for all groups, in place of its differing values. To "
        f"keep those, fit a factor that multiplies {name}, or name its elements, as in "
        f"{view.groups.element_name(view.spelt_out(name), [0] * np.ndim(objective.held[name]))}."
        for name in objective.names
        if np.ptp(objective.held[name]) > 0
        and not any(other.startswith(f"{name}[") for other in objective.given)
    ]


def _on_its_end(estimate: Estimate, parameter: Parameter) -> Estimate:
    """A search only approaches a maximum that lies on an end of the range: 1e-12 is then 0."""
    value, low, high = estimate
    for end in {low, high} & {parameter.low, parameter.high}:
        if parameter.allows(end) and abs(value - end) < 1e-7 * (high - low) < math.inf:
            return Estimate(end, low, high)
    return estimate


def _highest(summits: Summits, centre: np.ndarray) -> int:
    """Of summits that are equally high, as along a ridge, the converged one nearest `centre`."""
    tied = summits.converged & (summits.values >= summits.values.max() - 1e-8)
    distances = np.where(tied, np.abs(summits.points - centre).sum(axis=1), np.inf)
    return int(distances.argmin() if tied.any() else summits.values.argmax())


def _drop(objective: Objective, observations: int, confidence: float) -> float:
    """χ²/2, or where the scatter is estimated too, the wider limit that Student's t gives."""
    if objective.spread not in objective.names:
        return float(ndtri((1 + confidence) / 2) ** 2 / 2)
    freedom = observations - len(objective.names) + 1
    return observations / 2 * math.log1p(stdtrit(freedom, (1 + confidence) / 2) ** 2 / freedom)


def _doubts(objective: Objective, top: Summits, profiled: Profile) -> list[str]:
    """Which parameters the data do not pin down."""
    names, information = np.array(objective.names), top.information[0]
    endless = np.isinf(profiled.ends)
    informed = np.diag(information) > 1e-8
    scale = np.diag(information)[informed] ** -0.5
    sizes, directions = np.linalg.eigh(
        information[np.ix_(informed, informed)] * np.outer(scale, scale)
    )
    notes, explained = [], names == objective.spread
    for size, direction in zip(sizes, directions.T, strict=True):
        tangled = np.flatnonzero(informed)[np.abs(direction) > 0.1]
        if size < 1e-8 or (size < 1e-2 and endless[tangled].any()):
            explained[tangled] = True
            notes.append(
                f"The data cannot tell {listed(names[tangled])} apart: a change in one is made up "
                f"for by the rest. Hold one at a known value with {option('params', ...)}, and "
                "fit the others."
            )
    for index in np.flatnonzero(~explained):
        scale, (below, above) = objective.scales[index], endless[index]
        if below and above:
            notes.append(f"The data say nothing about {names[index]}: any value fits as well.")
        elif (below and math.isinf(scale.low)) or (above and math.isinf(scale.high)):
            side = "an upper" if below else "a lower"
            notes.append(f"The data give only {side} bound on {names[index]}.")
    if (cut := ~profiled.crossed.all(axis=1)).any():
        notes.append(
            f"The interval of {listed(names[cut])} ends where the model fails or the likelihood "
            "jumps, so it may be too narrow."
        )
    return notes


def _rival(
    objective: Objective, summits: Summits, top: Summits, profiled: Profile, drop: float
) -> list[str]:
    """Another maximum that fits about as well, and that the intervals leave out."""
    outside = (summits.points < profiled.ends[:, 0]) | (summits.points > profiled.ends[:, 1])
    rivals = np.flatnonzero(outside.any(axis=1) & (summits.values > top.values[0] - drop / 1.01))
    if not rivals.size:
        return []
    rival = rivals[summits.values[rivals].argmax()]
    values = ", ".join(f"{k} = {x:.4g}" for k, x in objective.values(summits.points[rival]).items())
    return [f"Values outside the intervals fit about as well: {values}."]


def misfit(statistic: float, freedom: int) -> bool:
    """Whether a χ² statistic is too large to be chance."""
    return freedom > 0 and bool(chdtrc(freedom, statistic) < 1e-3)
