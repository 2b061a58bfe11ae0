"""Look for steady states from many starts, and tell the new ones from those already found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.equations import Equations
from jaxepi.compiler.lanes import largest_lane, only_if
from jaxepi.numerics.linear.matrices import row_of
from jaxepi.numerics.roots.newton import Box, Level, Solution, newton
from jaxepi.numerics.roots.starts import Scatter

ORBIT_STARTS = 4
RAREST = 1e-25
"""The share of the population below which an infection counts as absent."""


class Roots(NamedTuple):
    """Different roots in the first `number` rows, and NaN below. `number` may exceed the rows."""

    rows: Array
    number: Array

    @classmethod
    def none(cls, capacity: int, unknowns: int) -> "Roots":
        return cls(jnp.full((capacity, unknowns), jnp.nan), jnp.zeros((), int))

    def holds(self, root: Solution, unit: Array, relative: Any = 2e-7) -> Array:
        tolerance = relative * jnp.abs(root.x) + 1e-16 * unit + root.spread

        def compare(i: Array, seen: Array) -> Array:
            return seen | jnp.all(jnp.abs(row_of(self.rows, i) - root.x) <= tolerance)

        return lax.fori_loop(0, self.filled, compare, jnp.array(False))

    @property
    def filled(self) -> Array:
        """A number of rows beyond which no point beside this one has a root."""
        return jnp.minimum(largest_lane(self.number), len(self.rows))

    def extended(self, x: Array, new: Array) -> "Roots":
        slot = (jnp.arange(len(self.rows)) == self.number)[:, None]
        return only_if(new, lambda: Roots(jnp.where(slot, x, self.rows), self.number + 1), self)

    def lowest(self, most: int) -> Array:
        """The first `most` rows by their first entry."""

        def take(waiting: Array, _: None) -> tuple[Array, Array]:
            row = jnp.argmin(jnp.where(waiting, self.rows[:, 0], jnp.inf))
            found = jnp.where(waiting.any(), row_of(self.rows, row), jnp.nan)
            return waiting & (jnp.arange(waiting.size) != row), found

        return lax.scan(take, ~jnp.isnan(self.rows[:, 0]), length=most)[1]


class WideSearch:
    """Starts along the orbit and all over the box. Every other one avoids disease-free states."""

    def __init__(self, equations: Equations, count: int, centre: Array | None = None) -> None:
        dynamics = equations.dynamics
        count = int(min(count, dynamics.most_starts))
        self.equations, self.count = equations, count + ORBIT_STARTS
        self._scatter = Scatter(Box(*(ends[: dynamics.states] for ends in dynamics.box)), count)
        self._centre = equations.structure.start[: dynamics.states] if centre is None else centre

    def first_scale(self) -> Array:
        return jnp.maximum(self.equations.structure.scale, jnp.abs(self._centre).sum())

    def start(self, number: Array, scale: Array) -> tuple[Array, Array]:
        """The start, and the scale for later ones: the orbit may outgrow the initial state."""
        dynamics, structure = self.equations.dynamics, self.equations.structure

        def on_orbit() -> Array:
            x = dynamics.along_orbit(structure.start, self.equations.p, number)[: dynamics.unknowns]
            fair = jnp.all((x == dynamics.box.clip(x)) & (jnp.abs(x) < 1e12 * structure.scale))
            return jnp.where(fair, x, structure.start[: dynamics.unknowns])

        early = number < ORBIT_STARTS
        x = lax.cond(early, on_orbit, lambda: self._scattered(number - ORBIT_STARTS, scale))
        x = jnp.where(self.equations.counters[: x.size], structure.start[: x.size], x)
        return x, jnp.where(early, jnp.maximum(scale, jnp.abs(x[: dynamics.states]).sum()), scale)

    def _scattered(self, number: Array, scale: Array) -> Array:
        dynamics = self.equations.dynamics

        def phase(age: Any) -> Array:
            """A history repeats with the period, and each entry comes from another start."""
            donor = (number * (1 + 6 * age) + age) % len(self._scatter)
            # Nothing says how large the state can be if it starts from almost nothing.
            size = jnp.where(number % 4 == 3, jnp.maximum(scale, 1), scale)
            state = self._scatter.start(donor, size, self._centre)
            return dynamics.phase(state, self.equations.p)[: dynamics.unknowns]

        if dynamics.unknowns == dynamics.states or dynamics.period == 1:
            return phase(0)
        entries = np.arange(dynamics.phases)
        ages = np.array([np.sum(dynamics.owners[:i] == dynamics.owners[i]) for i in entries])
        return lax.map(phase, jnp.arange(dynamics.period))[ages % dynamics.period, entries]

    def level(self, number: Array, start: Array) -> Level | None:
        dynamics = self.equations.dynamics
        if not dynamics.infected.any():
            return None
        ill = (
            dynamics.infected[: start.size]
            & (number % 2 == 1)
            & jnp.any(dynamics.infected[: start.size] & (start > 0))
        )
        return Level(jnp.where(ill, 1 / self.equations.structure.scale, 0), RAREST, False)

    def roots(self, capacity: int, earlier: Roots | None = None) -> Roots:
        """All that are found, also from the `earlier` roots of a point nearby."""
        system = self.equations.system

        def search(number: Array, state: tuple[Roots, Array]) -> tuple[Roots, Array]:
            roots, scale = state
            x, scale = self.start(jnp.minimum(number, self.count - 1), scale)
            level = self.level(jnp.where(number < self.count, number, 0), x)
            if earlier:
                x = jnp.where(number < self.count, x, row_of(earlier.rows, number - self.count))
            root = newton(system, x, jnp.isfinite(x).all(), level)
            new = root.converged & ~roots.holds(root, system.unit)
            new = only_if(new, lambda: self.equations.is_steady(root.x), new)
            return roots.extended(root.x, new), scale

        first = Roots.none(capacity, self.equations.dynamics.unknowns), self.first_scale()
        return lax.fori_loop(0, self.count + (earlier.filled if earlier else 0), search, first)[0]
