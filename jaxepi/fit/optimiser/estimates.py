"""The maximum of a likelihood, its intervals, and the checks that they go through."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from jaxepi.axes import whole_number
from jaxepi.errors import listed
from jaxepi.fit.data import checked_confidence
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.optimiser.multistart import Maxima, fisher_scoring, search
from jaxepi.fit.optimiser.profiles import Profile, best_others, bounded_inverse, profile
from jaxepi.fit.optimiser.small_samples import scatter_at
from jaxepi.models.parameters import Parameter
from jaxepi.options import option

_MOST_RESTARTS = 4


class Estimate(NamedTuple):
    """The best value and its profile-likelihood interval, or the median and credible interval."""

    value: float
    low: float
    high: float


class Inference(NamedTuple):
    """What any method of fitting finds. `point` is the likeliest, in the objective's coordinates.

    Its uncertainty is Fisher's `information` with the `scatter`, or else a `sample` of coordinates.
    """

    point: np.ndarray
    estimates: dict[str, Estimate]
    log_likelihood: float
    converged: bool
    notes: list[str]
    confidence: float
    information: Any = None
    scatter: Any = None
    sample: np.ndarray | None = None
    profiles: Mapping[str, xr.Dataset] = {}
    states: xr.Dataset | None = None
    posterior: xr.Dataset | None = None
    log_evidence: float | None = None
    log_likelihood_se: float = 0.0


def maximise(objective: Objective, confidence: float, starts: int, seed: int) -> Inference:
    """The maximum of the likelihood, an interval for each parameter, and what is amiss."""
    starts, seed = whole_number("starts", starts, 1, 4096), whole_number("seed", seed)
    confidence = checked_confidence(confidence)
    maxima = search(objective, starts, seed)
    top = Maxima(*(x[[_highest(maxima, objective.centre)]] for x in maxima))
    for _ in range(_MOST_RESTARTS):
        scatter = scatter_at(objective, top.points[0], top.information[0])
        drops = scatter.drops(confidence)
        profiled = profile(objective, top, drops)
        if profiled.better is None:
            break
        top = fisher_scoring(objective, profiled.better[None])
    converged = bool(top.converged[0]) and profiled.better is None
    ends = profiled.ends if profiled.better is None else np.full(profiled.ends.shape, np.nan)

    estimates = {}
    with np.errstate(over="ignore"):
        for name, scale, u, pair in zip(
            objective.names, objective.scales, top.points[0], ends, strict=True
        ):
            estimate = Estimate(*scale.value(np.array([u, *pair])).tolist())
            estimates[name] = _snapped_to_bound(estimate, objective.parameters[name])
    notes = [] if converged else [_not_converged()]
    notes += _arrays_made_uniform(objective)
    if profiled.better is None:
        notes += _identifiability_notes(objective, top, profiled) + _other_mode(
            objective, maxima, top, profiled, drops.min()
        )
    return Inference(
        top.points[0],
        estimates,
        float(top.values[0]),
        converged,
        notes,
        confidence,
        top.information[0],
        scatter,
    )


def profile_of(objective: Objective, found: Inference, name: str) -> xr.Dataset:
    """A profile by Fisher scoring, half as far again as the interval on each side."""
    at = objective.names.index(name)
    ends = objective.scales[at].coordinate(np.array(found.estimates[name][1:])) - found.point[at]
    below, above = 1.5 * np.where(np.isfinite(ends), ends, [-4, 4])
    offsets = np.append(np.linspace(below, 0, 20, endpoint=False), np.linspace(0, above, 21))
    covariance = bounded_inverse(found.information)
    guess = found.point + np.outer(offsets, (covariance[at] / covariance[at, at]).clip(-3, 3))
    cautious, which = np.tile(found.point, (offsets.size, 1)), np.full(offsets.size, at)
    points, values = best_others(objective, guess, cautious, which, guess[:, at])
    drop = found.scatter.drops(found.confidence)[at]
    return profile_dataset(
        objective, found.estimates[name], name, points, values, drop, found.confidence
    )


def profile_dataset(
    objective: Objective,
    estimate: Estimate,
    name: str,
    points: np.ndarray,
    values: np.ndarray,
    drop: float,
    confidence: float,
    curve: tuple[np.ndarray, np.ndarray] | None = None,
) -> xr.Dataset:
    """Over `name`: log L, the other parameters, and any smooth `curve` through noisy values."""
    at = objective.names.index(name)
    order = np.unique(points[:, at], return_index=True)[1]
    columns = objective.columns(points[order]) | {"log_likelihood": values[order]}
    if curve:
        columns["smoothed"] = np.interp(points[order, at], *curve, left=np.nan, right=np.nan)
    label = {"long_name": objective.parameters[name].label(name)}
    coords = {name: (name, columns.pop(name), label)}
    attrs = {"fit": "profile", "title": f"{objective.model.name}: profile likelihood"}
    numbers = {"confidence": confidence, "cutoff": (curve[1] if curve else values).max() - drop}
    return xr.Dataset(
        {k: (name, x) for k, x in columns.items()}, coords, attrs | numbers | estimate._asdict()
    )


def _not_converged() -> str:
    return (
        "The fit did not converge, so neither the estimates nor their intervals can be trusted. "
        f"Give better starting values with {option('params', ...)}, try more "
        f"{option('starts', ...)}, or fit fewer parameters."
    )


def _arrays_made_uniform(objective: Objective) -> list[str]:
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


def _snapped_to_bound(estimate: Estimate, parameter: Parameter) -> Estimate:
    """A search only approaches a maximum that lies on an end of the range: 1e-12 is then 0."""
    value, low, high = estimate
    for end in {low, high} & {parameter.low, parameter.high}:
        if parameter.allows(end) and abs(value - end) < 1e-7 * (high - low) < math.inf:
            return Estimate(end, low, high)
    return estimate


def _highest(maxima: Maxima, centre: np.ndarray) -> int:
    """Of maxima that are equally high, as along a ridge, the converged one nearest `centre`."""
    tied = maxima.converged & (maxima.values >= maxima.values.max() - 1e-8)
    distances = np.where(tied, np.abs(maxima.points - centre).sum(axis=1), np.inf)
    return int(distances.argmin() if tied.any() else maxima.values.argmax())


def _identifiability_notes(objective: Objective, top: Maxima, profiled: Profile) -> list[str]:
    """Which parameters the data do not pin down."""
    names, information = np.array(objective.names), top.information[0]
    endless = np.isinf(profiled.ends)
    informed = np.diag(information) > 1e-8
    scale = np.diag(information)[informed] ** -0.5
    sizes, directions = np.linalg.eigh(
        information[np.ix_(informed, informed)] * np.outer(scale, scale)
    )
    notes, explained = [], objective.is_spread.copy()
    for size, direction in zip(sizes, directions.T, strict=True):
        confounded = np.flatnonzero(informed)[np.abs(direction) > 0.1]
        if size < 1e-8 or (size < 1e-2 and endless[confounded].any()):
            explained[confounded] = True
            notes.append(
                f"The data cannot tell {listed(names[confounded])} apart: a change in one is made "
                "up "
                f"for by the rest. Hold one at a known value with {option('params', ...)}, and "
                "fit the others."
            )
    notes += bound_notes(objective, endless, explained)
    if (cut := ~profiled.crossed.all(axis=1)).any():
        notes.append(
            f"The interval of {listed(names[cut])} ends where the model fails or the likelihood "
            "jumps, so it may be too narrow."
        )
    return notes


def bound_notes(objective: Objective, endless: np.ndarray, explained: np.ndarray) -> list[str]:
    """On the intervals that are `endless` below or above, unless they are `explained` already."""
    names, notes = objective.names, []
    for index in np.flatnonzero(~explained):
        scale, (below, above) = objective.scales[index], endless[index]
        if below and above:
            notes.append(f"The data say nothing about {names[index]}: any value fits as well.")
        elif (below and math.isinf(scale.low)) or (above and math.isinf(scale.high)):
            side = "an upper" if below else "a lower"
            notes.append(f"The data give only {side} bound on {names[index]}.")
    return notes


def _other_mode(
    objective: Objective, maxima: Maxima, top: Maxima, profiled: Profile, drop: float
) -> list[str]:
    """Another maximum that fits about as well, and that the intervals leave out."""
    outside = (maxima.points < profiled.ends[:, 0]) | (maxima.points > profiled.ends[:, 1])
    rivals = np.flatnonzero(outside.any(axis=1) & (maxima.values > top.values[0] - drop / 1.01))
    if not rivals.size:
        return []
    rival = rivals[maxima.values[rivals].argmax()]
    values = ", ".join(f"{k} = {x:.4g}" for k, x in objective.values(maxima.points[rival]).items())
    return [f"Values outside the intervals fit about as well: {values}."]


def misfit(statistic: float, freedom: int) -> bool:
    """Whether a χ² statistic is too large to be chance."""
    return freedom > 0 and bool(chdtrc(freedom, statistic) < 1e-3)
