"""What a model expects of each observation of a time course."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.times import steps_to
from jaxepi.fit.optimiser.evaluation import Prediction
from jaxepi.fit.time_series.noise import NOISES
from jaxepi.fit.time_series.observables import Observable
from jaxepi.fit.time_series.observations import Observations
from jaxepi.models.base import Model, real
from jaxepi.models.odes import ODE
from jaxepi.models.parameters import Named, values_of

_CURVE_POINTS = 200


class Cells(NamedTuple):
    """Observations in one flat list. `row` and `before` index the grid of times.

    `falls` is 1 where a fall counts like a rise, as that of the susceptibles is the new cases. It
    is 0 for a column of signed changes, and −1 for counts among which some are negative.
    """

    observed: Any
    used: Any
    series: Any
    row: Any
    before: Any
    examined: Any
    falls: Any


@dataclass(frozen=True)
class Predictor:
    """The data are an argument, so one compiled function serves all courses that `grid` covers.

    `population` is what an observation is counted among: "examined", "N", the "total", or None.
    `most_steps` cuts short the solution of a differential equation.
    """

    view: Model
    observables: tuple[Observable, ...]
    noise: str
    population: str | None
    grid: np.ndarray
    most_steps: int | None = None

    @property
    def design(self) -> tuple[Any, ...]:
        formulas = tuple((o.formula, o.change, o.labels) for o in self.observables)
        return formulas, self.noise, self.population, self.grid.tobytes(), self.most_steps

    def cells(self, course: Observations, length: int | None = None) -> Cells:
        """Those that are used, padded to `length`, or else all of them."""
        series, rows = np.nonzero(course.used | (length is None))
        used = np.arange(length or rows.size) < rows.size
        series, rows = np.resize(series, used.size), np.resize(rows, used.size)
        negative, net = (course.values < 0).any(axis=1), np.nansum(course.values, axis=1)
        return Cells(
            course.values[series, rows],
            used,
            series,
            np.searchsorted(self.grid, course.times[rows]),
            np.searchsorted(self.grid, course.since[series, rows]),
            np.ones(used.size) if course.examined is None else course.examined[series, rows],
            np.where(negative, np.where(net > 0, -1, 0), 1)[series],
        )

    def __call__(self, p: Named, size: int, cells: Cells) -> Prediction:
        view, noise = self.view, NOISES[self.noise]
        if isinstance(view, ODE):
            view = view.with_accuracy(most_steps=self.most_steps)
        stops = self.grid if view.time_step is None else steps_to(view, tuple(self.grid))
        path = view.path(p, size, stops)
        curves = p.reporting * self._curves(path.states, p)
        total = jnp.stack([self._people(path.states, o.group(view)) for o in self.observables])
        if self.population == "N":
            curves, total = curves * p.N, jnp.full(curves.shape, p.N)
        mean, trials = self.expected(curves, total, cells, jnp)
        spread: Array = p[noise.spread] if noise.spread else real(0)
        log_chances, variance = noise.log_density(cells.observed, mean, trials, spread)
        return Prediction(
            jnp.where(cells.used, mean, 1),
            jnp.where(cells.used, variance, 1),
            jnp.where(cells.used, log_chances, 0).sum(),
            path.status,
            (curves, total),
        )

    def _curves(self, states: dict[str, Array], p: Named) -> Array:
        formulas = [observable.parsed(self.view) for observable in self.observables]
        known = {**values_of(p), **states}
        if any(formula.names & self.view.observables.keys() for formula in formulas):
            known |= jax.vmap(lambda s, t: self.view.observe(s, p, t))(states, real(self.grid))
        return jnp.stack(
            [
                _within(formula(known, jnp), formula.dims, {x.dim: x.place for x in each.labels})
                for formula, each in zip(formulas, self.observables, strict=True)
            ]
        )

    def _people(self, states: dict[str, Array], group: Mapping[str, int]) -> Array:
        dims = {name: self.view.dims_of(name) for name in self.view.state}
        inside = (name for name in dims if group.keys() <= set(dims[name]))
        return sum((_within(states[x], dims[x], group) for x in inside), 0 * real(self.grid))

    def expected(
        self, curves: Any, total: Any, cells: Cells, xp: ModuleType = np
    ) -> tuple[Any, Any]:
        """Each cell's mean, and the number of people that it is counted among."""
        level = curves[cells.series, cells.row]
        step = level - curves[cells.series, cells.before]
        moves = xp.diff(curves, axis=1)
        falling = (moves.sum(axis=1) < -0.8 * xp.abs(moves).sum(axis=1))[cells.series]
        step = xp.where(
            (cells.falls == 1) & (step < 0) | (cells.falls == -1) & falling, -step, step
        )
        changes = xp.asarray([observable.change for observable in self.observables])
        mean = xp.where(changes[cells.series], step, level)
        if self.population != "examined":
            return mean, total[cells.series, cells.row]
        return mean * self.share(total)[cells.series, cells.row] * cells.examined, cells.examined

    def share(self, total: Any) -> Any:
        """What turns a curve into the share of those examined."""
        counted = self.population == "examined" and self.view.units == "individuals"
        return 1 / total if counted else 0 * total + 1


def _within(values: Array, dims: Sequence[str], group: Mapping[str, int]) -> Array:
    """Over time: the values in a `group`, added up along the other dimensions."""
    chosen = values[(slice(None), *(group.get(dim, slice(None)) for dim in dims))]
    return chosen.sum(tuple(range(1, chosen.ndim)))


def time_grid(view: Model, courses: Sequence[Observations]) -> np.ndarray:
    """The observed times, with enough between them to draw a curve."""
    times = np.unique(np.concatenate([course.times for course in courses]))
    between = np.linspace(0, times[-1], _CURVE_POINTS if times.size < _CURVE_POINTS / 4 else 1)
    if view.time_step is not None:
        between = np.round(between / view.time_step) * view.time_step
    # A time that only rounding keeps apart from an observed one would be a needless step.
    nearest = np.abs(between[:, None] - times).min(axis=1)
    return np.union1d(times, between[(nearest > 1e-9 * times[-1]) | (between == 0)])
