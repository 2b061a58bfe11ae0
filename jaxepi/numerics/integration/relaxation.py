"""Follow dx/dt = f(x) until it stops, on whatever time scales that takes.

The steps are linearly implicit Euler steps, extrapolated to a high order, as in Deuflhard,
"Recent progress in extrapolation methods for ordinary differential equations".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.lanes import either, only_if
from jaxepi.numerics.linear.matrices import row_of, solve, times
from jaxepi.numerics.roots.newton import System, value_and_jacobian

_ORDER, _TOLERANCE = 7, 1e-10
RUNAWAY = 1e18
"""An orbit that has grown so many times is taken to grow for ever."""


class End(NamedTuple):
    """How far an orbit has come."""

    x: Array
    peak: Array
    """The largest size that each variable has had."""
    settled: Array
    escaped: Array
    """It has left the states that the model allows."""
    unbounded: Array

    @classmethod
    def at(cls, x: Array) -> "End":
        no = jnp.array(False)
        return cls(x, jnp.abs(x), no, no, no)

    @property
    def over(self) -> Array:
        return self.settled | self.escaped | self.unbounded | ~jnp.isfinite(self.x).all()


def _extrapolation(parts: np.ndarray) -> np.ndarray:
    """Weights that take results with steps of 1/parts to a step of 0."""
    return np.array([np.prod([n / (n - m) for m in parts if m != n]) for n in parts])


_PARTS = np.arange(1, _ORDER + 1)
_BEST = _extrapolation(_PARTS)
_WEIGHTS = np.stack([_BEST, _BEST - np.append(0, _extrapolation(_PARTS[1:]))], axis=1)


def pace_of(jacobian: Array) -> Array:
    """About the largest eigenvalue's size, whatever units the variables have."""
    return jnp.sqrt(jnp.sum(jnp.abs(jacobian * jacobian.T), axis=1).max())


def relaxed(
    system: System,
    start: Array,
    wanted: Any,
    most_steps: Any,
    watched: Any = True,
    until: Any = None,
) -> End:
    """The orbit from `start`, once its `watched` variables rest, or else at the time `until`."""

    def attempt(state: tuple[End, Array, Array, Array]) -> tuple[End, Array, Array, Array]:
        end, t, length, count = state
        value, jacobian = lax.stop_gradient(value_and_jacobian(system.f, end.x))
        size = lax.stop_gradient(jnp.abs(end.x))
        noise = system.noise * (1e3 * times(jnp.abs(jacobian), size) + system.subtracts * size)
        rests = jnp.all((jnp.abs(value) <= noise + 1e-17 * end.peak) | ~jnp.asarray(watched))
        h = length if until is None else jnp.minimum(length, until - t)
        change, error = _extrapolated_step(system, end.x, jacobian, h)
        peak = jnp.maximum(end.peak, jnp.abs(lax.stop_gradient(end.x + change)))
        allowed = _TOLERANCE * (size + jnp.abs(change) + 1e-6 * peak + 1e-18 * system.unit)
        allowed += 1e-13 * jnp.abs(change).max() * (h * pace_of(jacobian) > 1)
        excess = lax.stop_gradient(
            jnp.max(jnp.abs(error) / (allowed + 1e3 * h * system.subtracts * noise))
        )
        accepted, x = excess <= 1, system.box.clip(end.x + change)
        after = End(
            x,
            peak,
            rests if until is None else t + h >= until,
            jnp.any(jnp.abs(x - end.x - change) > 1e-7 * (system.unit + peak.max())),
            jnp.any((peak > RUNAWAY * system.unit) & watched),
        )
        factor = jnp.where(excess < jnp.inf, jnp.clip(0.8 * excess ** (-1 / _ORDER), 0.2, 6), 0.2)
        stays = end._replace(settled=rests & (until is None))
        end = either(accepted & ~stays.settled, after, stays)
        return end, jnp.where(accepted, t + h, t), lax.stop_gradient(length * factor), count + 1

    zero = jnp.zeros((), start.dtype)
    first = End.at(start)._replace(peak=lax.stop_gradient(jnp.abs(start))), zero, zero + 0.1, zero
    return lax.while_loop(lambda s: wanted & ~s[0].over & (s[3] < most_steps), attempt, first)[0]


def _extrapolated_step(system: System, x: Array, jacobian: Array, h: Array) -> tuple[Array, Array]:
    """The change of x, and its error. Any matrix keeps the order, so short steps do without."""
    stiff, eye = h * pace_of(jacobian) > 1, jnp.eye(x.size, dtype=x.dtype)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)

    def in_parts(row: Array, sums: Array) -> Array:
        part = h / (row + 1).astype(x.dtype)
        damping = only_if(stiff, lambda: solve(eye - lax.stop_gradient(part) * jacobian, eye), eye)
        change = lax.fori_loop(
            0, row + 1, lambda _, d: d + times(damping, part * system.f(x + d)), jnp.zeros_like(x)
        )
        return sums + row_of(jnp.asarray(_WEIGHTS), row)[:, None] * change

    change, error = lax.fori_loop(0, _ORDER, in_parts, jnp.zeros((2, x.size), x.dtype))
    return change, error
