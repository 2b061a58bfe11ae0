"""Maximum likelihood for a stochastic model: the top of the filter's smoothed surface."""

from collections.abc import Callable, Collection

import numpy as np
from scipy.special import logsumexp

from jaxepi.errors import InputError
from jaxepi.fit.filtering.design import Design, Smoothed, explore, refined
from jaxepi.fit.filtering.profiles import monte_carlo_profiles
from jaxepi.fit.optimiser.estimates import Estimate, Inference, bound_notes, profile_dataset
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.options import option

TOLERATED = 0.7
"""The variance of log L above which more particles pay better than more points."""
_HOPELESS = 4.0
"""With this variance, the mean of the estimates lies too far below log L to stand for it."""
_DRAWS, _REPEATS = 1024, 16


def likeliest_region(
    with_particles: Callable[[int], Objective],
    ladder: list[int],
    starts: list[tuple[np.ndarray, np.ndarray]],
    rng: np.random.Generator,
) -> tuple[Objective, Design]:
    """With the fewest particles on the `ladder` that keep the filter's noise tolerable."""
    anchor = starts[0][0]
    for particles in ladder:
        objective = with_particles(particles)
        objective.progress.stage(f"search, with {particles:,} particles")
        tolerated = TOLERATED if particles < ladder[-1] else np.inf
        design = explore(lambda x, o=objective: o.noisy(x, rng), starts, anchor, rng, tolerated)  # type: ignore[misc]
        if design.settled or not np.isfinite(design.values).any():
            break
        starts = [design.moments] if design.weights.any() else starts
    return objective, design


def smoothed_maximum(
    objective: Objective,
    design: Design,
    confidence: float,
    implied: Collection[str],
    rng: np.random.Generator,
) -> Inference:
    """The `implied` parameters need no profile."""

    def noisy(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return objective.noisy(points, rng)

    objective.progress.stage("smoothing")
    surface, names = (
        refined(Smoothed(design), noisy, rng, widely=True),
        [x for x in objective.names if x not in implied],
    )
    objective.progress.stage("profiles")
    found, surface = monte_carlo_profiles(
        noisy, surface, [*map(objective.names.index, names)], confidence, rng
    )
    profiles = dict(zip(names, found, strict=True))
    sample = refined(surface, noisy, rng, widely=False).sample(rng, _DRAWS)
    sample = sample[objective.allows(sample)]
    if not sample.size:
        raise InputError("The likeliest values lie outside the constraints of the model.")
    point = np.mean([profile.top for profile in found], axis=0)
    ends = np.quantile(sample, np.array([1 - confidence, 1 + confidence]) / 2, axis=0).T
    for name, profile in profiles.items():
        ends[objective.names.index(name)] = profile.ends
    point = np.fmin(np.fmax(point, ends[:, 0]), ends[:, 1])
    values, variances = objective.noisy(np.tile(point, (_REPEATS, 1)), rng)
    variance = float(np.median(np.where(np.isfinite(values), variances, np.inf)))
    converged = design.settled and variance < _HOPELESS and not np.isnan(ends).any()
    notes = (
        bound_notes(objective, np.isinf(ends), objective.is_spread)
        if converged
        else [
            "The filter's estimates are too noisy to locate the maximum, so there are no "
            "intervals. "
            "The model may be unable to follow the data: allow for more noise, or try "
            f"more {option('particles', ...)}, or better starts with {option('params', ...)}."
        ]
    )
    ends = ends if converged else ends * np.nan
    with np.errstate(over="ignore"):
        triples = zip(
            objective.names, objective.scales, np.column_stack([point, ends]), strict=True
        )
        estimates = {name: Estimate(*scale.value(x).tolist()) for name, scale, x in triples}
    datasets = {
        name: profile_dataset(
            objective,
            estimates[name],
            name,
            x.points,
            x.values,
            x.drop,
            confidence,
            (x.grid, x.curve),
        )
        for name, x in profiles.items()
    }
    return Inference(
        point,
        estimates,
        float(logsumexp(values) - np.log(_REPEATS)),
        converged,
        notes,
        confidence,
        sample=sample,
        profiles=datasets,
        log_likelihood_se=float(np.sqrt(variance / _REPEATS)),
    )
