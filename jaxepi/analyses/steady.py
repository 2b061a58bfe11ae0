"""A model as equations in a vector, whose roots are its equilibria, fixed points or cycles."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Call, Extent, Plan, Values, longest_delay
from jaxepi.errors import InputError
from jaxepi.models.base import Model, State, real
from jaxepi.models.maps import Map
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.tracing import depends_on_time, operations
from jaxepi.numerics.history import bucket
from jaxepi.numerics.matrices import null_projector, row_norm, times
from jaxepi.numerics.newton import Box, distinct, newton, scattered
from jaxepi.numerics.roots import undifferentiated

_WARMING_LAPS, _ORBIT_STARTS, _LARGEST_PHASE = 128, 4, 2048


class Found(NamedTuple):
    """Roots in rows, ascending in the first variable and padded with NaN, and how many in all."""

    roots: Array
    number: Array


def check_repeats(model: Any, purpose: str) -> None:
    """Refuse a model that changes with time in a way that leaves it no steady state."""
    if model.time_step is None:
        if depends_on_time(model) and not model.process.breaks:
            raise InputError(
                f"A rate of {model.name} changes with t, so {purpose} has no meaning. If it only "
                'changes at certain times, name them, as in breaks=["t_start"].'
            )
    elif model.cycle is None and depends_on_time(model):
        raise InputError(
            f"The step of {model.name} changes with t, so {purpose} has no meaning. If it repeats, "
            'a Map can name the parameter that holds its number of steps, as in cycle="year". '
            "Otherwise use attractor or trajectory."
        )


class Steady:
    """The equations for states that return after `period` laps. A lap is a cycle of the forcing,
    or else one step. In continuous time they are for states that do not move.

    A *phase* is a vector here: the state, then any history. The unknowns are the state alone
    where the history follows from it, and otherwise the whole phase.
    """

    def __init__(self, model: Any, p: Named, call: Call, period: int = 1) -> None:
        self.model, self.period, self._room = model, period, call.size
        self.continuous = not isinstance(model, Map)
        first = self._first(p)
        keys = (*model.state, *sorted(first.keys() - set(model.state)))
        self._shapes = {key: first[key].shape for key in keys}
        self.owners = [key for key, shape in self._shapes.items() for _ in range(math.prod(shape))]
        """The key of each entry of a phase."""
        self.states, self.phases = len(model.state), len(self.owners)
        self.has_breaks = self.continuous and bool(model.process.breaks)
        self.forced = not self.continuous and model.cycle is not None
        self.unknowns = self.phases if period > 1 or self.forced else self.states
        limits = [_limits(model, key) for key in self.owners[: self.unknowns]]
        self.box = Box(*np.array(limits, float).T)
        # Traced once, however many equations use it.
        self._traced_motion = jax.jit(
            lambda phase, values, t: self._motion(phase, Named(values), t)
        )

    def _first(self, p: Named) -> State:
        return self.model.initial_state(p) if self.continuous else self.model.start(p, self._room)

    def packed(self, phase: State) -> Array:
        return jnp.concatenate([real(phase[key]).ravel() for key in self._shapes])

    def unpacked(self, phase: Array) -> State:
        return {
            key: phase[self.owners.index(key) :][: math.prod(shape)].reshape(shape)
            for key, shape in self._shapes.items()
        }

    def start(self, p: Named) -> Array:
        return self.packed(self._first(p))

    def phase(self, x: Array, p: Named) -> Array:
        """The phase that goes with the unknowns `x`, or with a state that has always been `x`."""
        if x.size == self.phases:
            return x
        return self.packed(
            self.model.settled(dict(zip(self.model.state, x, strict=True)), p, self._room)
        )

    def late(self, p: Named) -> Array:
        """A time from which on nothing changes."""
        if not self.continuous:
            return jnp.zeros((), int)
        return 1 + 2 * jnp.abs(jnp.append(self.model.break_times(p), 0)).max()

    def lap(self, phase: Array, p: Named, step: Any = None) -> Array:
        """The phase one lap later. `step(phase, p, t)` may stand in for the model's."""
        step = step or self.model.advance
        if not self.forced:
            return self.packed(step(self.unpacked(phase), p, self.late(p)))
        steps = lax.stop_gradient(p[self.model.cycle]).astype(int)
        return self.packed(
            lax.fori_loop(0, steps, lambda t, s: step(s, p, t), self.unpacked(phase))
        )

    def motion(self, phase: Array, p: Named, t: Array | None = None) -> Array:
        """The phase after the whole period, or in continuous time its rate of change."""
        return self._traced_motion(phase, dict(values_of(p)), self.late(p) if t is None else t)

    def _motion(self, phase: Array, p: Named, t: Array) -> Array:
        if self.continuous:
            return self.packed(self.model.field(self.unpacked(phase), p, t))
        if self.period == 1:
            return self.lap(phase, p)
        return lax.fori_loop(0, self.period, lambda _, phase: self.lap(phase, p), phase)

    def pace(self, p: Named) -> Array:
        """A typical rate, so that equations in continuous time do not depend on its unit."""
        if not self.continuous:
            return real(1)
        rate = row_norm(jax.jacfwd(self.motion)(self.start(p) + 1, p))
        return lax.stop_gradient(jnp.where((rate > 0) & (rate < jnp.inf), rate, 1))

    def change(self, x: Array, p: Named, pace: Any = 1) -> Array:
        moved = self.motion(self.phase(x, p), p)
        return moved / pace if self.continuous else moved[: x.size] - x

    def unconserved(self, p: Named, starts: Array) -> Array:
        """Rows that span the changes of state from `starts`, for `conserved`."""
        if self.states == 1:
            return jnp.ones((1, 1), float)
        pace, states = self.pace(p), starts[:, : self.states]
        if self.has_breaks:
            # A sum keeps its initial value only if nothing alters it before the last break either.
            edges = jnp.append(0, jnp.maximum(self.model.break_times(p), 0))
            middles = (edges + jnp.append(edges[1:], self.late(p))) / 2
            rows = jax.vmap(lambda t: jax.vmap(lambda x: self.motion(x, p, t))(starts))(middles)
            rows, states = jnp.concatenate(rows) / pace, jnp.tile(states, (middles.size, 1))
        else:
            rows = jax.vmap(self.change, (0, None, None))(starts, p, pace)[:, : self.states]
        sizes = (jnp.abs(rows) + jnp.abs(states)).max(axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(rows / sizes).all(axis=1, keepdims=True), rows / sizes, 0)

    def conserved(self, rows: Array) -> Array:
        """The projector onto the sums of state variables that none of the changes alters.

        They are found from the numbers, because a user's step or a birth rate that balances the
        deaths conserves the population without saying so.
        """
        if self.states == 1:
            return jnp.zeros((1, 1), float)
        return null_projector(lax.stop_gradient(rows.reshape(-1, self.states)), 1e-13)

    def along_sums(self, x: Array, p: Named, laws: Array, offset: Array) -> Array:
        """The part of `offset` that alters conserved sums, as a change of the phase at `x`."""
        state, part = x[: self.states], times(laws, offset[: self.states])
        if self.states == 1:
            return jnp.zeros(self.phases, float)
        return jax.jvp(lambda state: self.phase(state, p), (state,), (part,))[1]

    def residual(self, x: Array, p: Named, laws: Array, pace: Any = 1) -> Array:
        """0 at the steady states whose conserved sums are those of the initial state."""
        # Projected here and again, or its rounding would swamp the equation of a rare infection.
        offset = times(laws, x[: self.states] - self.start(p)[: self.states])
        return self.change(x, p, pace) - self.along_sums(x, p, laws, offset)[: x.size]

    def linearised(self, x: Array, p: Named, laws: Array) -> Array:
        """The Jacobian of `motion`, with the neutral directions of conserved sums made stable."""
        jacobian = jax.jacfwd(self.motion)(self.phase(x, p), p)
        sums = jax.vmap(lambda v: self.along_sums(x, p, laws, v), out_axes=1)(
            jnp.eye(self.phases, dtype=float)
        )
        return jacobian - sums * (2 * row_norm(jacobian) if self.continuous else 1)

    def starts(self, p: Named, count: int, centre: Array | None = None) -> Array:
        """Where Newton starts: all over the box, and last of all along the initial orbit."""
        first, n = self.start(p), self.states
        centre = first[:n] if centre is None else centre
        states = scattered(Box(self.box.low[:n], self.box.high[:n]), centre, count)
        rows = states
        if self.unknowns > n:
            # Each entry of a history comes from another start, and they repeat with the period.
            settled = jax.vmap(self.phase, (0, None))(states, p)
            ages = np.array(
                [i - self.owners.index(key) + (i >= n) for i, key in enumerate(self.owners)]
            )
            donors = (
                np.arange(len(states))[:, None] * (1 + 6 * (ages % self.period))
                + ages % self.period
            ) % len(states)
            rows = settled[donors, np.arange(self.phases)]
        if self.continuous:
            return jnp.concatenate([rows, jnp.tile(first, (_ORBIT_STARTS, 1))])

        def onward(phase: Array, laps: Array) -> tuple[Array, Array]:
            phase = lax.fori_loop(0, laps, lambda _, phase: self.lap(phase, p), phase)
            return phase, phase[: self.unknowns]

        orbit = lax.scan(onward, first, jnp.array([_WARMING_LAPS] + [1] * (_ORBIT_STARTS - 1)))[1]
        inside = jnp.all(
            (orbit >= real(self.box.low)) & (orbit <= real(self.box.high)) & jnp.isfinite(orbit)
        )
        return jnp.concatenate([rows, jnp.where(inside, orbit, first[: self.unknowns])])

    def typical(self, starts: Array) -> Array:
        """The mean of the starts along the initial orbit."""
        return starts[-_ORBIT_STARTS:].mean(axis=0)

    def roots(self, p: Named, laws: Array, starts: Array, most: int) -> Found:
        pace = self.pace(p)

        def search(start: Array) -> tuple[Array, Array]:
            root = newton(lambda x: self.residual(x, p, laws, pace), start, self.box)
            return root.x, root.converged & self.genuine(root.x, p, pace)

        return Found(*distinct(*jax.vmap(search)(starts), self.box.unit, most))

    def genuine(self, x: Array, p: Named, pace: Any = 1) -> Array:
        """Whether `x` is steady, keeps the model's rules all the way, and has no shorter period."""
        phase = self.phase(x, p)
        sizes = jnp.abs(phase) + 1e-6 * (jnp.abs(phase).max() + self.box.unit.min().item())
        if self.continuous:
            # At a later time than the search used, in case a rate never stops changing.
            moved = self.motion(phase, p, math.e * self.late(p))
            return jnp.all(jnp.abs(moved) <= 1e-6 * pace * sizes)
        steps = p[self.model.cycle].astype(int) if self.forced else 1

        def step(t: Array, state: tuple[State, Array]) -> tuple[State, Array]:
            after, broken = self.model.checked_step(state[0], p, t % steps)
            distance = jnp.max(jnp.abs(self.packed(after) - phase) / sizes)
            last, whole = t + 1 == self.period * steps, (t + 1) % steps == 0
            fits = jnp.where(last, distance <= 1e-5, ~whole | (distance > 1e-4))
            return after, state[1] & fits & ~broken & ~self.model.outside(after)

        return lax.fori_loop(0, self.period * steps, step, (self.unpacked(phase), jnp.array(True)))[
            1
        ]


def conserved_sums(steady: Steady, p: Named) -> Array:
    """`Steady.conserved` for one point."""
    count = 4 * steady.states + 16
    return undifferentiated(
        lambda: steady.conserved(steady.unconserved(p, steady.starts(p, count)))
    )


def search_plan(plan: Plan, model: Model, extent: Extent, together: int, laps: int) -> Plan:
    """`plan`, laid out for `together` searches side by side that take `laps` for a step of all."""
    cycle = [model.cycle] if isinstance(model, Map) and model.cycle else []
    longest = {name: extent.largest(name) for name in (*model.delays, *cycle)}
    size = model.dimension(longest) if isinstance(model, Map) else len(model.state)
    if size > _LARGEST_PHASE:
        raise InputError(
            f"With its history the state of {model.name} has {size:,.0f} numbers, but stability "
            f"can be found for {_LARGEST_PHASE:,} at most. Shorten the delay, or use attractor."
        )
    steps = longest[cycle[0]] if cycle else 1

    def room(values: Values) -> np.ndarray:
        """A finer ladder than orbits use, because the work grows with the cube of the room."""
        return bucket(longest_delay(model, values), growth=2)

    return dataclasses.replace(
        plan,
        cost=40 * laps * steps * (operations(model) + 8) * len(model.state) / 4 + 50 * size**3,
        lanes=int(np.clip(8192 // (together * size), 1, 128)),
        worth_optimising=3e8,
        shared=(*model.delays, *cycle),
        size=room if model.delays else None,
        needs_float64=True,
    )


def _limits(model: Model, key: str) -> tuple[float, float]:
    """The model's bounds. Without any, numbers of people are at least 0, and others are free."""
    low = 0 if model.infected or model.units != "1" else -math.inf
    return getattr(model, "bounds", {}).get(key, (low, math.inf))
