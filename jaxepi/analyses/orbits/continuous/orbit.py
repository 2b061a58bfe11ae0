"""One long orbit of a differential equation, followed window by window without tangents."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.orbits.continuous.directions import Directions
from jaxepi.analyses.orbits.continuous.record import Record, Recorder, Sample, Samples
from jaxepi.analyses.orbits.continuous.returns import closest_return
from jaxepi.compiler.lanes import either
from jaxepi.models.odes import ODE
from jaxepi.models.parameters import Named
from jaxepi.models.runs.initial_value_problem import InitialValueProblem
from jaxepi.models.state import real
from jaxepi.numerics.functions.special import log
from jaxepi.numerics.integration.problems import Run
from jaxepi.numerics.integration.solver import Solver
from jaxepi.status import Status

DEFAULT_LENGTH, _DEFAULT_DELAYS = 1000, 100
_SPANS = 16
"""The solver takes a run as so many spans, each with its own allowance of steps."""


class Schedule(NamedTuple):
    transient: float | None
    steps: float | None
    samples: int
    max_period: int


class Window(NamedTuple):
    low: Array
    high: Array
    integral: Array
    """Up to its end, from the end of the transient."""
    level: Array
    """The logarithm of each entry's size at its end, however deep the trough."""
    samples: Array
    """How many there have been by its end."""
    mean: Array
    apart: Array
    """These two are the smooth averages of `Samples`."""

    @property
    def height(self) -> Array:
        return jnp.maximum(self.high, -self.low)


class _Watch(NamedTuple):
    record: Any
    """That of the model's `watch`."""
    overdrawn: Array


class Followed(NamedTuple):
    lead_in: Run
    """Shortly before the end of the transient."""
    end: Run
    status: Array
    overdrawn: Array
    """A count has been negative, which does not stop the run."""
    samples: Samples
    early: Window
    late: Window
    """The two halves of the measured time."""

    @property
    def range(self) -> tuple[Array, Array]:
        early, late = self.early, self.late
        return jnp.minimum(early.low, late.low), jnp.maximum(early.high, late.high)


class Orbit:
    """The equations at one point, and the times that divide their run."""

    def __init__(self, model: ODE, p: Named, schedule: Schedule, directions: Directions) -> None:
        self.model, self.p, self.schedule, self.directions = model, p, schedule, directions
        self.problem = problem = InitialValueProblem(model, p)
        self.delays = problem.problem.delays
        self.cycle = model.cycle_length(p) if model.cycle else None
        self.tolerance = min(max(1e-6, 100 * model.accuracy.rtol), 1e-2)
        """The relative distance within which the orbit has come back."""
        self.infected = np.isin(np.arange(directions.entries), problem.entries_of(model.infected))
        sizes = jnp.abs(problem.start)
        cases = jnp.where(self.infected, sizes, 0).max()
        usual = jnp.where(self.infected & (cases > 0), cases, sizes.max())
        self.unit = jnp.where(sizes > 0, sizes, jnp.where(usual > 0, usual, 1))
        """Each entry's initial size or, where that is 0, that of its like."""
        self.stops = self._stops()
        """The lead-in starts, the transient ends, half the measured time is over, and all of it."""
        self.span = self.stops[-1] / _SPANS
        self.solver = problem.solver(self.span)

    def _stops(self) -> Array:
        delay = self.delays.lengths.max() if self.delays else 0
        usual = DEFAULT_LENGTH * (1 if self.cycle is None else self.cycle)
        usual = jnp.maximum(usual, _DEFAULT_DELAYS * delay)
        transient, steps = (real(usual if x is None else x) for x in self.schedule[:2])
        if self.cycle is not None and self.schedule.steps is None:
            steps = jnp.maximum(steps, self.schedule.samples * self.cycle)
        lead = jnp.minimum(transient / 2, jnp.maximum(steps / 8, 8 * delay))
        if self.cycle is None:
            return transient + jnp.stack([-lead, real(0), steps / 2, steps])
        first, count = jnp.ceil(transient / self.cycle - 1e-9), jnp.floor(steps / self.cycle + 1e-9)
        later = [-jnp.floor(lead / self.cycle), real(0), jnp.floor(count / 2), count]
        return self.cycle * (first + jnp.stack(later))

    def compact_solver(self) -> Solver:
        return self.problem.solver(self.span, self.model.accuracy._replace(compact=True))

    def floor(self, low: Array, high: Array) -> Array:
        """What to add to an entry's magnitude to get a scale. It is 0 for what keeps its sign."""
        meets_zero = jnp.where(self.infected, (low < 0) & (high > 0), (low <= 0) & (high >= 0))
        return jnp.where(meets_zero, jnp.maximum(high, -low), 0)

    def sizes(self, y: Array, floor: Array) -> Array:
        sizes = jnp.abs(y) + floor
        return jnp.where(sizes > 0, sizes, self.unit)

    def follow(self, run: Run) -> Followed:
        def window(state: Any, leg: tuple[Array, Array]) -> tuple[Any, Window]:
            (run, record, watch, lead_in), (number, stop) = state, leg
            y = run[0].state
            record = record._replace(samples=record.samples.afresh(), low=y, high=y)
            run, record, watch = self._through(run, record, watch, stop, number >= 2)
            now, samples = run[0], record.samples
            low, high = jnp.minimum(record.low, now.state), jnp.maximum(record.high, now.state)
            level = log(jnp.abs(now.y)) + now.trough.log_scale
            level = jnp.where(now.trough.at_floor, -jnp.inf, level)
            averages = samples.total / samples.weight, samples.apart / samples.weight
            seen = Window(low, high, record.integral, level, samples.count, *averages)
            lag = jnp.where(number <= 1, self._nearest_lag(samples, low, high), samples.lag)
            record = record._replace(samples=samples._replace(lag=lag))
            return (run, record, watch, either(number == 0, run, lead_in)), seen

        room = max(self.schedule.samples, 2 * self.schedule.max_period + 4)
        seen = self.model.watch(None, self.problem.unpacked(run[0].state), self.p, run[0].t)[0]
        first = run, Record.starting(room, run[0].state), _Watch(seen, jnp.array(False)), run
        last, seen = lax.scan(window, first, (jnp.arange(4), self.stops))
        run, record, watch, lead_in = last
        early, late = (jax.tree.map(lambda x, i=i: x[i], seen) for i in (2, 3))
        return Followed(lead_in, run, run[0].status, watch.overdrawn, record.samples, early, late)

    def _nearest_lag(self, samples: Samples, low: Array, high: Array) -> Array:
        sizes = self.sizes(samples.back(0).y, self.floor(low, high))
        weights = jnp.where(self.directions.judged, 1 / sizes, 0)
        return closest_return(samples, weights, self.schedule.max_period, self.tolerance).lag

    def _through(
        self, run: Run, record: Record, watch: _Watch, stop: Array, measured: Array
    ) -> tuple[Run, Record, _Watch]:
        model, problem, cycle = self.model, self.problem, self.cycle
        peaking = None if model.cycle else problem.entries_of(model.infected or model.state[:1])
        recorder = Recorder((run[0].t, stop), measured, peaking)

        def advanced(run: Run, record: Record, watch: _Watch, until: Array) -> Any:
            run, record, broken, seen = problem.advance(
                self.solver, run, until, recorder, record, watch.record
            )
            overdrawn = broken == Status.NEGATIVE_COUNT.value
            watch = _Watch(seen, watch.overdrawn | overdrawn)
            status = jnp.where(overdrawn, run[0].status, broken)
            return (run[0]._replace(status=status.astype(jnp.int8)), run[1]), record, watch

        if cycle is None:
            return advanced(run, record, watch, stop)

        def one_cycle(state: tuple[Run, Record, _Watch]) -> tuple[Run, Record, _Watch]:
            until = cycle * (jnp.round(state[0][0].t / cycle) + 1)
            run, record, watch = advanced(*state, until)
            sample = Sample(run[0].t, run[0].state, record.integral)
            samples = record.samples.with_sample(sample, recorder.window)
            return run, record._replace(samples=samples), watch

        def unfinished(state: tuple[Run, Record, _Watch]) -> Array:
            return (state[0][0].t < stop - cycle / 2) & (state[0][0].status == 0)

        return lax.while_loop(unfinished, one_cycle, (run, record, watch))
