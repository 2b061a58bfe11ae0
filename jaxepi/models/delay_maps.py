"""Maps whose step also reads the state of a fixed number of steps ago."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.errors import InputError, check_names
from jaxepi.models.base import State
from jaxepi.models.maps import Map, Orbit, past_of, returned_state
from jaxepi.models.parameters import Named, count, values_of
from jaxepi.models.timing.firing import marks_of, without_marks
from jaxepi.models.tracing.gateway import call
from jaxepi.models.tracing.user_code import place_of
from jaxepi.numerics.formulas import Formula
from jaxepi.numerics.history import Each, lanes_last, read, written


class DelayMap(Map):
    """s' = step(s, lagged, p, t), where `lagged` is the state `delay` steps ago.

    `delay` names a whole-number parameter, which may be 0 and may be swept. Before time 0 the
    state is `history(p, t)`, or else the initial state. The other keywords are those of `Map`, and
    `new_infections` takes the same arguments as the step.

    >>> import jaxepi as jx
    >>> rabbits = jx.DelayMap(
    ...     lambda s, lagged, p, t: {"x": s.x + lagged.x},
    ...     state={"x": 1}, params={"tau": 1}, delay="tau",
    ... )
    >>> jx.sweep(rabbits, jx.analyses.Trajectory(times=range(6)))["x"].values
    array([ 1.,  2.,  3.,  5.,  8., 13.])
    """

    name = "delay_map"
    formula_methods = ()
    _takes = ("s", "lagged", "p", "t")

    def __init__(
        self,
        step: Callable[..., Mapping[str, Any]] | Mapping[str, Any],
        *,
        delay: str | None = None,
        history: Callable[..., Mapping[str, Any]] | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(step, **options)
        self.has_history = history is not None
        self._history = (
            None if history is None else self.function("history", history, (), ("p", "t"))
        )
        if not isinstance(delay, str):
            raise InputError(
                f"delay is {delay!r}, but must name the parameter that holds it: "
                'params={"tau": 3}, delay="tau".'
            )
        self.require(delay, "delay", count(1, "delay"))
        self.delay, self.delays, self.lags = delay, (delay,), (Formula(delay),)

    def start(self, p: Named, size: int) -> State:
        phase = super().start(p, size)
        if self._history is None:
            return phase
        # The room beyond the delay is never read, and a table need not reach so far back.
        ages = jnp.minimum(jnp.arange(1, size + 1), jnp.maximum(p[self.delay].astype(int), 1))
        past = jax.vmap(lambda t: self._before_start(p, t))(-ages)
        return phase | {past_of(name): values for name, values in past.items()}

    def _before_start(self, p: Named, t: Array) -> State:
        assert self._history is not None
        past = call(self._history, p, t, past=True)
        if not isinstance(past, Mapping):
            raise InputError(
                f"{place_of(self._history)}history must return a dict with the values before "
                f'time 0: {{"{self.state[0]}": ...}}.'
            )
        check_names(past, self.state, "history", "The state")
        return returned_state(self._history, tuple(past), past, self)

    def layout(self) -> dict[str, Any]:
        def whole_past(s: State, p: Named, t: Array) -> State:
            return s | self._before_start(p, t)

        return super().layout() | ({"history": whole_past} if self._history else {})

    def settled(self, state: State, p: Named, size: int) -> State:
        """The past of each variable runs from one step ago to `size` steps ago."""
        return state | {past_of(name): _repeated(state[name], size) for name in self.state}

    def advance(self, phase: State, p: Named, t: Array) -> State:
        after = self._next(*map(Named, self._states(phase, p)), p, t)
        for name in self.state:
            after[past_of(name)] = _in_front(phase[name], phase[past_of(name)][:-1])
        return after

    def _next_state(self, state: State, lagged: Sequence[State], p: Named, t: Array) -> State:
        return self._next(Named(state), Named(lagged[0]), p, t)

    def _states(self, phase: State, p: Named) -> list[State]:
        delay = p[self.delay].astype(int)
        lagged = {
            name: read(_in_front(phase[name], phase[past_of(name)]), delay) for name in self.state
        }
        return [{name: phase[name] for name in self.state}, lagged]

    def _next(self, *arguments: Any) -> State:
        return returned_state(self._step, self.state, call(self._step, *arguments), self)

    def leap(
        self, phase: State, tangent: State | None, p: Named, start: Array, steps: Array, most: int
    ) -> tuple[State, State | None, State]:
        """A phase and any vector tangent to it, `steps` later, and the least counts on the way.

        There are at `most` so many steps. The history is moved once, and not in every step. Points
        side by side must share the delay.
        """
        size = len(phase[past_of(self.state[0])])

        def run(each: Each, given: Any, values: Mapping[str, Array]) -> Any:
            delay, steps = values[self.delay].astype(int), values["_steps"]

            def rows(tapes: State, k: Array) -> tuple[State, ...]:
                places = size + k, size + k - delay
                return tuple({name: read(x, at) for name, x in tapes.items()} for at in places)

            def step(k: Array, carried: tuple[State, Any]) -> tuple[State, Any]:
                def one(v: Mapping[str, Array], s: State, old: State) -> State:
                    return self.held(s, self._next(Named(s), Named(old), Named(v), v["_start"] + k))

                after = each(one, *carried[1])
                tapes = {key: written(x, size + k + 1, after[key]) for key, x in carried[0].items()}
                return tapes, rows(tapes, k + 1)

            def moved(phase: State) -> tuple[State, State]:
                tapes = {}
                for name in self.state:
                    ahead = jnp.broadcast_to(phase[name], (most + 1, *phase[name].shape))
                    tapes[name] = jnp.concatenate([phase[past_of(name)][::-1], ahead])
                first = tapes, rows(tapes, jnp.zeros_like(steps))
                tapes, (state, _) = lax.fori_loop(0, steps, step, first)
                lowest = {name: jnp.nanmin(tapes[name][size:], 0) for name in self.nonnegative}
                return state | {
                    past_of(name): lax.dynamic_slice_in_dim(tape, steps, size)[::-1]
                    for name, tape in tapes.items()
                }, lowest

            if given[1] is None:
                phase, lowest = moved(given[0])
                return phase, None, lowest
            return jax.jvp(moved, given[:1], given[1:], has_aux=True)

        values = {**values_of(p), "_start": start, "_steps": steps}
        return lanes_last(run, (phase, tangent), values, wanted=True)

    def dimension(self, delays: Mapping[str, Any]) -> Any:
        return self.entries * (delays[self.delay] + 1)

    def begin(self, p: Named, size: int) -> Orbit:
        phase = self.start(p, size)
        state = {name: phase[name] for name in self.state}
        # The state at time t lies in the slot t modulo (delay + 1).
        ages = -jnp.arange(size + 1) % (p[self.delay].astype(int) + 1)
        rings = {
            name: jnp.concatenate([x[None], phase[past_of(name)]])[ages]
            if self._history or self.actions
            else _repeated(x, size + 1)
            for name, x in state.items()
        }
        return Orbit(state | marks_of(phase), self.outside(state), memory=rings)

    def iterate(self, orbit: Orbit, p: Named, start: Array, stop: Array, each: Each) -> Orbit:
        """Keep the last delay + 1 states in a ring, so that a step costs the same at any delay."""
        slots = p[self.delay].astype(int) + 1

        def step(t: Array, orbit: Orbit) -> Orbit:
            oldest = lax.rem(t + 1, slots)
            lagged = {name: read(ring, oldest) for name, ring in orbit.memory.items()}

            def one(s: State, old: State, p: Named) -> State:
                after = self._next(Named(without_marks(s)), Named(old), p, t)
                return self.acted(after | marks_of(s), p, t + 1)

            state = each(one, orbit.state, lagged)
            rings = {
                name: written(ring, oldest, state[name]) for name, ring in orbit.memory.items()
            }
            # Read the state back from the ring, or XLA copies the ring to keep `lagged` alive.
            state |= {name: read(ring, oldest) for name, ring in rings.items()}
            return self.moved(orbit, state, t + 1, each, rings)

        return lax.fori_loop(start, stop, step, orbit)


def _repeated(value: Array, count: int) -> Array:
    return jnp.full((count, *jnp.shape(value)), value)


def _in_front(newest: Array, past: Array) -> Array:
    return jnp.concatenate([newest[None], past]) if past.ndim > 1 else jnp.append(newest, past)
