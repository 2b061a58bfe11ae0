"""The dynamics of a differential equation."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named
from jaxepi.models.state import State, real
from jaxepi.numerics.integration.relaxation import End, pace_of, relaxed
from jaxepi.numerics.linear.eigenvalues import Complex, spectral_abscissa
from jaxepi.numerics.roots.newton import System
from jaxepi.status import Status

_MOST_STEPS = 100_000


class VectorField(Dynamics):
    """Its steady states are equilibria, of the rates that hold after the last break."""

    subtracts = 0
    escape_status = Status.INVALID_RATE

    def __init__(self, model: Any, p: Named, size: int) -> None:
        super().__init__(model, model.initial_state(p), size)

    def start(self, p: Named) -> Array:
        return self.packed(self.model.initial_state(p))

    def late(self, p: Named) -> Array:
        return 1 + 2 * jnp.abs(jnp.append(self.model.break_times(p), 0)).max()

    def _slope(self, phase: Array, p: Named, t: Array) -> Array:
        return self.packed(self.model.field(self.unpacked(phase), p, t))

    def _one_step(self, phase: State, p: Named) -> list[Array]:
        return list(self.model.field(phase, p, self.late(p)).values())

    def _drift(self, phase: Array, p: Named) -> Array:
        return self._slope(phase, p, self.late(p))

    def after_changes(self, phase: Array, p: Named) -> Array:
        edges = jnp.append(0, jnp.maximum(self.model.break_times(p), 0))
        unit = lax.stop_gradient(jnp.abs(phase).sum() + jnp.zeros_like(phase)) + 1e-200

        def piece(phase: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
            span, middle = ends[1] - ends[0], lax.stop_gradient(ends[0] + ends[1]) / 2
            system = System(lambda x: span * self._slope(x, p, middle), self.box, unit)
            end = relaxed(system, phase, True, _MOST_STEPS, until=real(1))
            return jnp.where(end.settled, end.x, jnp.nan), None

        return lax.scan(piece, phase, (edges[:-1], edges[1:]))[0] if edges.size > 1 else phase

    def pace(self, jacobian: Array) -> Array:
        pace = pace_of(jacobian)
        return jnp.where((pace > 0) & (pace < jnp.inf), pace, 1)

    def exponents(self, eigenvalues: Complex) -> Complex:
        return eigenvalues

    def largest_multiplier(self, jacobian: Array) -> Array:
        return jnp.exp(spectral_abscissa(jacobian))

    def critical(self, angle: Array) -> Complex:
        return Complex(jnp.zeros_like(angle), angle)

    def follow(self, system: System, phase: Array, p: Named, watched: Array, effort: Array) -> End:
        return relaxed(system, phase, True, effort * _MOST_STEPS, watched)

    def keeps_rules(self, phase: Array, p: Named, unit: Array) -> Array:
        """The rates must have stopped changing."""
        if not self.model.break_times(p).size:
            return jnp.array(True)
        now, later = (self._slope(phase + 1e-3 * unit, p, n * self.late(p)) for n in (1, math.e))
        return jnp.all(jnp.abs(later - now) <= 1e-9 * jnp.abs(now))
