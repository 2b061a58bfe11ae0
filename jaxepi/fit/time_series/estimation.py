"""Maximum likelihood for a deterministic model, from observations over time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from jaxepi.analyses.times import steps_to
from jaxepi.errors import InputError, check_choice, listed
from jaxepi.fit.data import Data, as_table, checked_model, name_list, single_params
from jaxepi.fit.optimiser.estimates import Maximum, maximise
from jaxepi.fit.optimiser.likelihood import Likelihood, Objective, Prediction
from jaxepi.fit.result import Fit, attributes, finished
from jaxepi.fit.time_series.noise import NOISES, Noise, spread_parameter
from jaxepi.fit.time_series.observations import Observations, read_observations
from jaxepi.fit.time_series.residuals import residual_notes
from jaxepi.models.base import Model, real
from jaxepi.models.parameters import Named, probability, values_of
from jaxepi.numerics.formulas import Formula

_REPORTING = probability(1.0, "fraction reported", "(]")
_CURVE_POINTS = 200


def series(
    data: Data,
    model: Model,
    *,
    time: str,
    fit: str | Sequence[str],
    observe: Mapping[str, str] | None = None,
    change: Mapping[str, str] | None = None,
    noise: str = "poisson",
    params: Mapping[str, float] | None = None,
    examined: str | float | None = None,
    percent: bool = False,
    start_time: Any = None,
    time_unit: float = 1,
    confidence: float = 0.95,
    starts: int = 16,
    seed: int = 0,
) -> Fit:
    """Estimate the parameters `fit` of a map or an ODE from a time course.

    `observe` pairs state variables, or formulas in them, with columns. `change` does the same for
    their rise or fall since the row before, such as new cases. The expected observation is that
    times the parameter `reporting`, and `noise` is "poisson", "binomial", "negative_binomial" or
    "normal". With `examined`, a column or a number, observations count those found among so many.

    The model starts at `start_time`, or else at the first row. `time_unit` is one unit of its time
    in the column's units, or in days. `params` holds the other parameters, and says where to
    centre the search for fitted ones.

    >>> import jaxepi as jx
    >>> decay = jx.Map(lambda s, p, t: {"x": p.k * s.x}, state={"x": 800}, params={"k": 0.9})
    >>> counts = {"day": [0, 1, 2, 3], "seen": [800, 400, 200, 100]}
    >>> found = series(counts, decay, time="day", observe={"x": "seen"}, fit="k")
    >>> [round(x, 3) for x in found.estimates["k"]]
    [0.5, 0.479, 0.521]
    """
    view = checked_model(model).deterministic()
    noise_model = NOISES[check_choice("--noise", noise, NOISES)]
    names, params = name_list(fit), single_params(params)
    observe, change = _pairs("observe", observe), _pairs("change", change)
    if not observe and not change:
        raise InputError(f"Say what was observed, as in --observe {view.state[-1]}=COLUMN.")
    sizes = [examined] if isinstance(examined, str) else []
    table = as_table(data, [time, *observe.values(), *change.values(), *sizes])
    counts = noise != "normal"
    observations = read_observations(
        table, view, time, observe, change, examined, start_time, time_unit, percent, counts
    )
    used = ~np.isnan(observations.values)

    extra = {"reporting": _REPORTING}
    if noise_model.spread:
        extra[noise_model.spread] = spread_parameter(noise_model.spread, observations.values[used])
        names += (
            []
            if noise_model.spread in params or noise_model.spread in names
            else [noise_model.spread]
        )
    for name in extra.keys() & view.parameters.keys():
        raise InputError(f'A fit has its own parameter "{name}". Rename that of {view.name}.')
    if used.sum() < len(names):
        raise InputError(
            f"There are {used.sum()} observations, too few to estimate {listed(names)}."
        )
    population = _population(view, observations, noise, {*params, *names})
    grid = _time_grid(view, observations.times)
    likelihood = Likelihood(
        view,
        _predictor(view, observations, noise_model, population, grid),
        (observations.observables, noise, population, observations.times.tobytes(), used.tobytes()),
        (observations.values[used], observations.examined),
        extra,
    )
    objective = Objective(model, likelihood, names, params, noise_model.spread)
    maximum = maximise(objective, int(used.sum()), confidence, starts, seed)
    return _result(objective, maximum, observations, noise, grid, confidence)


def _pairs(key: str, given: Any) -> dict[str, str]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(x, str) for x in (*given, *given.values())
    ):
        raise InputError(f'{key} must pair variables with names of columns, as in {{"y": "ill"}}.')
    return dict(given)


def _population(view: Model, observations: Observations, noise: str, known: set[str]) -> str | None:
    """What an observation is counted among: "examined", "N", the "total", or nothing."""
    highest = np.nanmax(np.abs(observations.values))
    fractions = highest <= 1 and bool(np.any(np.nan_to_num(observations.values) % 1))
    if noise != "normal" and fractions:
        raise InputError(
            f"The observations look like proportions, but {noise} noise is for counts. Give the "
            "counts, with --examined if they come from samples, or use --noise normal."
        )
    if observations.examined is not None:
        return "examined"
    if view.units == "proportion":
        # Noise may take a proportion a little above 1.
        if noise == "normal" and highest < 2:
            return None
        if "N" in view.parameters and "N" in known:
            return "N"
        how = "--set N=..., or with " if "N" in view.parameters else ""
        raise InputError(
            f"{view.name} works in proportions, and the observations are counts. Say among how "
            f"many people, with {how}--examined (a column or a number). For percentages, use "
            "--percent with --noise normal."
        )
    if noise == "binomial" and view.units != "individuals":
        raise InputError("Binomial noise needs --examined: a column, or one number for all rows.")
    return "total" if noise == "binomial" else None


def _time_grid(view: Model, times: np.ndarray) -> np.ndarray:
    """The observed times, with enough between them to draw a curve."""
    between = np.linspace(0, times[-1], _CURVE_POINTS if times.size < _CURVE_POINTS / 4 else 1)
    if view.time_step is not None:
        between = np.round(between / view.time_step) * view.time_step
    return np.union1d(times, between)


def _predictor(
    view: Model,
    observations: Observations,
    noise_model: Noise,
    population: str | None,
    grid: np.ndarray,
) -> Callable[[Named, int, Any], Prediction]:
    stops = grid if view.time_step is None else steps_to(view, tuple(grid))
    rows = np.searchsorted(grid, observations.times)
    before = np.append(0, rows[:-1])
    used = np.nonzero(~np.isnan(observations.values))

    def predict(p: Named, size: int, data: Any) -> Prediction:
        observed, examined = data
        path = view.path(p, size, stops)
        total = sum(path.states.values()) + real(0)
        known = {**values_of(p), **path.states}
        curves = p.reporting * jnp.stack(
            [Formula(o.formula)(known, jnp) for o in observations.observables]
        )
        curves *= p.N if population == "N" else 1
        means = []
        for observable, curve in zip(observations.observables, curves, strict=True):
            step = curve[rows] - curve[before]
            step = step if observable.signed else jnp.abs(step)
            means.append(step if observable.change else curve[rows])
        mean, trials = jnp.stack(means), total[rows]
        if population == "examined":
            share = 1 / trials if view.units == "individuals" else real(1)
            mean, curves = (
                mean * share * examined,
                curves / (total if view.units == "individuals" else 1),
            )
            trials = real(examined)
        elif population == "N":
            trials = jnp.full(rows.size, p.N)
        spread: Array = p[noise_model.spread] if noise_model.spread else real(0)
        log_chances, variance = noise_model.log_density(
            observed, mean[used], trials[used[1]], spread
        )
        return Prediction(
            mean[used], variance, log_chances.sum(), path.status, (mean, trials, curves)
        )

    return predict


def _result(
    objective: Objective,
    maximum: Maximum,
    observations: Observations,
    noise: str,
    grid: np.ndarray,
    confidence: float,
) -> Fit:
    noise_model, best = NOISES[noise], objective.prediction(maximum.point)
    expected, trials, curves = best.extras
    is_change = np.array([observable.change for observable in observations.observables])
    expected = np.where(is_change[:, None] & (observations.times == 0), np.nan, expected)
    spread = (objective.held | objective.values(maximum.point)).get(noise_model.spread or "", 0)
    chances = np.array([1 - confidence, 1 + confidence])[:, None, None] / 2
    low, high = noise_model.quantile(chances, expected, trials, spread)

    columns = [observable.column for observable in observations.observables]
    table = pd.DataFrame(
        {
            "time": np.tile(observations.labels(observations.times), len(columns)),
            "series": np.repeat(columns, observations.times.size),
            "observed": observations.values.ravel(),
            "expected": expected.ravel(),
            "expected_low": low.ravel(),
            "expected_high": high.ravel(),
        }
    )
    among = 1 if observations.examined is None else observations.examined
    names = [c if observations.examined is None else f"{c} / examined" for c in columns]
    shown = {"observed": observations.values, "expected": expected, "low": low, "high": high}
    picture = xr.Dataset(
        {name: (("series", "time"), values / among) for name, values in shown.items()}
        | {"curve": (("series", "curve_time"), np.where(is_change[:, None], np.nan, curves))},
        {
            "series": names,
            "time": observations.labels(observations.times),
            "curve_time": observations.labels(grid),
        },
        attributes(objective, maximum, "series", confidence) | {"noise": noise.replace("_", " ")},
    )
    picture["time"].attrs["long_name"] = observations.column
    notes = observations.notes + residual_notes(objective, best, observations, noise)
    return finished(objective, maximum, confidence, notes, table, picture)
