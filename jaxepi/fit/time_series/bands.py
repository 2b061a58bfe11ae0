"""A fitted time course with its bands and its forecast, as a table and as a picture's data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.errors import InputError, listed
from jaxepi.fit.optimiser.estimates import Maximum
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.optimiser.uncertainty import curvature, draw
from jaxepi.fit.time_series.noise import NOISES
from jaxepi.fit.time_series.observations import Observations
from jaxepi.fit.time_series.prediction import Predictor
from jaxepi.options import option
from jaxepi.status import Status

_DRAWS, _MOST_SAMPLES = 256, 2**22


def fitted_course(
    objective: Objective, outlook: Objective, maximum: Maximum, course: Observations, seed: int
) -> tuple[xr.Dataset, list[str]]:
    """`outlook` is the `objective` over the times of `course`, which may run past the data."""
    predictor: Predictor = outlook.likelihood.predict
    best, cells = outlook.prediction(maximum.point), predictor.cells(course)
    noise, shape = NOISES[predictor.noise], course.values.shape
    changes = np.array([observable.change for observable in course.observables])[:, None]
    chances = np.array([1 - maximum.confidence, 1 + maximum.confidence]) / 2
    future = course.times > course.last
    if best.status != Status.OK and outlook is not objective:
        raise InputError(
            f"The fitted model cannot be computed as far as {option('forecast', ...)}: "
            f"{Status(int(best.status)).name.lower().replace('_', ' ')}."
        )

    def spreads(points: np.ndarray) -> np.ndarray:
        values = objective.held | objective.columns(points)
        return np.broadcast_to(values.get(noise.spread or "", 0.0), len(points))[:, None]

    expected, trials = predictor.expected(best.extras[0], best.extras[1], cells)
    scatter = noise.quantile(chances[:, None], expected, trials, spreads(maximum.point[None]))
    points, (curves, totals), notes = _drawn_curves(objective, outlook, maximum, seed)
    band = predicted = np.full((2, expected.size), np.nan)
    curve_band = np.full((2, *best.extras[0].shape), np.nan)
    if len(points):
        pairs = (predictor.expected(*pair, cells) for pair in zip(curves, totals, strict=True))
        means, among = map(np.array, zip(*pairs, strict=True))
        band = np.quantile(means, chances, axis=0)
        curve_band = np.quantile(curves * predictor.share(totals), chances, axis=0)
        predicted = _predicted(predictor, means, among, spreads(points), chances, seed)

    no_interval = changes & (course.times == 0)
    unknown = curvature(objective, maximum).undetermined
    beyond = future & unknown.any()
    if beyond.any():
        names = listed(np.array(objective.names)[unknown])
        notes.append(f"The forecast has no intervals, because the data do not determine {names}.")
    rows = {"observed": course.values, "expected": expected}
    for name, ends in (("expected", scatter), ("fit", band), ("predicted", predicted)):
        ends = np.where(beyond, np.nan, ends.reshape(2, *shape))
        rows |= {f"{name}_low": ends[0], f"{name}_high": ends[1]}
    within = predictor.grid <= course.times[-1]
    curve_band[..., predictor.grid > course.times[~beyond][-1]] = np.nan
    smooth = (best.extras[0] * predictor.share(best.extras[1]), *curve_band)
    variables: dict[str, Any] = {
        name: (("series", "time"), np.where(no_interval, np.nan, values.reshape(shape)))
        for name, values in rows.items()
    } | {
        name: (("series", "curve_time"), np.where(changes, np.nan, values)[:, within])
        for name, values in zip(("curve", "curve_low", "curve_high"), smooth, strict=True)
    }
    coords = {
        "series": [observable.name for observable in course.observables],
        "time": (
            "time",
            course.clock.labels(course.times),
            {"long_name": course.clock.calendar.column},
        ),
        "curve_time": course.clock.labels(predictor.grid[within]),
        "forecast": ("time", future),
    }
    return xr.Dataset(variables, coords), notes


def _drawn_curves(
    objective: Objective, outlook: Objective, maximum: Maximum, seed: int
) -> tuple[np.ndarray, tuple[np.ndarray, ...], list[str]]:
    """The draws at which the model can be computed, and its curves and totals there."""
    nothing = np.zeros(0)
    if not maximum.converged:
        return nothing, (nothing, nothing), []
    try:
        points = draw(objective, maximum, _DRAWS, seed)
    except InputError as error:
        return nothing, (nothing, nothing), [f"{error} So the fit has no band."]
    status, (curves, totals) = outlook.predictions(points, "status", "extras")
    fine = (status == Status.OK) & np.isfinite(curves).all(axis=(1, 2))
    note = (
        f"The model fails at {(~fine).sum()} of the {fine.size} parameter sets drawn for the "
        "band, which may therefore be too narrow."
    )
    return points[fine], (curves[fine], totals[fine]), [note] * bool(fine.mean() < 0.99)


def _predicted(
    predictor: Predictor,
    means: np.ndarray,
    trials: np.ndarray,
    spreads: np.ndarray,
    chances: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Quantiles of observations that are simulated, many times over, at each draw."""
    known = np.isfinite(means + trials).all(axis=0)
    repeats = int(np.clip(_MOST_SAMPLES // means.size, 1, 32))
    tiled = (np.tile(x, (repeats, 1)) for x in (means[:, known], trials[:, known], spreads))
    samples = NOISES[predictor.noise].sample(np.random.default_rng(seed), *tiled)
    ends = np.full((2, known.size), np.nan)
    ends[:, known] = np.quantile(samples, chances, axis=0, method="inverted_cdf")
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
