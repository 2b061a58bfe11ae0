"""The disease-free state: where the hosts settle from their start, with no infection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.states.equations import Equations
from jaxepi.analyses.steady.states.stability import stability_of
from jaxepi.compiler.lanes import either, only_if
from jaxepi.numerics.integration.relaxation import End, Watch, relaxed
from jaxepi.numerics.linear.matrices import product, times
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
    cycles: Array
    """The hosts never settle: `x` is a steady state that they avoid, if one was `found`."""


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
        """Its memory is a moving average of the states."""
        watch = Watch(self.start, lambda mean, x: (mean + (x - mean) * (8 / _MOST_STEPS), False))
        return only_if(
            wanted,
            lambda: relaxed(self.system, self.start, wanted, _MOST_STEPS, watch=watch),
            End.at(self.start, watch),
        )

    def state(self) -> DiseaseFree:
        """Where the hosts settle. If their equations are linear, that takes one Newton step."""
        dynamics, yes, no = self.equations.dynamics, jnp.array(True), jnp.array(False)
        if self.ill.all():
            return DiseaseFree(self.start, yes, yes, yes, no, no)

        def attempt(state: tuple[DiseaseFree, Array, Array]) -> tuple[DiseaseFree, Array, Array]:
            _, followed, _ = state
            end = self._followed(followed)
            # Hosts that circle for ever do so around a steady state.
            near = jnp.where(followed & ~end.over, end.memory, end.x)
            root = newton(
                self.system, near, ~end.unbounded, most_steps=jnp.where(followed, MOST_STEPS, 2)
            )
            x = jnp.where(root.converged, root.x, end.x)
            hosts = ~dynamics.infected & ~dynamics.infected[:, None]
            jacobian = self.equations.stabilised(self.equations.jacobian(x))
            fading = -dynamics.pace(jacobian) * jnp.eye(dynamics.phases)
            kind = stability_of(dynamics, jnp.where(hosts, jacobian, fading))
            isolated = root.converged & ~kind.degenerate
            rests = jnp.where(followed, end.settled, jnp.all(self.residual(end.x) == 0))
            wanders = (followed & ~rests & ~isolated & ~end.over) | ~kind.attracts
            found = DiseaseFree(
                jnp.where(self.ill, 0, jnp.where(isolated, x, end.x)),
                isolated | rests | end.unbounded,
                isolated | end.unbounded,
                ~wanders & ~end.unbounded,
                end.unbounded,
                wanders & ~end.unbounded & jnp.any(self.residual(self.start) != 0),
            )
            return found, yes, followed | rests | (isolated & ~kind.repels)

        first = DiseaseFree(self.start, no, no, no, no, no), no, no
        return lax.while_loop(lambda state: ~state[2], attempt, first)[0]

    def sloped(self, clear: DiseaseFree) -> Array:
        """`clear.x`, with its derivatives."""
        if self.ill.all():
            return clear.x
        rooted = clear.isolated & ~clear.unbounded
        x = either(rooted, attached(self.residual, clear.x), self._followed(~rooted).x)
        return clear.x + jnp.where(self.ill, 0, x - lax.stop_gradient(x))
