"""A fitted time course with its bands and its forecast, as a table and as a picture's data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.errors import InputError, listed
from jaxepi.fit.observation.noise import NOISES
from jaxepi.fit.observation.streams import ObservationModel
from jaxepi.fit.optimiser.estimates import Inference
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.optimiser.uncertainty import curvature, draw
from jaxepi.fit.time_series.observations import Observations
from jaxepi.fit.time_series.prediction import Predictor
from jaxepi.options import option
from jaxepi.status import Status

_DRAWS, _MOST_SAMPLES = 256, 2**22


def fitted_course(
    objective: Objective, outlook: Objective, maximum: Inference, course: Observations, seed: int
) -> tuple[xr.Dataset, list[str]]:
    """`outlook` is the `objective` over the times of `course`, which may run past the data."""
    predictor: Predictor = outlook.likelihood.predict
    best, observing = outlook.prediction(maximum.point), predictor.observing
    changes, future = observing.changes[:, None], course.times > course.last
    chances = np.array([1 - maximum.confidence, 1 + maximum.confidence]) / 2
    if best.status != Status.OK and outlook is not objective:
        raise InputError(
            f"The fitted model cannot be computed as far as {option('forecast', ...)}: "
            f"{Status(int(best.status)).name.lower().replace('_', ' ')}."
        )
    expected, trials = (x[:, : course.times.size] for x in best.extras[:2])
    values = objective.held | objective.values(maximum.point)
    scatter = np.stack(
        [
            NOISES[x.noise].quantile(chances[:, None], mean, among, values.get(x.spread or "", 0))
            for x, mean, among in zip(observing.streams, expected, trials, strict=True)
        ],
        axis=1,
    )
    points, (means, among, curves), notes = _drawn_curves(objective, outlook, maximum, seed)
    band = predicted = np.full((2, *expected.shape), np.nan)
    curve_band = np.full((2, *best.extras[2].shape), np.nan)
    if len(points):
        means, among = (x[..., : course.times.size] for x in (means, among))
        band, curve_band = (np.quantile(x, chances, axis=0) for x in (means, curves))
        values = objective.held | objective.columns(points)
        predicted = predictive_ends(observing, means, among, values, chances, seed)

    unknown = curvature(objective, maximum).undetermined
    beyond = future & unknown.any()
    if beyond.any():
        names = listed(np.array(objective.names)[unknown])
        notes.append(f"The forecast has no intervals, because the data do not determine {names}.")
    ends = {"expected": scatter, "fit": band, "predicted": predicted}
    fitted = course_dataset(
        course, expected, {k: np.where(beyond, np.nan, x) for k, x in ends.items()}
    )
    within = predictor.grid <= course.times[-1]
    curve_band[..., predictor.grid > course.times[~beyond][-1]] = np.nan
    smooth = zip(("curve", "curve_low", "curve_high"), (best.extras[2], *curve_band), strict=True)
    drawn = {
        k: (("series", "curve_time"), np.where(changes, np.nan, x)[:, within]) for k, x in smooth
    }
    fitted = fitted.drop_dims("curve_time").assign(drawn)
    return fitted.assign_coords(curve_time=course.clock.labels(predictor.grid[within])), notes


def course_dataset(
    course: Observations, expected: np.ndarray, ends: Mapping[str, np.ndarray]
) -> xr.Dataset:
    """`ends` has the low and the high end of each kind of interval. There is no smooth curve."""
    rows = {"observed": course.values, "expected": expected}
    for name, (low, high) in ends.items():
        rows |= {f"{name}_low": low, f"{name}_high": high}
    blank = np.array([[x.change] for x in course.observables]) & (course.times == 0)
    blank |= course.examined is not None and np.isnan(course.examined)
    times = course.clock.labels(course.times)
    variables: dict[str, Any] = {
        name: (("series", "time"), np.where(blank, np.nan, x)) for name, x in rows.items()
    }
    coords = {
        "series": [observable.name for observable in course.observables],
        "time": ("time", times, {"long_name": course.clock.calendar.column}),
        "curve_time": times[:1],
        "forecast": ("time", course.times > course.last),
    }
    variables["curve"] = ("series", "curve_time"), np.full((len(expected), 1), np.nan)
    return xr.Dataset(variables, coords)


def _drawn_curves(
    objective: Objective, outlook: Objective, maximum: Inference, seed: int
) -> tuple[np.ndarray, tuple[np.ndarray, ...], list[str]]:
    """The draws at which the model can be computed, and its means, trials and curves there."""
    nothing = np.zeros(0)
    if not maximum.converged:
        return nothing, (nothing,) * 3, []
    try:
        points = draw(objective, maximum, _DRAWS, seed)
    except InputError as error:
        return nothing, (nothing,) * 3, [f"{error} So the fit has no band."]
    status, extras = outlook.predictions(points, "status", "extras")
    fine = (status == Status.OK) & np.isfinite(extras[2]).all(axis=(1, 2))
    note = (
        f"The model fails at {(~fine).sum()} of the {fine.size} parameter sets drawn for the "
        "band, which may therefore be too narrow."
    )
    return points[fine], tuple(x[fine] for x in extras), [note] * bool(fine.mean() < 0.99)


def predictive_ends(
    observing: ObservationModel,
    means: np.ndarray,
    trials: np.ndarray,
    values: Mapping[str, Any],
    chances: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Quantiles of observations that are simulated, many times over, at each draw of the `means`.

    `values` has the parameters of the noise, as numbers or for each draw.
    """
    rng, ends = np.random.default_rng(seed), np.full((2, *means.shape[1:]), np.nan)
    repeats = int(np.clip(_MOST_SAMPLES // means.size, 1, 32))
    for at, stream in enumerate(observing.streams):
        known = np.isfinite(means[:, at] + trials[:, at]).all(axis=0)
        spread = np.broadcast_to(values.get(stream.spread or "", 0.0), len(means))[:, None]
        given = (means[:, at, known], trials[:, at, known], spread)
        samples = NOISES[stream.noise].sample(rng, *(np.tile(x, (repeats, 1)) for x in given))
        ends[:, at, known] = np.quantile(samples, chances, axis=0, method="inverted_cdf")
    return ends


def course_table(fitted: xr.Dataset) -> pd.DataFrame:
    names = [name for name in fitted.data_vars if "time" in fitted[name].dims]
    series, times = fitted["series"].values, fitted["time"].values
    columns = {"time": np.tile(times, series.size), "series": np.repeat(series, times.size)}
    columns |= {str(name): fitted[name].values.ravel() for name in names}
    if fitted["forecast"].any():
        columns["forecast"] = np.tile(fitted["forecast"].values, series.size)
    return pd.DataFrame(columns)


def course_picture(fitted: xr.Dataset, course: Observations) -> xr.Dataset:
    """Counts in samples of different sizes are drawn as shares."""
    picture = fitted.rename(expected_low="low", expected_high="high")
    if course.examined is None:
        return picture
    shares = {
        k: x.copy(data=x.values / course.examined) for k, x in picture.items() if "time" in x.dims
    }
    names = [f"{name} / examined" for name in picture["series"].values]
    return picture.assign(shares).assign_coords(series=names)
