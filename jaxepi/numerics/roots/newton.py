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
_STEEPEST_FALL, _CLIMB, _SHARE_OF_ROOM = -7 / 8, 7.0, 0.6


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


class Level(NamedTuple):
    """Keeps a search away from the roots at which the level, `weights` · x, is 0.

    The unknowns that have a weight get a common extra rate of decay θ, which holds them at their
    present level. That makes θ a function of the level, and the search is for its roots.
    """

    weights: Array
    """All 0 for a plain search."""
    floor: Any
    """The level at which the search gives up."""
    steered: Any
    """Go up where θ is positive and down where it is negative, as an orbit would."""
    cautious: Any = False
    """Climb no further than leaves something of each unknown, and give up far above the level 1."""


class Solution(NamedTuple):
    x: Array
    spread: Array
    """How far rounding could have moved `x`."""
    converged: Array
    vanished: Array
    """The level fell to its floor."""
    may_have_skipped: Array
    """θ rose with the level somewhere on the way, so a long step may have passed two roots."""


class _Step(NamedTuple):
    change: Array
    spread: Array
    rise: Any = 0.0
    """The relative change of the level."""
    slant: Any = 0.0
    """The slope of θ by the level's logarithm, over |θ|."""


class _Search(NamedTuple):
    x: Array
    step: _Step
    move: Array
    """The last step, relative to each unknown."""
    stalls: Array
    iterations: Array
    may_have_skipped: Array
    converged: Array
    busy: Array


def value_and_jacobian(f: Function, x: Array) -> tuple[Array, Array]:
    jacobian, value = jacobian_of(lambda x: (f(x),) * 2, has_aux=True)(x)
    return value, jacobian


def newton(
    system: System,
    start: Array,
    wanted: Any = True,
    level: Level | None = None,
    most_steps: Any = MOST_STEPS,
) -> Solution:
    """A root near `start`. For its derivatives, see `attached`."""
    box, unit = system.box, system.unit
    by_level = jnp.any(level.weights > 0) if level else np.False_

    def advance(s: _Search) -> _Search:
        value, jacobian = value_and_jacobian(system.f, s.x)
        size = jnp.abs(s.x) + 1e-9 * unit
        noise = system.noise * (
            system.subtracts * jnp.abs(s.x) + times(jnp.abs(jacobian), jnp.abs(s.x))
        )
        parts = value, jacobian, noise, size
        step = _level_step(*parts, s.x, level) if level else _plain_step(*parts)
        move = jnp.max(jnp.abs(step.change) / size)
        shrinks = move < 0.95 * s.move
        # A start that is a root but allows no step lies in a continuum.
        exact = jnp.all((jnp.abs(value) <= noise) & (noise < jnp.inf) | (value == 0))
        exact &= (s.iterations > 0) | (move < 1e-6)
        # 1 − exp(−x) has the rounding error of 1, however small x is.
        blurred = jnp.all(jnp.abs(value) <= noise + system.noise * unit) & by_level
        exact |= blurred & ~shrinks & (move < 0.05) & (s.stalls > 0)
        # A huge slope gives a small step far from any root.
        settled = (move <= 1e4 * system.noise) | ((move <= 1e-8) & (move <= 1e-3 * s.move))
        settled &= jnp.all(jnp.abs(value) <= 1e-6 * (size + unit))
        # Near a double root the value is lost in rounding long before the steps are.
        nearing = jnp.max((jnp.abs(step.change) - 0.95 * jnp.abs(s.step.change)) / unit) <= 0
        stops = settled | (exact & ~(nearing & (move < jnp.inf)))
        x = _kept_inside(s.x, s.x + step.change, box)
        x = jnp.where(stops & ~(move < 1e-6), s.x, x)
        travels = step.rise * s.step.rise > 0
        stalls = s.stalls + jnp.where(
            shrinks | (nearing & ~by_level) | (travels & (move > 0.05)), 0.0, 1.0
        )
        # The first slope is taken far from the curve of θ, and a steep one leads to a root.
        skips = s.may_have_skipped | ((step.slant > 1e-3) & (step.slant <= 1) & (s.iterations > 0))
        busy = ~stops & (move < jnp.inf) & (stalls < _MOST_STALLS) & (s.iterations + 1 < most_steps)
        busy &= ~_has_fallen(x, level) & ~_has_soared(x, level)
        return _Search(x, step, move, stalls, s.iterations + 1, skips, exact | settled, busy)

    zero, no = jnp.zeros((), start.dtype), jnp.array(False)
    blank = _Step(jnp.zeros_like(start), jnp.zeros_like(start), zero, zero)
    first = _Search(box.clip(start), blank, zero + jnp.inf, zero, zero, no, no, jnp.asarray(wanted))
    end = lax.while_loop(lambda s: s.busy, advance, first)
    widest, fallen = 1e-4 * (jnp.abs(end.x) + unit), _has_fallen(end.x, level)
    spread = 4 * (jnp.abs(end.step.spread) + jnp.abs(end.step.change))
    spread = jnp.where(spread < widest, spread, widest)
    lost_in_rounding = jnp.abs(end.x) <= jnp.minimum(spread, 1e-7 * unit)
    x = jnp.where(lost_in_rounding, box.clip(jnp.zeros_like(start)), end.x)
    return Solution(x, spread, end.converged & ~fallen, fallen, end.may_have_skipped)


def _has_fallen(x: Array, level: Level | None) -> Any:
    if level is None:
        return jnp.array(False)
    return ((level.weights * x).sum() < level.floor) & jnp.any(level.weights > 0)


def _has_soared(x: Array, level: Level | None) -> Any:
    return np.False_ if level is None else ((level.weights * x).sum() > _CLIMB) & level.cautious


def _uneven(noise: Array) -> Array:
    """So that the errors of different equations do not cancel."""
    return noise * (1.5 + np.sin(np.arange(noise.size)))


def _plain_step(value: Array, jacobian: Array, noise: Array, size: Array) -> _Step:
    solutions = solve(jacobian * size, jnp.stack([-value, _uneven(noise)], axis=1))
    return _Step(solutions[:, 0] * size, solutions[:, 1] * size)


def _level_step(
    value: Array, jacobian: Array, noise: Array, size: Array, x: Array, level: Level
) -> _Step:
    """Correct x and θ at the present level, and then move along their tangent."""
    held, plain = level.weights > 0, ~jnp.any(level.weights > 0)
    height = jnp.where(plain, 1, (level.weights * x).sum())
    shares = level.weights * (1 / height)
    decay = jnp.where(held, (shares * value).sum(), 0)
    bordered = jnp.block(
        [
            [(jacobian - jnp.eye(x.size) * decay) * size, jnp.where(held, -x, 0)[:, None]],
            [(shares * size)[None], jnp.where(plain, 1.0, 0.0)[None, None]],
        ]
    )
    sides = jnp.stack([-value, _uneven(noise), jnp.zeros_like(x)], axis=1)
    solutions = solve(bordered, jnp.concatenate([sides, np.array([[0.0, 0.0, 1.0]])]))
    theta, error, slope = solutions[-1]
    inverse = -1 / slope
    # Those whom θ removes can return to a closed population, so even a stable root may slope up.
    against = level.steered & ~(slope < 0) & ~(jnp.abs(theta * inverse) < 1)
    rise = jnp.where(against, jnp.where(theta > 0, _CLIMB, -1), theta * inverse)
    change, spread, tangent = solutions[:-1].T * size
    steepest = jnp.maximum(1 / height - 1, _CLIMB)
    if level.cautious is not False:
        room = jnp.where((tangent < 0) & (x > 0), (x + change) / -tangent, jnp.inf).min()
        steepest = jnp.where(level.cautious, jnp.clip(_SHARE_OF_ROOM * room, 0, _CLIMB), steepest)
    rise = jnp.where(plain, 0, jnp.clip(rise, _STEEPEST_FALL, steepest))
    spread = jnp.abs(spread) + jnp.abs(tangent * error * inverse)
    return _Step(change + rise * tangent, spread, rise, slope / jnp.abs(theta))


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
