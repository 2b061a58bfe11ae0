"""Fits of a chain binomial or a jump process by its own likelihood, through the particle filter."""

import dataclasses
import functools
from dataclasses import replace

import numpy as np
import xarray as xr

from jaxepi.errors import InputError
from jaxepi.fit.filtering.analysis import MAX_EVENTS, FilterLikelihood, simulated_view
from jaxepi.fit.filtering.maximum import TOLERATED, likeliest_region, smoothed_maximum
from jaxepi.fit.filtering.particle_filter import ParticleFilter, Schedule
from jaxepi.fit.optimiser.estimates import Inference
from jaxepi.fit.optimiser.evaluation import Prediction
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.fit.optimiser.multistart import search
from jaxepi.fit.posterior.priors import Priors
from jaxepi.fit.posterior.sampling import sample_posterior
from jaxepi.fit.result import Fit
from jaxepi.fit.states import state_quantiles
from jaxepi.fit.time_series.bands import course_dataset, predictive_ends
from jaxepi.fit.time_series.courses import Series
from jaxepi.fit.time_series.deterministic import DeterministicFits
from jaxepi.fit.time_series.prediction import time_grid
from jaxepi.models.base import Model
from jaxepi.options import option
from jaxepi.status import Status

_LADDER = [512, 2048, 8192]
_LADDER_OF_POSTERIORS = [128, *_LADDER]
_AT_ESTIMATE, _DRAWS, _KEPT = 16, 64, 64
"""Filters at the estimate and at draws around it, and the particles that each hands back."""
_PILOT = 32
_MILD = 30.0
"""The dispersion about which the search starts: the model's own chance explains much scatter."""


class StochasticFits(DeterministicFits):
    """The fit of the model's own ODE or map only says where to start."""

    def fit(self, one: Series) -> Fit:
        self._check_enough(one)
        how, rng = self.how, np.random.default_rng(self.how.seed)
        filter_of = functools.partial(self._filter, one)
        ladder = _LADDER_OF_POSTERIORS if how.priors else _LADDER
        ladder = [how.particles] if how.particles else ladder
        plain = filter_of(self.courses.view, ladder[0])
        if how.priors:
            Priors(plain, self.priors)  # A mistake in them should not wait for the search.
        starts = self._starts(one, plain)
        pilot = rng.multivariate_normal(starts[0][0], starts[0][1] / 9, _PILOT)

        def evaluate(view: Model, numbers: np.ndarray, max_events: float) -> Prediction:
            return filter_of(view, ladder[0], max_events).estimated(pilot[numbers], rng)

        view, notes = simulated_view(self.courses.view, one.course.times, _PILOT, evaluate)
        if how.priors:
            for particles in ladder:
                objective = filter_of(view, particles)
                values, variances = objective.noisy(pilot, rng)
                likeliest = np.argsort(-values)[: _PILOT // 4]
                if np.median(np.where(values > -np.inf, variances, np.inf)[likeliest]) < TOLERATED:
                    break
            why = functools.partial(_impossibility, objective, one)
            found = sample_posterior(
                objective, self.priors, how.confidence, how.samples, how.seed, why
            )
        else:
            objective, design = likeliest_region(
                functools.partial(filter_of, view), ladder, starts, rng
            )
            if not design.weights.any():
                raise InputError(
                    f"{self.model.name} cannot produce these data at any of the values tried. "
                    f"{_impossibility(objective, one, design.points[:_PILOT])}Check that row, the "
                    f"initial values and {option('noise', ...)}."
                )
            found = smoothed_maximum(objective, design, how.confidence, self.implied, rng)
        keeper = filter_of(view, objective.likelihood.predict.particles, ahead=True)
        fitted, states = _filtered(keeper, found, one, rng)
        return self._finished(objective, found._replace(states=states), one, fitted, notes)

    def _filter(
        self,
        one: Series,
        view: Model,
        particles: int,
        max_events: float = MAX_EVENTS,
        ahead: bool = False,
    ) -> Objective:
        grid = time_grid(self.courses.view, [x.outlook for x in self.all_series], curve=False)
        starts = {start.text for start in view.initial.values()}
        known = view.nameable_with(set(self.names) - self._own(one).keys())
        counts = tuple(
            x
            for x in self.names
            if view.spelt_out(x).partition("[")[0] in starts or (x in known and known[x].whole)
        )
        observing = replace(self.observing, view=view)
        predict = ParticleFilter(observing, particles, float(grid[-1]), _KEPT * ahead, counts)
        schedule = Schedule.of(self._cells(one, grid, ahead), grid, view.time_step, max_events)
        likelihood = FilterLikelihood(view, predict, predict.design, schedule, self._own(one))
        objective = self._objective(likelihood, one, self.names)
        for name in counts:
            objective.parameters[name] = dataclasses.replace(objective.parameters[name], whole=True)
        return objective

    def _own(self, one: Series) -> dict:
        return self.courses.parameters(self.observing, one, self.all_series)

    def _starts(self, one: Series, target: Objective) -> list[tuple[np.ndarray, np.ndarray]]:
        """Means and covariances: around a fit in which overdispersion stands for the model's own
        chance, and around the user's guess."""
        streams, more = list(self.observing.streams), dict[str, None]()
        for at, (each, stream) in enumerate(zip(self.observing.observables, streams, strict=True)):
            if not stream.spread:
                more[name := f"dispersion[{each.column}, at the start]"] = None
                streams[at] = stream._replace(noise="negative_binomial", spread=name)
        view = self.courses.view.deterministic()
        observing = replace(self.observing, view=view, streams=tuple(streams))
        rough = self._searchable(observing, one, [*self.names, *more], curve=False)
        maxima, size = search(rough, self.how.starts, self.how.seed), len(self.names)
        best = maxima.values.argmax()
        low, high = target.reach(4)
        centre = maxima.points[best, :size].copy()
        information = maxima.information[best] + np.eye(len(rough.names))
        covariance = np.linalg.inv(information / 9 + np.eye(len(information)) * 8 / 9)[:size, :size]
        # A value that has run off to an end of its range is brought back within reach.
        vague = np.diag(covariance) > 0.5
        centre[vague] = centre.clip(low, high)[vague]
        for at, name in enumerate(self.names):
            if name.startswith("dispersion") and name in target.spreads:
                centre[at] = target.scales[at].start(
                    max(min(rough.values(maxima.points[best])[name], 1e3), _MILD)
                )
                covariance[at], covariance[:, at], covariance[at, at] = 0, 0, 3
        guess = np.where(target.is_spread, centre, target.centre)
        return [
            (centre, covariance + 0.02**2 * np.eye(size)),
            (guess, np.maximum(np.diag(covariance), 0.1) * np.eye(size)),
        ]


def _impossibility(objective: Objective, one: Series, points: np.ndarray) -> str:
    """Where the filters that got furthest ended, and why."""
    found = objective.estimated(points, np.random.default_rng(0))
    furthest, course = found.extras.rows.argmax(), one.course
    row, status = int(found.extras.rows[furthest]), Status(int(found.status[furthest]))
    if status != Status.FILTER_COLLAPSED:
        return f"Its runs fail: {status.name.lower().replace('_', ' ')}. " * (status != Status.OK)
    pairs = zip(course.observables, course.values[:, row], strict=True)
    seen = ", ".join(f"{each.name} = {x:g}" for each, x in pairs if not np.isnan(x))
    when = str(course.clock.labels(course.times[row])).removesuffix(".0").removesuffix("T00:00:00")
    return f"No run gives {seen} at {course.clock.calendar.column} {when}. "


def _filtered(
    keeper: Objective, found: Inference, one: Series, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset]:
    """The observations that the filtered particles lead one to expect, and the states themselves.

    Past the data nothing weighs the particles, so there they are a forecast.
    """
    assert found.sample is not None
    course, observing = one.outlook, keeper.likelihood.predict.observing
    drawn = found.sample[rng.choice(len(found.sample), _DRAWS + _AT_ESTIMATE)]
    drawn[: _AT_ESTIMATE * (found.posterior is None)] = found.point
    runs = keeper.estimated(drawn, rng)
    fine, rows = np.flatnonzero(runs.log_likelihood > -np.inf), course.times.size
    if not fine.size:
        raise InputError(
            f"The fitted model cannot follow the data. {_impossibility(keeper, one, drawn)}".strip()
        )
    central = (
        fine[fine < _AT_ESTIMATE] if found.posterior is None and fine[0] < _AT_ESTIMATE else fine
    )
    around = fine[fine >= _AT_ESTIMATE] if fine[-1] >= _AT_ESTIMATE else fine
    chances = np.array([1 - found.confidence, 1 + found.confidence]) / 2

    def observations(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, trials = (
            x[chosen, :rows].transpose(0, 3, 2, 1).reshape(-1, *course.values.shape)
            for x in runs.extras[4:]
        )
        values = keeper.held | keeper.columns(drawn[chosen].repeat(_KEPT, axis=0))
        return means, predictive_ends(observing, means, trials, values, chances, 0)

    (means, scatter), (wider, predicted) = observations(central), observations(around)
    ends = {"expected": scatter, "fit": np.quantile(wider, chances, axis=0), "predicted": predicted}
    ends = {k: x if found.converged or k == "expected" else np.nan * x for k, x in ends.items()}
    fitted = course_dataset(course, means.mean(axis=0), ends)
    counts = {k: np.moveaxis(x[central, :rows], 2, 1) for k, x in runs.extras.counts.items()}
    counts = {k: counts[k].reshape(-1, *counts[k].shape[2:]) for k in observing.view.state}
    return fitted, state_quantiles(observing.view, counts, fitted, found.confidence)
