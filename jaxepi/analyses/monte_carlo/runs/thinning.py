"""A jump process with actions, or with rates that change at any time, still simulated exactly.

Candidates come at a rate that bounds the true one over a window of time, and each is an event with
the probability true rate / bound: Lewis and Shedler, "Simulation of nonhomogeneous Poisson
processes by thinning". The bounds are those of interval arithmetic, so the width of a window
decides the work and never the distribution.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import status_from
from jaxepi.analyses.monte_carlo.runs.base import Runs, action_status
from jaxepi.analyses.monte_carlo.runs.events import TWO_DRAWS, Events
from jaxepi.compiler.lanes import either
from jaxepi.models.base import State, real
from jaxepi.models.individuals.whole_effects import whole_effect
from jaxepi.models.jumps import JumpProcess
from jaxepi.models.parameters import Named
from jaxepi.models.timing.actions import ROUNDING, At, When
from jaxepi.models.timing.firing import Instant, fire, fired_before_start, too_frequent
from jaxepi.models.tracing.time_dependence import bounds_over
from jaxepi.models.tracing.traces import depends_on_time, new_trace
from jaxepi.numerics.functions.special import log
from jaxepi.numerics.sampling.streams import bits, uniform
from jaxepi.status import Status

_MOST_SWITCHES = 64
"""The direct method looks at each of them for every event."""
_UNSEEN = 1e-3
"""A window is too wide if negative rates could hide more than this many events in it."""


class _Clock(NamedTuple):
    now: Array
    """NaN if the run has failed."""
    place: Array
    counts: State
    width: Array
    """Of the next window. It depends on the run's past alone, and not on the stops."""
    fired: tuple[Array, ...]
    held: tuple[Array, ...]
    status: Array
    """Of the actions."""


class _Window(NamedTuple):
    end: Array
    ceiling: Array
    """A bound on the sum of the rates."""
    usable: Array
    """The bounds are of use, and no condition changes."""
    unlimited: bool
    """Nothing depends on time, so that any width will do."""


def _instant(t: Array) -> Array:
    return ROUNDING * jnp.maximum(t, 1)


def _just_after(t: Array) -> Array:
    """Conditions are read here, so that `t >= 10` has acted in the state that is saved at 10."""
    return t + 2 * _instant(t)


def check_bounded_in_time(process: JumpProcess) -> None:
    """Refuse, before any work, a use of `t` that interval arithmetic cannot follow."""

    def bounds(s: State, p: Named, t: Array) -> Any:
        conditions = process.actions.triggered
        return bounds_over(
            lambda t: (process.rates(s, p, t), [when.holds(s, p, t) for when in conditions]),
            t,
            t + 1,
        )

    if process.actions.triggered or depends_on_time(process):
        new_trace(process, bounds)


def exact_method(process: JumpProcess, p: Named, stops: np.ndarray, max_events: int) -> Events:
    """The direct method where the trace shows that it is enough."""
    switches = process.switches(p)
    direct = switches.complete and switches.times.size <= _MOST_SWITCHES and not process.actions
    return (Events if direct else Thinning)(process, p, stops, max_events)


class Thinning(Events):
    def __init__(self, process: JumpProcess, p: Named, stops: np.ndarray, max_events: int) -> None:
        super().__init__(process, p, stops, max_events)
        self._actions = process.actions

    def start(self, streams: Array) -> Runs:
        runs, actions = super().start(streams), self._actions
        fired = tuple(fired_before_start(action, self._p) for action in actions.timed)
        held = (jnp.array(False),) * len(actions.triggered)

        def begin(stream: Array, counts: State) -> _Clock:
            return self._acted(_Clock(real(0), stream, counts, real(1), fired, held, jnp.int8(0)))

        clock = jax.vmap(begin)(streams, runs.counts)
        return runs._replace(counts=clock.counts, clock=clock)

    def advance(self, runs: Runs, streams: Array, start: Array, stop: Array) -> Runs:
        after = super().advance(runs, streams, start, stop)
        # No candidate need have fallen where a table has ended.
        valid = jax.vmap(lambda counts: self._rates(counts, real(stop))[1])(after.counts)
        status = jnp.where(after.clock.status != 0, after.clock.status, after.status)
        status = jnp.where(status != 0, status, status_from((~valid, Status.INVALID_RATE)))
        return after._replace(status=jnp.where(runs.status != 0, runs.status, status))

    def _next(self, clock: Any, stop: Array) -> Any:
        now, place, counts, width = clock[:4]
        next_action = self._next_action(clock)
        window = self._window(counts, now, width, next_action)
        # What is still undecided within one instant is a jump, and is stepped over.
        sliver = ~window.usable & (width <= _instant(now))
        due = now - log(uniform(place, 0)) / jnp.where(window.usable, window.ceiling, 0)
        candidate = due < window.end
        then = jnp.where(window.usable | sliver, jnp.minimum(due, window.end), now)

        sums, valid = self._rates(counts, jnp.minimum(then, stop))
        target = jnp.where(candidate, uniform(place, 1) * window.ceiling, jnp.inf)
        event = self._passed(sums, target)
        if not window.unlimited:
            rejected = ~window.usable | (candidate & (event == len(sums)))
            width = jnp.where(rejected, width / 2, jnp.where(then == now + width, 2 * width, width))
            width = jnp.where(sliver, 1, jnp.maximum(width, _instant(then) / 2))
        after = clock._replace(
            now=jnp.minimum(then, stop),
            place=place + TWO_DRAWS,
            counts=self._after(counts, event),
            width=width,
        )
        moves = valid & (then <= stop)
        after = either(moves, self._acted(after, moves), clock)
        return after._replace(now=jnp.where(valid & (after.status == 0), after.now, jnp.nan))

    def _rates(self, counts: State, t: Array) -> tuple[Any, Array]:
        """Their running sums, and whether they and the counts are valid."""
        rates = self._process.rates(counts, self._p, t)
        sums = self._running_sums(rates)
        valid = (sums[-1] < jnp.inf) & (t >= 0)
        for value in (*rates, *counts.values()):
            valid &= jnp.all(value >= 0)
        return sums, valid

    def _window(self, counts: State, now: Array, width: Array, next_action: Any) -> _Window:
        process, p = self._process, self._p
        end = jnp.minimum(now + width, next_action)
        rates = bounds_over(lambda t: process.rates(counts, p, t), now, end)
        conditions = bounds_over(
            lambda t: [action.holds(counts, p, t) for action in self._actions.triggered],
            _just_after(now),
            _just_after(end),
        )
        ceiling = jnp.abs(sum(jnp.sum(rate.high) for rate in rates))
        if all(x.is_exact for x in (*rates, *conditions)):
            return _Window(real(next_action), ceiling, jnp.array(True), True)
        deficit = sum(jnp.maximum(-rate.low, 0).sum() for rate in rates)
        usable = (ceiling < jnp.inf) & (deficit * (end - now) <= _UNSEEN)
        for condition in conditions:
            usable &= condition.low == condition.high
        return _Window(end, ceiling, usable, False)

    def _next_action(self, clock: _Clock) -> Array:
        """A hair early, so that an action at 3 × 0.1 has acted in the state saved at 0.3."""
        pairs = zip(self._actions.timed, clock.fired, strict=True)
        times = (action.time_of(fired, self._p) for action, fired in pairs)
        first = functools.reduce(jnp.minimum, times, real(jnp.inf))
        return jnp.maximum(first * (1 - ROUNDING / 2), clock.now)

    def _acted(self, clock: _Clock, wanted: Any = True) -> _Clock:
        actions, p, now = self._actions, self._p, clock.now
        if not actions:
            return clock
        due = [action.fired_by(now, p) for action in actions.timed]
        flags = [
            too_frequent(action, p, now, _instant(now) / ROUNDING**0.5) for action in actions.timed
        ]
        endless = functools.reduce(jnp.logical_or, flags, jnp.array(False))

        def effect(action: At | When, counts: State, t: Array, number: Array) -> State:
            if isinstance(action, At):
                t = action.time_of(action.fired_by(now, p) - 1, p)
            stream = bits(bits(clock.place, 1), number)
            return whole_effect(self._process, action, counts, p, t, stream)

        before = Instant(clock.counts, clock.fired, clock.held, endless | ~jnp.asarray(wanted))
        after = fire(actions, before, due, p, _just_after(now), effect)
        status = action_status(self._process, after.phase, after.endless)
        return clock._replace(counts=after.phase, fired=after.fired, held=after.held, status=status)
