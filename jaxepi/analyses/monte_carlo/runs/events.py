"""A jump process, event by event: Gillespie's direct method, with each run on its own clock."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import status_from
from jaxepi.analyses.monte_carlo.runs.base import Runs, start_status
from jaxepi.compiler.lanes import any_lane
from jaxepi.compiler.xla.fusion import once
from jaxepi.models.base import State, real
from jaxepi.models.individuals.counts import LARGEST_COUNT
from jaxepi.models.jumps import JumpProcess
from jaxepi.models.parameters import Named
from jaxepi.models.runs.monitors import Monitor
from jaxepi.models.state import end_to_end
from jaxepi.numerics.functions.special import log
from jaxepi.numerics.sampling.streams import STRIDE, uniform
from jaxepi.status import Status

_EVENTS_BETWEEN_CHECKS = 6
_WAITS, _NO_EVENT = -1.0, -2.0
TWO_DRAWS, _PER_STRIDE = np.uint64(2 * int(STRIDE) % 2**64), np.uint64(pow(int(STRIDE), -1, 2**64))
_WHOLE_BURST = np.uint64(_EVENTS_BETWEEN_CHECKS * int(TWO_DRAWS) % 2**64)


class _Clock(NamedTuple):
    now: Array
    """The time of the last event, or NaN if the run has failed."""
    place: Array
    """How far the run has come in its random stream."""
    counts: State


class Events:
    """For rates that are constant between the process's switches.

    A run that has passed a stop goes on towards the next, so that few wait for the slowest.

    An event that would fall beyond that is not taken. The same draw gives it again later, so
    stopping changes nothing.
    """

    def __init__(self, process: JumpProcess, p: Named, stops: np.ndarray, max_events: int) -> None:
        self._process, self._p, self._stops, self._max_events = process, p, stops, max_events
        self._in_groups = any(route.dims for route in process.routes)
        self._breaks = list(process.switches(p).times)

    def start(self, streams: Array) -> Runs:
        counts = {
            name: jnp.full(streams.shape + count.shape, count)
            for name, count in self._process.initial_state(self._p).items()
        }
        status = jnp.full(streams.shape, start_status(self._process, self._p))
        return Runs(counts, status, clock=_Clock(jnp.zeros(streams.shape), streams, counts))

    def advance(self, runs: Runs, streams: Array, start: Array, stop: Array) -> Runs:
        stops = jnp.asarray(self._stops)
        horizon = stops.at[jnp.searchsorted(stops, stop, side="right")].get(mode="clip")

        def taken(clock: _Clock) -> Array:
            """The number of events. Counting them instead would cost each draw a multiplication."""
            return ((clock.place - streams) * _PER_STRIDE).astype(int) >> 1

        def attempt(_: Array, runs: Runs) -> Runs:
            clock = jax.vmap(self._next, (0, None))(runs.clock, horizon)
            choose = jax.vmap(jnp.where)
            seen = {
                k: choose(clock.now <= stop, x, runs.counts[k]) for k, x in clock.counts.items()
            }
            monitor = runs.monitor and jax.vmap(self._held)(runs.monitor, runs.clock, clock.now)
            return Runs(seen, runs.status, monitor, clock)

        def burst(state: tuple[Runs, Array]) -> tuple[Runs, Array]:
            runs = lax.fori_loop(0, _EVENTS_BETWEEN_CHECKS, attempt, state[0])
            clock, before = runs.clock, state[0].clock
            busy = (clock.place - before.place == _WHOLE_BURST) & (clock.now <= stop)
            return runs, any_lane(busy & (taken(clock) <= self._max_events))

        runs = runs._replace(counts=runs.clock.counts)
        runs, _ = lax.while_loop(lambda state: state[1], burst, (runs, jnp.array(True)))
        counts = jax.vmap(lambda x: end_to_end(x.values()), out_axes=1)(runs.clock.counts)
        status = status_from(
            (counts.min(0) < 0, Status.NEGATIVE_COUNT),
            (counts.max(0) > LARGEST_COUNT, Status.COUNT_OVERFLOW),
            (jnp.isnan(runs.clock.now), Status.INVALID_RATE),
            (taken(runs.clock) > self._max_events, Status.TOO_MANY_EVENTS),
        )
        return runs._replace(status=jnp.where(runs.status != 0, runs.status, status))

    def _held(self, monitor: Monitor, clock: _Clock, until: Array) -> Monitor:
        return monitor.held(clock.counts, self._p, clock.now, until)

    def _next(self, clock: _Clock, stop: Array) -> _Clock:
        now, place, counts = clock
        inside, next_break = self._stretch(now)
        rates = self._process.rates(counts, self._p, inside)
        sums = self._running_sums(rates)
        valid = sums[-1] < jnp.inf
        for value in (*rates, *counts.values()):
            valid &= jnp.all(value >= 0)
        due = now - log(uniform(place, 0)) / jnp.where(valid, jnp.abs(sums[-1]), jnp.nan)
        then = jnp.minimum(due, next_break) if self._breaks else due
        moves = then <= stop
        happens = moves & (due < next_break) if self._breaks else moves

        # All that changes follows from the one number `event`, so XLA can update it in place.
        event = self._passed(sums[:-1], uniform(place, 1) * sums[-1])
        event = once(jnp.where(happens, event, jnp.where(then > stop, _WAITS, _NO_EVENT)))
        after = self._after(counts, event)
        moved = (event != _WAITS) & ~jnp.isnan(then)
        onward = jnp.where(moved, place + TWO_DRAWS, place)
        return _Clock(jnp.where(event == _WAITS, now, then), onward, after)

    def _running_sums(self, rates: list[Array]) -> Any:
        """Over the events, and within each over its groups."""
        if self._in_groups:
            return jnp.cumsum(end_to_end(rates))
        return list(itertools.accumulate(rates))

    def _passed(self, sums: Any, target: Array) -> Array:
        """How many of the running sums are at or below `target`."""
        if self._in_groups:
            return real(target >= sums).sum()
        event = real(0)
        for following, reach in enumerate(sums, 1):
            event = jnp.where(target < reach, event, following)
        return event

    def _after(self, counts: State, event: Array) -> State:
        """The counts after the event with this number. Any other number changes nothing."""
        if self._in_groups:
            process, first, happened = self._process, 0, []
            for route in process.routes:
                shape = process.groups.lengths(route.dims)
                numbers = real(first + np.arange(math.prod(shape)).reshape(shape))
                happened.append(real(event == numbers))
                first += numbers.size
            return {name: counts[name] + x for name, x in process.net_change(happened).items()}
        after = {}
        for name, changes in zip(self._process.state, self._process.changes.T, strict=True):
            after[name] = counts[name]
            for index in np.flatnonzero(changes).tolist():
                after[name] += jnp.where(event == index, float(changes[index]), 0)
        return after

    def _stretch(self, now: Array) -> tuple[Array, Any]:
        """A time strictly inside the stretch between breaks that holds `now`, and its end.

        It is never beyond the last stop, where a table of rates may have ended.
        """
        last, following = jnp.zeros(()), jnp.array(jnp.inf)
        for at in self._breaks:
            last = jnp.where(at <= now, jnp.maximum(at, last), last)
            following = jnp.where(at > now, jnp.minimum(at, following), following)
        length = jnp.minimum(following, self._stops[-1]) - last
        return last + jnp.minimum(length / 2, 1e-9 * jnp.maximum(last, 1)), following
