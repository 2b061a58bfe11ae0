"""What the scatter around a fitted time course says against the fit."""

import numpy as np

from jaxepi.fit.optimiser.estimates import misfit
from jaxepi.fit.optimiser.evaluation import Prediction
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.time_series.noise import SMALLEST_MEAN
from jaxepi.fit.time_series.observations import Observations
from jaxepi.fit.time_series.prediction import Predictor
from jaxepi.options import option


def residual_notes(
    objective: Objective, best: Prediction, course: Observations, noise: str
) -> list[str]:
    """The gravest doubt, if there is one."""
    used = course.used
    best = best._replace(mean=best.mean[: used.sum()], variance=best.variance[: used.sum()])
    observed, (series, rows) = course.values[used], np.nonzero(used)
    impossible = (noise != "normal") & (best.mean <= SMALLEST_MEAN) & (observed > 0)
    if impossible.any():
        when = course.clock.labels(course.times[rows[impossible]])[0]
        return [
            f"The fitted model expects nobody at time {str(when).removesuffix('.0')[:10]}, where "
            "some were observed, so the fit and its log-likelihood cannot be trusted. Set or fit "
            f"the initial values, or give an earlier {option('start_time', ...)}."
        ]
    # Pearson's statistic is not χ² where a single case is already far more than is expected.
    variance = best.variance if noise == "normal" else np.maximum(best.variance, 0.5)
    residuals = np.asarray((observed - best.mean) / variance**0.5)
    pearson, freedom = float(residuals @ residuals), observed.size - len(objective.names)
    if objective.spread not in objective.names and misfit(pearson, freedom):
        other = "Fit noise_sd too" if noise == "normal" else "Try negative_binomial noise"
        return [
            f"The data vary {pearson / freedom:.3g} times as much around the fit as {noise} noise "
            f"allows, so the intervals are too narrow, or the model is wrong. {other}."
        ]
    # Residuals far below the noise are those of exact data, and only show its rounding.
    if pearson > 0.1 * observed.size:
        correlation = (residuals[1:] * residuals[:-1])[np.diff(series) == 0].sum() / pearson
        if misfit(observed.size * correlation**2, 1):
            return [
                f"Successive errors are not independent (correlation {correlation:.2f}), so the "
                "intervals cannot be trusted. The model may be wrong, the counts cumulative, or "
                "the search stuck on a lower maximum."
            ]
    return []


def turning_notes(predictor: Predictor, best: Prediction, course: Observations) -> list[str]:
    """A variable that both gains and loses, as S does with births, does not count new cases."""
    rows, notes = np.searchsorted(predictor.grid, course.times), []
    for observable, curve, seen in zip(
        course.observables, best.extras[0], course.values, strict=True
    ):
        moves = np.diff(curve[rows])
        turns = abs(moves.sum()) < 0.999 * np.abs(moves).sum()
        if observable.change and turns and not (seen < 0).any():
            notes.append(
                f"{observable.formula} both rises and falls in the fitted model, and each counts "
                f'towards "{observable.name}". For new cases, observe the change in a class that '
                "only counts them."
            )
    return notes
