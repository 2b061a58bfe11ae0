"""The equations whose roots are a model's steady states, with its totals and counters held fixed.

A conserved total or a case counter makes every state one of a continuum, on which Newton's method
fails. Both are found from slopes at arbitrary states, because a user's model does not declare them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named
from jaxepi.numerics.integration.relaxation import End
from jaxepi.numerics.linear.matrices import dependent_rows, product, times
from jaxepi.numerics.roots.newton import Box, System, value_and_jacobian
from jaxepi.numerics.roots.starts import spread_evenly


class Structure(NamedTuple):
    """What holds at one parameter point, whatever the state."""

    start: Array
    """The phase from which on the model does not change."""
    totals: Array
    """For each entry of the state: the weights of a conserved total that fixes it, or else 0."""
    idle: Array
    """Entries of the state that feed nothing, not even themselves."""
    coupling: Array
    """How each entry of the state changes with each other, at an arbitrary state."""
    pace: Array
    scale: Array
    """The size of the whole state."""

    @property
    def counters(self) -> Array:
        """The idle entries that no total fixes."""
        return self.idle & ~self.totals.any(axis=1)


def structure_of(dynamics: Dynamics, p: Named) -> Structure:
    n, start = dynamics.states, dynamics.after_changes(dynamics.start(p), p)
    scale = lax.stop_gradient(_scale(dynamics, start[:n]))
    places = _arbitrary_phases(dynamics, lax.stop_gradient(start), scale)
    drifts, jacobians = lax.map(
        lambda z: value_and_jacobian(lambda z: dynamics.drift(z, p), z), places
    )
    pace = lax.stop_gradient(dynamics.pace(jacobians[0]))
    by_owner = (dynamics.owners[:, None] == np.arange(n)).astype(float)
    coupling = product(lax.stop_gradient(jacobians[0, :n]), by_owner)
    if dynamics.phases == 1:
        return Structure(start, jnp.zeros((1, 1)), jnp.zeros(1, bool), coupling, pace, scale)
    # A step such as N × (C / N + new) keeps C only to within rounding.
    rounding = dynamics.subtracts * dynamics.noise * np.eye(n, dynamics.phases)
    reaches = ~(jnp.abs(jacobians[:, :n]) <= rounding)
    feeds = times(by_owner.T, reaches.any(axis=(0, 1)).astype(float)) > 0
    idle = ~feeds & ~dynamics.switching(p) & ~dynamics.infected[:n]
    totals = _conserved_totals(dynamics, drifts, jacobians * places[:, None], places, idle)
    return Structure(start, totals, idle, coupling, pace, scale)


def _scale(dynamics: Dynamics, state: Array) -> Array:
    """A model of the infected alone starts at a size that says little about what they can reach."""
    total, ill = jnp.abs(state).sum(), dynamics.infected[: dynamics.states]
    if not ill.any():
        return jnp.where(total > 0, total, 1)
    room = (dynamics.box.high - dynamics.box.low)[: dynamics.states][ill].sum()
    guess = room if np.isfinite(room) else jnp.where(total < 1, 1, 1e4 * total)
    return jnp.where(jnp.any(~ill & (state != 0)), total, guess)


def _arbitrary_phases(dynamics: Dynamics, start: Array, scale: Array) -> Array:
    """One with much in every class, and one with little in those that start empty."""
    low, high = (ends[dynamics.owners] for ends in dynamics.box)
    factors = 0.5 + spread_evenly(2, dynamics.phases + 4)[:, : dynamics.phases]
    floors = np.array([[0.1], [0.001]]) * scale / dynamics.states
    places = (start + floors) * factors
    room = np.where(np.isfinite(high - low), high - low, 0) * factors / 8
    return jnp.where(places >= high, high - room, jnp.where(places <= low, low + room, places))


def _conserved_totals(
    dynamics: Dynamics, drifts: Array, slopes: Array, places: Array, idle: Array
) -> Array:
    """A total is conserved if the equation of one class follows from those of the others.

    The total then stands in for that equation. It is never a rare infection's if it can be the
    susceptibles', and a class that feeds nothing explains no other.
    """
    n, size = dynamics.states, dynamics.phases
    rows = jnp.concatenate([*slopes, drifts.T], axis=1)
    sizes = lax.stop_gradient(jnp.abs(rows).sum(1) + dynamics.subtracts * jnp.abs(places).sum(0))
    sizes = jnp.where(sizes > 0, sizes, 1)
    ill = dynamics.infected[:n]
    first = np.concatenate([np.arange(n, size), np.flatnonzero(ill), np.flatnonzero(~ill)[::-1]])
    # The classes that may be idle come twice, since they must follow all that are not.
    order = np.append(first, np.flatnonzero(~ill))
    again, is_idle = (
        np.arange(order.size) >= size,
        jnp.append(idle, np.zeros(size - n, bool))[order],
    )
    relations = dependent_rows(
        (rows / sizes[:, None])[order],
        (order < n) & (is_idle == again),
        ~is_idle & ~again,
        16 * dynamics.noise,
    )
    relations = jnp.where(jnp.abs(relations) > 1e3 * dynamics.noise, relations, 0)
    entries = (order[:, None] == np.arange(size)).astype(float)
    return product(entries.T[:n], product(relations, entries)) * sizes[:n, None] / sizes


class Equations:
    """The drift in units of its pace, plus a pull toward the initial totals and counters."""

    def __init__(self, dynamics: Dynamics, p: Named, structure: Structure | None = None) -> None:
        self.dynamics, self.p = dynamics, p
        self.structure = structure = structure or structure_of(dynamics, p)
        n, size = dynamics.states, dynamics.phases
        self.counters = jnp.append(structure.counters, np.zeros(size - n, bool))
        held = structure.totals + jnp.where(structure.counters[:, None], np.eye(n, size), 0)
        self._held = jnp.concatenate([held, np.zeros((size - n, size))])

    def rescaled(self, scale: Array) -> "Equations":
        return Equations(self.dynamics, self.p, self.structure._replace(scale=scale))

    def pulled_drift(self, phase: Array, pull: float = 1) -> Array:
        drift = jnp.where(self.counters, 0, self.dynamics.drift(phase, self.p))
        excess = times(self._held, phase - self.structure.start)
        return drift * (1 / self.structure.pace) - pull * excess

    def residual(self, x: Array, pull: float = 1) -> Array:
        return self.pulled_drift(self.dynamics.phase(x, self.p), pull)[: x.size]

    @property
    def system(self) -> System:
        dynamics = self.dynamics
        unit = jnp.full(dynamics.unknowns, self.structure.scale)
        return System(self.residual, dynamics.box, unit, dynamics.subtracts, dynamics.noise)

    def off_the_walls(self, x: Array) -> Array:
        """The phase, with a trace of what is 0: slopes there may be 0/0, or one-sided."""
        dynamics = self.dynamics
        start, scale = lax.stop_gradient(self.structure.start[: x.size]), self.structure.scale
        traces = jnp.where(
            dynamics.infected[: x.size], 1e-130 * scale, 1e-50 * (start + 1e-20 * scale)
        )
        return dynamics.phase(x + jnp.where((x == 0) & (dynamics.box.low == 0), traces, 0), self.p)

    def jacobian(self, x: Array) -> Array:
        """Of the model's own drift."""
        jacobian = jax.jacfwd(self.dynamics.drift)(self.off_the_walls(x), self.p)
        traces = jnp.abs(jacobian) < 1e-45 * self.structure.pace
        return jacobian - jnp.where(traces, lax.stop_gradient(jacobian), 0)

    def stabilised(self, jacobian: Array) -> Array:
        """With the modes of totals and counters made to fade fastest, so they decide nothing."""
        pull = lax.stop_gradient(self.dynamics.pace(jacobian))
        pull *= 1 if self.dynamics.subtracts else 2 + jnp.sqrt(len(jacobian))
        return jnp.where(self.counters[:, None], 0, jacobian) - pull * self._held

    def is_steady(self, x: Array) -> Array:
        """Whether a root is a true steady state: the totals were only inferred."""
        phase, start = self.dynamics.phase(x, self.p), self.structure.start
        slack = 1e-7 * times(jnp.abs(self._held), jnp.abs(phase) + jnp.abs(start))
        slack += 1e-13 * (jnp.abs(phase).max() + self.structure.scale)
        kept = jnp.all(jnp.abs(times(self._held, phase - start)) <= slack)
        return kept & self.dynamics.keeps_rules(phase, self.p, self.structure.scale)

    def growing(self, x: Array) -> Array:
        """The counters that go on counting at the steady state `x`."""
        phase, n = self.dynamics.phase(x, self.p), self.dynamics.states
        drift, jacobian = value_and_jacobian(lambda z: self.dynamics.drift(z, self.p), phase)
        sizes = jnp.abs(phase)
        noise = (
            1e-9 * times(jnp.abs(jacobian), sizes)
            + self.dynamics.noise * self.dynamics.subtracts * sizes
        )
        return (self.counters & (jnp.abs(drift) > noise))[:n]

    def follow(self, watched: Array, effort: Array) -> End:
        """The orbit from the start, until the `watched` entries of the state rest."""
        dynamics, structure = self.dynamics, self.structure
        system = System(
            lambda phase: dynamics.drift(phase, self.p) * (1 / structure.pace),
            Box(*(ends[dynamics.owners] for ends in dynamics.box)),
            jnp.full(dynamics.phases, structure.scale),
            dynamics.subtracts,
            dynamics.noise,
        )
        return dynamics.follow(system, structure.start, self.p, watched[dynamics.owners], effort)
