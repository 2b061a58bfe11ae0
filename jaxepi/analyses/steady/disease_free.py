"""The disease-free state of any model, and its basic reproduction number.

Diekmann, Heesterbeek and Metz, "On the definition and the computation of the basic reproduction
ratio R0 in models for infectious diseases in heterogeneous populations".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.equations import Equations
from jaxepi.analyses.steady.stability import stability_of
from jaxepi.compiler.lanes import either, only_if
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named, values_of
from jaxepi.numerics.integration.relaxation import End, relaxed
from jaxepi.numerics.linear.matrices import product, times
from jaxepi.numerics.roots.bracketing import with_slopes_of
from jaxepi.numerics.roots.newton import MOST_STEPS, System, attached, newton

_MOST_STEPS = 4000


class DiseaseFree(NamedTuple):
    x: Array
    found: Array
    isolated: Array
    """No other disease-free state nearby has the same totals."""
    attracts: Array
    """Among the states without infection."""
    unbounded: Array
    """The hosts grow for ever, and `x` is far along their way."""


def origins(equations: Equations) -> Array:
    """A row for each entry of the state: for the infected, their shares by the class they left."""
    n, structure = equations.dynamics.states, equations.structure
    ill, gains = equations.dynamics.infected[:n], jnp.maximum(structure.coupling, 0)

    def as_shares(rows: Array) -> Array:
        total = rows.sum(1, keepdims=True)
        return rows * jnp.where(total > 0, 1 / total, 0)

    direct = as_shares(
        jnp.where(ill[:, None] & ~ill, gains * lax.stop_gradient(structure.start[:n]), 0)
    )
    # A later stage comes from an earlier one, whereas what is shed takes nobody away.
    moved = (
        ill[:, None]
        & ill
        & ~np.eye(n, dtype=bool)
        & (gains <= -1.001 * jnp.diagonal(structure.coupling))
    )
    stages = jnp.where(moved, gains, 0)

    def inherit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        known = state[0].any(axis=1, keepdims=True)
        shares = jnp.where(known, state[0], as_shares(product(stages, state[0])))
        return shares, jnp.any(shares.any(axis=1, keepdims=True) & ~known)

    return lax.while_loop(lambda state: state[1], inherit, (direct, jnp.array(ill.sum() > 1)))[0]


class WithoutInfection:
    """The equations of the other classes, in which whoever would be infected stays susceptible."""

    def __init__(self, equations: Equations) -> None:
        dynamics, p = equations.dynamics, equations.p
        self.equations, self.ill = equations, dynamics.infected[: dynamics.unknowns]
        n, self.origins = dynamics.states, origins(equations)
        state = dynamics.start(p)[:n]
        healthy = jnp.where(self.ill[:n], 0, state + times(self.origins.T, state))
        self.start = dynamics.after_changes(dynamics.phase(healthy, p), p)[: dynamics.unknowns]
        self.start = jnp.where(self.ill, 0, self.start)
        susceptible = jnp.where(
            self.origins.any(axis=0)[dynamics.owners[: self.ill.size]], self.start, 0
        )
        inflow, growth = jax.jvp(self._inflow, (self.start,), (susceptible,))
        self._from_susceptibles = jnp.any(
            lax.stop_gradient(growth) > 1e-3 * lax.stop_gradient(inflow)
        )

    def _inflow(self, x: Array) -> Array:
        dynamics, p = self.equations.dynamics, self.equations.p
        drift = dynamics.drift(dynamics.phase(x, p), p)[: dynamics.states]
        return jnp.where(self.ill[: dynamics.states], drift, 0) / self.equations.structure.pace

    def imports_cases(self, x: Array) -> Array:
        """Whether infection arises at the disease-free state `x`, or from its susceptibles."""
        hosts = jnp.where(x > 1e-12 * self.equations.structure.scale, x, 0)
        return jnp.any(self._inflow(hosts) > 0)

    def residual(self, x: Array) -> Array:
        healthy = jnp.where(self.ill, 0, x)
        returning = jnp.where(
            self._from_susceptibles, times(self.origins.T, self._inflow(healthy)), 0
        )
        returning = jnp.append(returning, np.zeros(x.size - returning.size))
        return jnp.where(self.ill, -x, self.equations.residual(healthy) + returning)

    @property
    def system(self) -> System:
        return self.equations.system._replace(f=self.residual)

    def _followed(self, wanted: Array) -> End:
        return only_if(
            wanted,
            lambda: relaxed(self.system, self.start, wanted, _MOST_STEPS),
            End.at(self.start),
        )

    def state(self) -> DiseaseFree:
        """Where the hosts settle. If their equations are linear, that takes one Newton step."""
        dynamics, yes, no = self.equations.dynamics, jnp.array(True), jnp.array(False)
        if self.ill.all():
            return DiseaseFree(self.start, yes, yes, yes, no)

        def attempt(state: tuple[DiseaseFree, Array, Array]) -> tuple[DiseaseFree, Array, Array]:
            _, followed, _ = state
            end = self._followed(followed)
            root = newton(
                self.system, end.x, ~end.unbounded, most_steps=jnp.where(followed, MOST_STEPS, 2)
            )
            x = jnp.where(root.converged, root.x, end.x)
            hosts = ~dynamics.infected & ~dynamics.infected[:, None]
            jacobian = self.equations.stabilised(self.equations.jacobian(x))
            fading = -dynamics.pace(jacobian) * jnp.eye(dynamics.phases)
            kind = stability_of(dynamics, jnp.where(hosts, jacobian, fading))
            isolated = root.converged & ~kind.degenerate
            rests = jnp.where(followed, end.settled, jnp.all(self.residual(end.x) == 0))
            found = DiseaseFree(
                jnp.where(self.ill, 0, jnp.where(isolated, x, end.x)),
                isolated | rests | end.unbounded,
                isolated | end.unbounded,
                kind.attracts & ~end.unbounded,
                end.unbounded,
            )
            return found, yes, followed | rests | (isolated & ~kind.repels)

        first = DiseaseFree(self.start, no, no, no, no), no, no
        return lax.while_loop(lambda state: ~state[2], attempt, first)[0]

    def sloped(self, clear: DiseaseFree) -> Array:
        """`clear.x`, with its derivatives."""
        if self.ill.all():
            return clear.x
        rooted = clear.isolated & ~clear.unbounded
        x = either(rooted, attached(self.residual, clear.x), self._followed(~rooted).x)
        return clear.x + jnp.where(self.ill, 0, x - lax.stop_gradient(x))


def carriers(equations: Equations, x: Array, jacobian: Array) -> Array:
    """The infected, and every class that is empty without them and yet leads to them.

    Such a class, like the cured who can relapse, is infected whether or not the model says so.
    """
    dynamics = equations.dynamics
    if dynamics.infected.all():
        return jnp.asarray(dynamics.infected)
    empty = jnp.abs(dynamics.phase(x, equations.p)) <= 1e-14 * equations.structure.scale
    empty &= jnp.any(jnp.abs(x) > 1e-14 * equations.structure.scale)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        more = empty & ~state[0] & jnp.any(state[0][:, None] & (jacobian > 0), axis=0)
        return state[0] | more, more.any()

    return lax.while_loop(
        lambda state: state[1], widen, (jnp.asarray(dynamics.infected), jnp.array(True))
    )[0]


def next_generation_ratio(equations: Equations, x: Array, number: Any = None) -> Array:
    jacobian = equations.jacobian(x)
    among = carriers(equations, lax.stop_gradient(x), lax.stop_gradient(jacobian))
    number = number or equations.dynamics.reproduction_number
    return number(equations.off_the_walls(x), equations.p, jacobian, among)


def checked_r0(equations: Equations, clear: DiseaseFree, number: Any = None) -> Array:
    """r0, if it agrees with the growth of a rare infection about which side of 1 it is on."""
    dynamics, jacobian = equations.dynamics, equations.jacobian(clear.x)
    among = carriers(equations, clear.x, jacobian)
    number = number or dynamics.reproduction_number
    r0 = number(equations.off_the_walls(clear.x), equations.p, jacobian, among)
    fading = -dynamics.pace(jacobian) * jnp.eye(dynamics.phases)
    rare = stability_of(dynamics, jnp.where(among & among[:, None], jacobian, fading))
    # With no end to infection or to the hosts' growth, one case has any number of offspring.
    endless = ~(r0 < jnp.where(clear.unbounded, 1e9, 1e30))
    r0 = jnp.where(endless, jnp.where(rare.repels, jnp.inf, jnp.nan), r0)
    contradicts = jnp.where(r0 > 1, rare.attracts & ~rare.degenerate, rare.repels) & (
        jnp.abs(r0 - 1) > 1e-6
    )
    return jnp.where(clear.found & ~contradicts, r0, jnp.nan)


def threshold_number_of(dynamics: Dynamics, p: Named, exactly_r0: bool = False) -> Array:
    """A number on the same side of 1 as r0, with its derivatives, or NaN if it was not found."""
    values = dict(values_of(p))
    number = dynamics.reproduction_number if exactly_r0 else dynamics.threshold_number
    equations = Equations(dynamics, Named(lax.stop_gradient(values)))
    clear = WithoutInfection(equations).state()

    def smooth(clear: DiseaseFree, values: dict[str, Array]) -> Array:
        moved = Equations(dynamics, Named(values))
        return next_generation_ratio(moved, WithoutInfection(moved).sloped(clear), number)

    return with_slopes_of(smooth, checked_r0(equations, clear, number), clear, values)
