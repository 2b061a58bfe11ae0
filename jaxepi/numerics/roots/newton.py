"""Newton's method for a system of equations within a box. Its tolerances are all relative."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.jacobians import jacobian_of
from jaxepi.numerics.linear.matrices import solve, times
from jaxepi.numerics.roots.bracketing import Function

# A triple root takes a third off the error in each step.
MOST_STEPS, _MOST_STALLS = 128, 14


class Box(NamedTuple):
    """Limits for each unknown, which may be infinite."""

    low: np.ndarray
    high: np.ndarray

    def clip(self, x: Array) -> Array:
        x = jnp.where(x < self.low, self.low, x) if np.isfinite(self.low).any() else x
        return jnp.where(x > self.high, self.high, x) if np.isfinite(self.high).any() else x


class System(NamedTuple):
    """f(x) = 0, scaled so that f's slopes are about 1 at most."""

    f: Function
    box: Box
    unit: Array
    """A size that each unknown could have."""
    subtracts: float = 0
    """1 if f is g(x) − x, and so has the rounding error of x."""
    noise: float = 4 * float(np.finfo(float).eps)
    """The relative error of the terms of f."""


class Solution(NamedTuple):
    x: Array
    spread: Array
    """How far rounding could have moved `x`."""
    converged: Array


class _Search(NamedTuple):
    x: Array
    change: Array
    spread: Array
    move: Array
    """The last step, relative to each unknown."""
    stalls: Array
    iterations: Array
    converged: Array
    busy: Array


def value_and_jacobian(f: Function, x: Array) -> tuple[Array, Array]:
    jacobian, value = jacobian_of(lambda x: (f(x),) * 2, has_aux=True)(x)
    return value, jacobian


def newton(
    system: System,
    start: Array,
    wanted: Any = True,
    most_steps: Any = MOST_STEPS,
    deflated: Array | None = None,
) -> Solution:
    """A root near `start`. For its derivatives, see `attached`.

    The equation of each unknown that is `deflated` is divided by it, which removes the trivial
    roots at which that unknown is 0.
    """
    box, unit = system.box, system.unit

    def advance(s: _Search) -> _Search:
        value, jacobian = value_and_jacobian(system.f, s.x)
        size = jnp.abs(s.x) + 1e-9 * unit
        noise = system.noise * (
            system.subtracts * jnp.abs(s.x) + times(jnp.abs(jacobian), jnp.abs(s.x))
        )
        rates = jnp.zeros(())
        if deflated is not None:
            rates = jnp.where(deflated & (s.x != 0), value / s.x, 0)
            jacobian -= np.eye(s.x.size) * rates
        sides = jnp.stack([-value, _uneven(noise)], axis=1)
        change, spread = solve(jacobian * size, sides).T * size
        move = jnp.max(jnp.abs(change) / size)
        shrinks = move < 0.95 * s.move
        # A start that is a root but allows no step lies in a continuum.
        exact = jnp.all((jnp.abs(value) <= noise) & (noise < jnp.inf) | (value == 0))
        exact &= (s.iterations > 0) | (move < 1e-6)
        # 1 − exp(−x) has the rounding error of 1, however small x is.
        blurred = jnp.all(jnp.abs(value) <= noise + system.noise * unit)
        exact |= blurred & ~shrinks & (move < 0.05) & (s.stalls > 0)
        # A huge slope gives a small step far from any root.
        settled = (move <= 1e4 * system.noise) | ((move <= 1e-8) & (move <= 1e-3 * s.move))
        settled &= jnp.all(jnp.abs(value) <= 1e-6 * (size + unit)) & (jnp.abs(rates).max() <= 1e-6)
        # Near a double root the value is lost in rounding long before the steps are.
        nearing = jnp.max((jnp.abs(change) - 0.95 * jnp.abs(s.change)) / unit) <= 0
        stops = settled | (exact & ~(nearing & (move < jnp.inf)))
        x = _kept_inside(s.x, s.x + change, box)
        x = jnp.where(stops & ~(move < 1e-6), s.x, x)
        stalls = s.stalls + jnp.where(shrinks | nearing, 0.0, 1.0)
        busy = ~stops & (move < jnp.inf) & (stalls < _MOST_STALLS) & (s.iterations + 1 < most_steps)
        return _Search(x, change, spread, move, stalls, s.iterations + 1, exact | settled, busy)

    zero, no, blank = jnp.zeros((), start.dtype), jnp.array(False), jnp.zeros_like(start)
    far = zero + jnp.inf
    first = _Search(box.clip(start), blank, blank, far, zero, zero, no, jnp.asarray(wanted))
    end = lax.while_loop(lambda s: s.busy, advance, first)
    widest = 1e-4 * (jnp.abs(end.x) + unit)
    spread = 4 * (jnp.abs(end.spread) + jnp.abs(end.change))
    spread = jnp.where(spread < widest, spread, widest)
    lost_in_rounding = jnp.abs(end.x) <= jnp.minimum(spread, 1e-7 * unit)
    return Solution(jnp.where(lost_in_rounding, box.clip(blank), end.x), spread, end.converged)


def _uneven(noise: Array) -> Array:
    """So that the errors of different equations do not cancel."""
    return noise * (1.5 + np.sin(np.arange(noise.size)))


def _kept_inside(x: Array, proposal: Array, box: Box) -> Array:
    """Land on a wall only when aiming at it. Walls hold trivial roots that would trap a search."""
    wall = box.clip(proposal)
    wild = jnp.abs(proposal - wall) > 0.1 * jnp.abs(x - wall)
    return jnp.where(wild, wall + 0.1 * (x - wall), wall)


def attached(f: Function, root: Array) -> Array:
    """`root`, with the first derivatives that f(root) = 0 implies for whatever `f` closes over."""
    root = lax.stop_gradient(root)
    correction = solve(lax.stop_gradient(jacobian_of(f)(root)), f(root))
    return root - (correction - lax.stop_gradient(correction))
