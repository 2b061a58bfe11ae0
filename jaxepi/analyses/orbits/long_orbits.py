"""One long orbit of a map. Only the steps that need tangents, samples or the period pay."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Results, status_from
from jaxepi.analyses.orbits.fate import (
    Dynamics,
    Mark,
    Section,
    fate_of,
    lost_to_rounding,
    section_of,
)
from jaxepi.analyses.orbits.invariants import Invariants, keys_of
from jaxepi.analyses.orbits.lyapunov import Frame, Tangents
from jaxepi.compiler.lanes import any_lane
from jaxepi.models.base import State, real
from jaxepi.models.delay_maps import DelayMap
from jaxepi.models.maps import Map
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.runs.negative_counts import is_overdrawn, lowered
from jaxepi.models.timing.cycles import cycle_of, steps_in
from jaxepi.status import Status

_SHORTEST_LEAP = 4


class Schedule(NamedTuple):
    """After the `transient` come `strides` of `every` steps. The last ones end in the `samples`."""

    transient: int
    strides: int
    every: int
    samples: int
    max_period: int
    unroll: int
    leaps: bool
    """Long stretches go by `DelayMap.leap`."""

    @property
    def end(self) -> int:
        return self.transient + self.strides * self.every

    @property
    def middle(self) -> int:
        return self.transient + self.strides // 2 * self.every


class _Point(NamedTuple):
    phase: State
    broken: Array
    lowest: State
    """The least that each count has been."""
    tangents: Tangents | None = None


class LongOrbit:
    def __init__(
        self, model: Map, p: Named, size: int, schedule: Schedule, invariants: Invariants
    ) -> None:
        self.model, self.p, self.size, self.schedule = model, p, size, schedule
        self.invariants, self._cycle = invariants, cycle_of(model)
        self.frame: Frame | None = None
        self._kept: list[Array] = []

    def results(self, first: State, exponents: int) -> Results:
        """Every variable of `attractor` from the phase `first`, and the last as "carried"."""
        plan, model = self.schedule, self.model
        point = _Point(first, jnp.array(False), {name: first[name] for name in model.nonnegative})
        point, results, marks = self._sampled(point, exponents)
        finite = functools.reduce(
            jnp.logical_and, (jnp.isfinite(x).all() for x in point.phase.values())
        )
        dynamics, phase = self._dynamics(point), self.invariants.without_counters(point.phase)
        sampled = section_of(dynamics, phase, plan.every, plan.max_period, marks)
        section = self._in_whole_cycles(dynamics, phase, sampled, marks)
        results["period"], lost = sampled.period, lost_to_rounding(dynamics, section, first)
        if self.frame and point.tangents:
            averages = self.frame.log_growth(point.tangents) / dynamics.measured
            fate = fate_of(dynamics, section, marks, averages[0])
            results |= self._exponents(averages, fate.exponents) | {"regime": fate.regime}
            results["period"] = jnp.where(
                section.spacing == plan.every, fate.period, sampled.period
            )
            finite &= results["lyapunov"] < jnp.inf
            lost |= fate.revives & (sum(first[name].sum() for name in model.infected) > 0)
        status = status_from(
            (point.broken | model.outside(point.phase), model.escape_status),
            (is_overdrawn(model, self.p, point.lowest, point.phase), Status.NEGATIVE_COUNT),
            (~finite | sampled.envelope.diverges, Status.NOT_FINITE),
            (lost, Status.UNDERFLOW),
        )
        if model.actions:
            failure = model.action_status(point.phase, self.p, plan.end)
            status = jnp.where(failure != 0, failure, status)
        return results | {"status": status, "carried": point.phase}

    def _dynamics(self, end: _Point) -> Dynamics:
        plan, model, essential = self.schedule, self.model, self.invariants.without_counters

        def step(phase: State, k: Array) -> State:
            point = self._step(plan.end + k, _Point(end.phase | phase, end.broken, {}))
            return essential(point.phase)

        def leap(phase: State, k: Array, steps: Any) -> State:
            if not isinstance(steps, int):
                return lax.fori_loop(0, steps, lambda i, x: step(x, k + i), phase)
            point = self._stride(_Point(end.phase | phase, end.broken, {}), plan.end + k)
            return essential(point.phase)

        repeats = self._cycle is not None or not self.invariants.reads_time
        rhythm: Any = 1 if repeats else plan.every
        if self._cycle is not None:
            rhythm = steps_in(self._cycle, model, self.p).astype(int)
        return Dynamics(
            step,
            leap,
            self._projected,
            essential(model.start(self.p, self.size)),
            keys_of(model.infected or model.state),
            rhythm,
            repeats,
            age=plan.end,
            measured=plan.end - plan.transient,
        )

    def _projected(self, vector: State) -> State:
        return self.invariants.projected(vector, self._kept)

    def _in_whole_cycles(
        self, dynamics: Dynamics, phase: State, sampled: Section, marks: list[Mark]
    ) -> Section:
        """A forced orbit is judged at one time of its cycle, wherever its samples fall."""
        if self._cycle is None:
            return sampled
        plan, cycle = self.schedule, dynamics.rhythm
        aligned = plan.every % cycle == 0
        spacing = jnp.where(aligned, plan.every, cycle)
        affordable = jnp.minimum(jnp.maximum(plan.end // (8 * cycle), 4), plan.max_period)
        most = jnp.where(aligned, plan.max_period, affordable)
        seen = lax.cond(
            any_lane(~aligned),
            lambda: section_of(dynamics, phase, spacing, most, marks)[2:],
            lambda: sampled[2:],
        )
        return Section(spacing, most, *seen)

    def _sampled(self, point: _Point, exponents: int) -> tuple[_Point, Results, list[Mark]]:
        """The end, the samples, and marks at the start, middle and end of the measured steps."""
        plan, first = self.schedule, point.phase
        stops = plan.end - plan.every * np.arange(plan.samples, -1, -1)

        def stride(point: _Point, start: Array, _: Array) -> _Point:
            return self._stride(point, start)

        if not exponents:
            return self._through(self._stretch(point, 0, int(stops[0])), stops, stride, [])
        # The tangents use the end of the transient to turn into their lasting directions.
        turning = min(plan.transient, max(plan.strides * plan.every // 8, 128))
        point = self._stretch(point, 0, plan.transient - turning)
        self._kept = self.invariants.kept(first, point.phase)
        self.frame = Frame(first, exponents, self._projected)
        point = point._replace(tangents=self.frame.first())
        lead = [plan.transient - turning, plan.transient]
        lead += [plan.middle] * bool(plan.transient < plan.middle <= stops[0])
        marks = [self._mark(point)] * 2
        if plan.leaps and plan.every < _SHORTEST_LEAP:
            point, _, marks = self._through(point, np.append(lead, stops[0]), self._stretch, marks)
            point, states, marks = self._through(point, stops, stride, marks)
        else:
            stops = np.append(lead, stops[1:])
            point, states, marks = self._through(point, stops, self._stretch, marks)
            states = {name: x[len(lead) - 1 :] for name, x in states.items()}
        return point, states, [*marks, self._mark(point)]

    def _mark(self, point: _Point) -> Mark:
        assert self.frame and point.tangents
        vector, doublings = self.frame.leading(point.tangents)
        essential = self.invariants.without_counters
        return Mark(essential(point.phase), essential(vector), doublings)

    def _through(
        self,
        point: _Point,
        stops: np.ndarray,
        go: Callable[[_Point, Array, Array], _Point],
        marks: list[Mark],
    ) -> tuple[_Point, Results, list[Mark]]:
        """Go from the first of `stops` through the others, and give the state at each."""
        plan = self.schedule

        def restarted(point: _Point, _: list[Mark]) -> tuple[_Point, list[Mark]]:
            assert self.frame and point.tangents
            point = point._replace(tangents=self.frame.restarted(point.tangents))
            return point, [self._mark(point)] * 2

        def halfway(point: _Point, marks: list[Mark]) -> tuple[_Point, list[Mark]]:
            return point, [marks[0], self._mark(point)]

        def leg(carried: Any, span: tuple[Array, Array]) -> tuple[Any, State]:
            carried = go(carried[0], *span), carried[1]
            for time, act in ((plan.middle, halfway), (plan.transient, restarted)):
                if marks and time in stops[1:]:
                    carried = lax.cond(span[1] == time, act, lambda *same: same, *carried)
            return carried, {name: carried[0].phase[name] for name in self.model.state}

        times = jnp.asarray(stops, int)
        (point, marks), states = lax.scan(leg, (point, marks), (times[:-1], times[1:]))
        return point, states, marks

    def _stride(self, point: _Point, start: Array) -> _Point:
        every = self.schedule.every
        if self.schedule.leaps and every >= _SHORTEST_LEAP:
            return self._stretch(point, start, start + every)
        return lax.fori_loop(0, every, lambda k, x: self._step(start + k, x), point)

    def _stretch(self, point: _Point, start: Array | int, stop: Array | int) -> _Point:
        model = self.model
        if not (self.schedule.leaps and isinstance(model, DelayMap)):
            return self._in_bursts(point, start, stop)
        # The tangent is not rescaled within a leap, so the float's range limits its length.
        most = min(4 * self.size, 128) * jnp.finfo(real(0).dtype).maxexp // 1024

        def leap(number: Array, point: _Point) -> _Point:
            now = jnp.asarray(start + number * most, int)
            span = now, jnp.minimum(stop - now, most), most
            tangents = point.tangents and self.frame and self.frame.tidied(point.tangents)
            vector = tangents[0][0] if tangents else None
            phase, vector, lowest = model.leap(point.phase, vector, self.p, *span)
            tangents = Tangents([vector], tangents[1]) if tangents else None
            return _Point(phase, point.broken, lowered(point.lowest, lowest), tangents)

        return lax.fori_loop(0, (stop - start + most - 1) // most, leap, point)

    def _in_bursts(self, point: _Point, start: Array | int, stop: Array | int) -> _Point:
        """Several steps to a pass over memory, with the tangent rescaled only before the first."""
        length = self.schedule.unroll
        if point.tangents and self.frame:
            # Several vectors must be kept apart at each step, and float32 has too little range.
            length = min(length, 4) if self.frame.count == 1 and real(0).itemsize == 8 else 1

        def burst(number: Array, point: _Point) -> _Point:
            for k in range(length):
                point = self._step(start + number * length + k, point, tidy=k == 0)
            return point

        bursts = (stop - start) // length if length > 1 else 0
        if length > 1:
            point = lax.fori_loop(0, bursts, burst, point)
        return lax.fori_loop(start + bursts * length, stop, self._step, point)

    def _step(self, t: Array, point: _Point, tidy: bool = True) -> _Point:
        def step(phase: State) -> tuple[State, Array]:
            return self.model.next_phase(phase, self.p, t)

        tangents = point.tangents
        if self.frame and tangents:
            after, linear, broken = jax.linearize(step, point.phase, has_aux=True)
            tangents = self.frame.advanced(
                self.frame.tidied(tangents) if tidy else tangents, linear
            )
        else:
            after, broken = step(point.phase)
        after = self.model.held(point.phase, after)
        return _Point(after, point.broken | broken, lowered(point.lowest, after), tangents)

    def _exponents(self, averages: Array, of_cycle: Array | None) -> Results:
        """A cycle's own exponents where there is one, and the orbit's averages elsewhere."""
        if averages.size == 1:
            top = real(jnp.nan) if of_cycle is None else jnp.nanmax(of_cycle)
            top = jnp.where(jnp.isnan(top), averages[0], top)
            return {"lyapunov": top, "lyapunov_spectrum": top[None]}
        dimension = self.model.dimension(values_of(self.p)) - self.invariants.directions
        in_use = real(np.arange(averages.size)) < jnp.maximum(real(dimension), 1)
        ordered = -jnp.sort(jnp.where(in_use, -averages, jnp.inf))
        failed = jnp.any(in_use & jnp.isnan(averages))
        if of_cycle is not None:
            exact = -jnp.sort(-jnp.append(of_cycle, jnp.full_like(averages, jnp.nan)))
            ordered = jnp.where(jnp.isnan(exact[: averages.size]), ordered, exact[: averages.size])
        largest = jnp.where(failed, jnp.nan, ordered[0])
        return {"lyapunov": largest, "lyapunov_spectrum": jnp.where(in_use, ordered, jnp.nan)}
