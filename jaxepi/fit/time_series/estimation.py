"""Maximum likelihood for a deterministic model, from observations over time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi.axes import number, switch
from jaxepi.errors import InputError, check_choice, listed
from jaxepi.fit.data import Data, checked_model, checked_params, name_list, single_params
from jaxepi.fit.optimiser.estimates import maximise
from jaxepi.fit.optimiser.likelihood import Likelihood, Objective
from jaxepi.fit.result import Fit, attributes, finished, reported
from jaxepi.fit.time_series.bands import course_picture, course_table, fitted_course
from jaxepi.fit.time_series.by_group import collected
from jaxepi.fit.time_series.case_counts import CORRECTIONS, GAPS
from jaxepi.fit.time_series.clock import read_calendar
from jaxepi.fit.time_series.course_table import long_table, row_groups
from jaxepi.fit.time_series.noise import NOISES, spread_parameter
from jaxepi.fit.time_series.observables import held_value, read_observables
from jaxepi.fit.time_series.observations import Observations, Reporting, read_observations
from jaxepi.fit.time_series.prediction import Predictor, time_grid
from jaxepi.fit.time_series.residuals import residual_notes, turning_notes
from jaxepi.io.tables import Table
from jaxepi.io.tables.selection import Where
from jaxepi.models.base import Model
from jaxepi.models.parameters import probability
from jaxepi.options import option
from jaxepi.status import Status

_REPORTING = probability(1.0, "fraction reported", "(]")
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
    noise: str = "poisson",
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
    that times the parameter `reporting`, and `noise` is "poisson", "binomial", "negative_binomial"
    or "normal". With `examined`, a column or a number, observations count those found among so
    many.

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
    >>> found = series(counts, decay, time="day", observe={"x": "seen"}, fit="k")
    >>> [round(x, 3) for x in found.estimates["k"]]
    [0.5, 0.479, 0.521]
    """
    params = checked_params(params)
    model = checked_model(model).with_optional([*params, *name_list(fit)])
    view = model.deterministic()
    noise = check_choice(option("noise"), noise, NOISES)
    observe, change = _pairs("observe", observe), _pairs("change", change)
    if not observe and not change:
        raise InputError(
            f"Say what was observed, as in {option('observe', {view.state[-1]: 'COLUMN'})}."
        )
    flags = (switch("cumulative", cumulative), corrections, gaps, switch("sum", sum))
    how = Reporting(examined, percent, noise != "normal", *flags, start_time)
    _check_reporting(how, bool(change))
    columns = [*observe.values(), *change.values(), *[examined] * isinstance(examined, str)]
    table, notes = long_table(data, time, list(map(str, columns)), where, reading)
    observables, sums = read_observables(table, view, observe, change)
    calendar, more = read_calendar(table, time, time_unit, view.time_step is not None)
    named = {k: x for k, x in params.items() if isinstance(x, str)}
    fixed = single_params({k: x for k, x in params.items() if k not in named}, view)
    by = [table.name(column) for column in table.column_list(name_list(by))]
    single = [column for name, column in named.items() if not view.dims_of(view.spelt_out(name))]
    for column in [*single, *[examined] * isinstance(examined, str)]:
        table.header(str(column))
    for column, dim in {x.column: x.dim for each in observables for x in each.labels}.items():
        if column in by:
            raise InputError(
                f'"{column}" holds the model\'s own {dim}, whose groups infect each other and are '
                f"fitted together. Leave out {option('by', column)}, or choose one group with "
                f"{option('where', ...)}."
            )

    def read(rows: np.ndarray) -> _Series:
        part = table.take(rows)
        own = calendar.timeline.values[rows]
        course = read_observations(part, own, calendar, view, observables, how)
        course = replace(course, notes=[*notes, *sums, *more, *course.notes])
        held = fixed | {
            name: held_value(part, view, name, source) for name, source in named.items()
        }
        return _Series(course, _with_forecast(course, forecast, view, part), held)

    def fitter(all_series: list[_Series]) -> Callable[[_Series], Fit]:
        return _Batch(model, all_series, name_list(fit), noise, confidence, starts, seed).fit

    if not by:
        only = read(np.arange(len(table)))
        return reported(fitter([only])(only))
    return collected(by, row_groups(table, by), read, fitter)


@dataclass(frozen=True)
class _Series:
    """One group's observations, the same with rows for its forecast, and its held values."""

    course: Observations
    outlook: Observations
    params: dict[str, Any]


class _Batch:
    """Fits that share their grid of times and the shapes of their data, and so compile once."""

    def __init__(
        self,
        model: Model,
        all_series: list[_Series],
        names: list[str],
        noise: str,
        confidence: float,
        starts: int,
        seed: int,
    ) -> None:
        view, courses = model.deterministic(), [each.course for each in all_series]
        self.model, self.search, self.seed = model, (confidence, starts, seed), seed
        self.spread, given = NOISES[noise].spread, all_series[0].params
        self.names = names + [x for x in [self.spread] if x and x not in (*given, *names)]
        for name in {"reporting", self.spread} & view.parameters.keys():
            raise InputError(f'A fit has its own parameter "{name}". Rename that of {view.name}.')
        observed = [course.values[course.used] for course in courses]
        self.length = max(values.size for values in observed)
        self.smallest = min(np.abs(values).max(initial=0) or np.inf for values in observed)
        sampled = courses[0].examined is not None
        population = _population(view, np.concatenate(observed), sampled, noise, {*given, *names})
        grid = time_grid(view, courses)
        most_steps = _STEPS + _STEPS_FOR_EACH_TIME * grid.size
        self.predictor = Predictor(
            view, courses[0].observables, noise, population, grid, most_steps
        )
        outlooks = [each.outlook for each in all_series]
        self.forecaster = replace(self.predictor, grid=time_grid(view, outlooks), most_steps=None)

    def fit(self, one: _Series) -> Fit:
        course, count = one.course, int(one.course.used.sum())
        if count < max(len(self.names), 1):
            raise InputError(
                f"There are {count} observations, too few to estimate {listed(self.names)}."
            )
        objective = self._objective(self.predictor, one)
        if objective.prediction(objective.centre).status == Status.ODE_FAILED:
            objective = self._objective(replace(self.predictor, most_steps=None), one)
        self._check_shares(objective)
        maximum = maximise(objective, count, *self.search)
        outlook = objective if one.outlook is course else self._objective(self.forecaster, one)
        fitted, notes = fitted_course(objective, outlook, maximum, one.outlook, self.seed)
        best, noise = objective.prediction(maximum.point), self.predictor.noise
        notes += residual_notes(objective, best, course, noise)
        notes += turning_notes(self.predictor, best, course)
        picture = course_picture(fitted, one.outlook).assign_attrs(
            attributes(objective, maximum, "series"), noise=noise.replace("_", " ")
        )
        return finished(objective, maximum, course.notes + notes, course_table(fitted), picture)

    def _check_shares(self, objective: Objective) -> None:
        """A model that does not say what it counts in may be in people, and not in shares."""
        view = self.predictor.view
        if self.predictor.population != "examined" or view.units != "1":
            return
        curves = objective.prediction(objective.centre).extras[0]
        for observable, curve in zip(self.predictor.observables, curves, strict=True):
            if curve[0] > 1 and self.predictor.noise != "normal":
                raise InputError(
                    f"With {option('examined', ...)}, {observable.formula} must be a share of the "
                    f"population, but it starts at {curve[0]:g}. Divide it, as in "
                    f'"{observable.formula}/N=COL".'
                )

    def _objective(self, predictor: Predictor, one: _Series) -> Objective:
        extra = {"reporting": _REPORTING}
        if self.spread:
            observed = one.course.values[one.course.used]
            extra[self.spread] = spread_parameter(self.spread, observed, self.smallest)
        cells = predictor.cells(one.course, self.length)
        likelihood = Likelihood(predictor.view, predictor, predictor.design, cells, extra)
        return Objective(
            self.model,
            likelihood,
            self.names,
            one.params,
            self.spread,
            differentiable=predictor is not self.forecaster,
        )


def _pairs(key: str, given: Any) -> dict[str, str]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(formula, str) and isinstance(column, str | int)
        for formula, column in given.items()
    ):
        raise InputError(f'{key} must pair variables with names of columns, as in {{"y": "ill"}}.')
    return {formula: str(column) for formula, column in given.items()}


def _check_reporting(how: Reporting, has_changes: bool) -> None:
    for flag, value, choices in (
        (option("gaps"), how.gaps, GAPS),
        (option("corrections"), how.corrections, CORRECTIONS),
    ):
        if value is not None:
            check_choice(flag, value, choices)
    if (how.cumulative or how.corrections) and not has_changes:
        flag = option("cumulative", True) if how.cumulative else option("corrections")
        raise InputError(
            f"{flag} is for new cases, so give the column with {option('change', ...)}."
        )
    if how.cumulative and how.gaps:
        raise InputError(
            f"A running total covers any gap before it, so {option('gaps', ...)} does not apply."
        )


def _with_forecast(course: Observations, forecast: Any, view: Model, table: Table) -> Observations:
    if forecast is None:
        return course
    if isinstance(forecast, int | float | np.number):
        end = course.last + number(option("forecast"), forecast)
    else:
        end = course.clock.times(course.clock.calendar.given(option("forecast"), forecast, table))
    return course.until(end, view.time_step)


def _population(
    view: Model, observed: np.ndarray, sampled: bool, noise: str, known: set[str]
) -> str | None:
    """What an observation is counted among: "examined", "N", the "total", or nothing."""
    highest = np.abs(observed).max(initial=0)
    fractions = highest <= 1 and bool(np.any(observed % 1))
    if noise != "normal" and fractions:
        raise InputError(
            f"The observations look like proportions, but {noise} noise is for counts. Give the "
            f"counts, with {option('examined', ...)} if they come from samples, or use "
            f"{option('noise', 'normal')}."
        )
    if sampled:
        return "examined"
    if view.units == "proportion":
        # Noise may take a proportion a little above 1.
        if noise == "normal" and highest < 2:
            return None
        if "N" in view.parameters and "N" in known:
            return "N"
        how = f"{option('params', {'N': ...})}, or with " if "N" in view.parameters else ""
        raise InputError(
            f"{view.name} works in proportions, and the observations are counts. Say among how "
            f"many people, with {how}{option('examined', ...)} (a column or a number). For "
            f"percentages, use {option('percent', True)} with {option('noise', 'normal')}."
        )
    if noise == "binomial" and view.units != "individuals":
        raise InputError(
            f"Binomial noise needs {option('examined', ...)}: a column, or one number for all rows."
        )
    return "total" if noise == "binomial" else None
