"""Maximum likelihood for a deterministic model, from observations over time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.errors import InputError, listed
from jaxepi.fit.course_table import row_groups
from jaxepi.fit.data import Data, checked_model, checked_params, name_list
from jaxepi.fit.optimiser.estimates import maximise
from jaxepi.fit.optimiser.likelihood import Likelihood, Objective
from jaxepi.fit.result import Fit, attributes, finished, reported
from jaxepi.fit.time_series.bands import course_picture, course_table, fitted_course
from jaxepi.fit.time_series.by_group import collected
from jaxepi.fit.time_series.courses import Courses, Series
from jaxepi.fit.time_series.prediction import Predictor, cells_of, time_grid
from jaxepi.fit.time_series.residuals import residual_notes, turning_notes
from jaxepi.io.tables.selection import Where
from jaxepi.models.base import Model
from jaxepi.options import option
from jaxepi.status import Status

_STEPS, _STEPS_FOR_EACH_TIME = 10_000, 50
"""What a solver may take, unless the user's own guess needs more. A search tries delays so short,
and rates so high, that one solution would take minutes."""


def series(
    data: Data,
    model: Model,
    *,
    time: str | Sequence[str],
    fit: str | Sequence[str],
    observe: Mapping[str, str] | None = None,
    change: Mapping[str, str | int] | None = None,
    noise: str | Mapping[str, str] | None = None,
    params: Mapping[str, Any] | None = None,
    examined: str | float | None = None,
    percent: bool = False,
    start_time: Any = None,
    time_unit: float | str | None = None,
    where: Where = (),
    by: str | Sequence[str] = (),
    sum: bool = False,
    cumulative: bool = False,
    corrections: str | None = None,
    gaps: str | None = None,
    forecast: Any = None,
    confidence: float = 0.95,
    starts: int = 16,
    seed: int = 0,
    **reading: Any,
) -> Any:
    """Estimate the parameters `fit` of a map or an ODE from a time course.

    `observe` pairs state variables, observables or formulas in them with columns. `change` does the
    same for their rise or fall since the row before, such as new cases. The expected observation is
    that times the parameter `reporting`. `noise` is "poisson", "binomial", "negative_binomial" or
    "normal", or a dict with one for each column. The default is negative binomial with a fitted
    dispersion, which covers Poisson counts too. Each column has its own `reporting[cases]`,
    `dispersion[cases]` or `noise_sd[cases]`. With `examined`, a column or a number, observations
    count those found among so many.

    In a model with groups, "I[old]" is one group and "sum(I)" the total. A bare "I" is fitted in
    each group that a column of the table names. `fit` takes elements too, such as "cover[old]".

    The model starts at `start_time`, or else at the first row. `time_unit` is one unit of its time
    in the column's units, or in days, or a word such as "week". `params` holds the other
    parameters, as numbers or columns, and says where to centre the search for fitted ones.

    `where` chooses rows, and `sum` adds up those with the same time. The result is a `Fit`, or
    with `by` the `GroupFits` of each group. For the columns of `change`, `cumulative` says that
    they are running totals, `corrections` what to do with negative counts, and `gaps` what absent
    rows mean; 1 in place of a column makes each row one case. `forecast` is a length of the
    model's time, or a date. Other keywords, such as `missing`, are those of `read_table`.

    >>> import jaxepi as jx
    >>> decay = jx.Map(lambda s, p, t: {"x": p.k * s.x}, state={"x": 800}, params={"k": 0.9})
    >>> counts = {"day": [0, 1, 2, 3], "seen": [800, 400, 200, 100]}
    >>> found = series(counts, decay, time="day", observe={"x": "seen"}, fit="k", noise="poisson")
    >>> [round(x, 3) for x in found.estimates["k"]]
    [0.5, 0.479, 0.521]
    """
    params = checked_params(params)
    model = checked_model(model).with_optional([*params, *name_list(fit)])
    described = {"time": time, "observe": observe, "change": change, "noise": noise}
    described |= {"examined": examined, "percent": percent, "start_time": start_time}
    described |= {"time_unit": time_unit, "where": where, "sum": sum, "cumulative": cumulative}
    described |= {"corrections": corrections, "gaps": gaps}
    courses = Courses(data, model.deterministic(), params, **described, **reading)

    def fitter(all_series: list[Series]) -> Callable[[Series], Fit]:
        return _Batch(model, courses, all_series, name_list(fit), confidence, starts, seed).fit

    if not (by := _group_columns(courses, name_list(by))):
        only = courses.series(forecast=forecast)
        return reported(fitter([only])(only))
    members = row_groups(courses.table, by)
    return collected(by, members, lambda rows: courses.series(rows, forecast), fitter)


def _group_columns(courses: Courses, by: list[str]) -> list[str]:
    by = [courses.table.name(column) for column in courses.table.column_list(by)]
    for label in (x for each in courses.observables for x in each.labels if x.column in by):
        raise InputError(
            f'"{label.column}" holds the model\'s own {label.dim}, whose groups infect each other '
            f"and are fitted together. Leave out {option('by', label.column)}, or choose one "
            f"group with {option('where', ...)}."
        )
    return by


class _Batch:
    """Fits that share their grid of times and the shapes of their data, and so compile once."""

    def __init__(
        self,
        model: Model,
        courses: Courses,
        all_series: list[Series],
        names: list[str],
        confidence: float,
        starts: int,
        seed: int,
    ) -> None:
        self.model, self.courses, self.all_series = model, courses, all_series
        self.search, self.seed, given = (confidence, starts, seed), seed, all_series[0].params
        usual = dict.fromkeys(courses.columns, "negative_binomial")
        observing = courses.observing(all_series, {*given, *names}, usual)
        pairs = list(zip(observing.observables, observing.streams, strict=True))
        spreads = [x.spread for _, x in pairs if x.spread and x.spread not in (*given, *names)]
        self.names = names + list(dict.fromkeys(spreads)) * bool(names)
        self.implied = {
            x.spread for each, x in pairs if not courses.noises[each.column or "cases"]
        }.intersection(spreads)
        grid = time_grid(courses.view, [each.course for each in all_series])
        self.predictor = Predictor(observing, grid, _STEPS + _STEPS_FOR_EACH_TIME * grid.size)
        outlooks = [each.outlook for each in all_series]
        self.forecaster = Predictor(observing, time_grid(courses.view, outlooks))

    def fit(self, one: Series) -> Fit:
        course, count = one.course, int(one.course.used.sum())
        if count < max(len(self.names), 1):
            advice = f" To assume no overdispersion, give {option('noise', 'poisson')}."
            raise InputError(
                f"There are {count} observations, too few to estimate {listed(self.names)}."
                + advice * bool(self.implied)
            )
        objective = self._objective(self.predictor, one)
        if objective.prediction(objective.centre).status == Status.ODE_FAILED:
            objective = self._objective(replace(self.predictor, most_steps=None), one)
        self._check_shares(objective)
        maximum = maximise(objective, *self.search)
        outlook = objective if one.outlook is course else self._objective(self.forecaster, one)
        fitted, notes = fitted_course(objective, outlook, maximum, one.outlook, self.seed)
        best = objective.prediction(maximum.point)
        notes += residual_notes(objective, best, course)
        notes += turning_notes(self.predictor, best, course)
        noises = dict.fromkeys(x.noise.replace("_", " ") for x in self.predictor.observing.streams)
        picture = course_picture(fitted, one.outlook).assign_attrs(
            attributes(objective, maximum, "series", self.implied), noise=listed(noises)
        )
        notes = course.notes + notes
        return finished(objective, maximum, notes, course_table(fitted), picture, self.implied)

    def _check_shares(self, objective: Objective) -> None:
        """A model that does not say what it counts in may be in people, and not in shares."""
        observing = self.predictor.observing
        if observing.streams[0].population != "examined" or observing.view.units != "1":
            return
        curves = objective.prediction(objective.centre).extras[2]
        for each, stream, curve in zip(
            observing.observables, observing.streams, curves, strict=True
        ):
            if curve[0] > 1 and stream.noise != "normal":
                raise InputError(
                    f"With {option('examined', ...)}, {each.formula} must be a share of the "
                    f"population, but it starts at {curve[0]:g}. Divide it, as in "
                    f'"{each.formula}/N=COL".'
                )

    def _objective(self, predictor: Predictor, one: Series) -> Objective:
        observing, ahead = predictor.observing, predictor is self.forecaster
        length = max((x.outlook if ahead else x.course).times.size for x in self.all_series)
        cells = cells_of(one.outlook if ahead else one.course, predictor.grid, length)
        extra = self.courses.parameters(observing, one, self.all_series)
        likelihood = Likelihood(observing.view, predictor, predictor.design, cells, extra)
        governs = np.array([[stream.spread] for stream in observing.streams])
        spreads = {k: (cells.used & (governs == k)).ravel() for k in self.names if k in governs}
        return Objective(
            self.model, likelihood, self.names, one.params, spreads, differentiable=not ahead
        )
