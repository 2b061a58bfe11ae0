"""One long orbit of a map. Only the steps that need tangents, samples or the period pay."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Results, status_from
from jaxepi.analyses.lyapunov import Frame, Tangents, conservation_laws
from jaxepi.analyses.periods import least_period
from jaxepi.models.base import State, real
from jaxepi.models.delay_maps import DelayMap
from jaxepi.models.maps import Map
from jaxepi.models.parameters import Named, values_of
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


class _Point(NamedTuple):
    phase: State
    broken: Array
    tangents: Tangents | None = None


class LongOrbit:
    def __init__(self, model: Map, p: Named, size: int, schedule: Schedule, exponents: int) -> None:
        self.model, self.p, self.size, self.schedule = model, p, size, schedule
        self.initial = model.start(p, size)
        self.frame = Frame(model, self.initial, exponents) if exponents else None

    def results(self, first: State) -> Results:
        """Every variable of `attractor` from the phase `first`, and the last as "carried"."""
        plan, model = self.schedule, self.model
        point, found = self._sampled(_Point(first, jnp.array(False)))
        finite = functools.reduce(
            jnp.logical_and, (jnp.isfinite(x).all() for x in point.phase.values())
        )
        if self.frame and point.tangents:
            found |= self._exponents(self.frame.log_growth(point.tangents))
            finite &= found["lyapunov"] < jnp.inf

        def stride(phase: State, k: Array) -> State:
            return self._stride(_Point(phase, point.broken), plan.end + k * plan.every).phase

        ahead = least_period(
            stride, point.phase, self.initial, plan.max_period, plan.end // plan.every
        )
        status = status_from(
            (point.broken | model.outside(point.phase), model.escape_status),
            (~finite | ahead.diverges, Status.NOT_FINITE),
        )
        return found | {"period": ahead.period, "status": status, "carried": point.phase}

    def _sampled(self, point: _Point) -> tuple[_Point, Results]:
        plan = self.schedule
        stops = plan.end - plan.every * np.arange(plan.samples, -1, -1)
        if not self.frame:
            point = self._stretch(point, 0, int(stops[0]))
            return self._through(point, stops, lambda x, start, _: self._stride(x, start))
        # The tangents use the end of the transient to turn into their lasting directions.
        turning = min(plan.transient, max(plan.strides * plan.every // 8, 128))
        point = self._stretch(point, 0, plan.transient - turning)
        point = point._replace(tangents=self.frame.first())
        lead = np.array([plan.transient - turning, plan.transient])
        if plan.leaps and plan.every < _SHORTEST_LEAP:
            point, _ = self._through(point, np.append(lead, stops[0]), self._stretch)
            return self._through(point, stops, lambda x, start, _: self._stride(x, start))
        point, states = self._through(point, np.append(lead, stops[1:]), self._stretch)
        return point, {name: x[1:] for name, x in states.items()}

    def _through(
        self, point: _Point, stops: np.ndarray, go: Callable[[_Point, Array, Array], _Point]
    ) -> tuple[_Point, Results]:
        """Go from the first of `stops` through the others, and give the state at each."""

        def leg(point: _Point, span: tuple[Array, Array]) -> tuple[_Point, State]:
            point = go(point, *span)
            if self.frame and self.schedule.transient in stops[1:]:
                due = span[1] == self.schedule.transient
                tangents = lax.cond(due, self.frame.restarted, lambda same: same, point.tangents)
                point = point._replace(tangents=tangents)
            return point, {name: point.phase[name] for name in self.model.state}

        times = jnp.asarray(stops, int)
        return lax.scan(leg, point, (times[:-1], times[1:]))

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
            if not (self.frame and point.tangents):
                return point._replace(phase=model.leap(point.phase, None, self.p, *span)[0])
            (vector,), doublings = self.frame.tidied(point.tangents)
            phase, vector = model.leap(point.phase, vector, self.p, *span)
            return _Point(phase, point.broken, Tangents([vector], doublings))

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
            return self.model.checked_step(phase, self.p, t)

        tangents = point.tangents
        if self.frame and tangents:
            after, linear, broken = jax.linearize(step, point.phase, has_aux=True)
            tangents = self.frame.advanced(
                self.frame.tidied(tangents) if tidy else tangents, linear
            )
        else:
            after, broken = step(point.phase)
        return _Point(self.model.held(point.phase, after), point.broken | broken, tangents)

    def _exponents(self, growth: Array) -> Results:
        exponents = growth / (self.schedule.end - self.schedule.transient)
        if exponents.size == 1:
            return {"lyapunov": exponents[0], "lyapunov_spectrum": exponents}
        dimension = self.model.dimension(values_of(self.p)) - len(conservation_laws(self.model))
        in_use = real(np.arange(exponents.size)) < jnp.maximum(real(dimension), 1)
        ordered = -jnp.sort(jnp.where(in_use, -exponents, jnp.inf))
        largest = jnp.where(jnp.any(in_use & jnp.isnan(exponents)), jnp.nan, ordered[0])
        return {"lyapunov": largest, "lyapunov_spectrum": jnp.where(in_use, ordered, jnp.nan)}
