"""One root of a scalar function inside a bracket: Newton's method, kept safe by bisection."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.numerics.lanes import any_lane

Function = Callable[[Array], Array]

_MOST_STEPS = 256


def value_and_slope(f: Function, x: Array) -> tuple[Array, Array]:
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


def derivative(f: Function) -> Function:
    return lambda x: value_and_slope(f, x)[1]


def midpoint(low: Array, high: Array) -> Array:
    """Halve a positive bracket in its exponent while it spans orders of magnitude."""
    toward_zero = high * jnp.clip(high, 1e-16, 0.25)
    geometric = jnp.where(low == 0, toward_zero, jnp.sqrt(low) * jnp.sqrt(high))
    return jnp.where((low >= 0) & (high > 8 * low), geometric, low + (high - low) / 2)


def implicit(f: Function, root: Array) -> Array:
    """`root`, with the derivatives that f(root) = 0 implies for whatever `f` closes over."""
    root = lax.stop_gradient(root)
    return lax.custom_root(f, root, lambda _, x: x, lambda line, y: y / line(jnp.ones_like(y)))


class Root(NamedTuple):
    x: Array
    converged: Array


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_move: Array
    done: Array
    count: Array


def bracketed_root(
    f: Function,
    low: ArrayLike,
    high: ArrayLike,
    *,
    rising: ArrayLike,
    start: Array,
    wanted: ArrayLike = True,
    quick_steps: int = 0,
) -> Root:
    """The root of `f` between `low` and `high`, with no derivatives: see `implicit`.

    `rising` says that f is negative below the root. Elements that are not `wanted` hold nobody
    up. The first `quick_steps` are plain Newton steps with no bookkeeping, which pays where the
    start is good and the bracket holds a single simple root.
    """
    low, high, start = (lax.stop_gradient(jnp.asarray(x, start.dtype)) for x in (low, high, start))
    eps = float(jnp.finfo(start.dtype).eps)
    floor = jnp.where(low < 0, eps * (high - low), jnp.finfo(start.dtype).tiny)

    def newton(x: Array) -> tuple[Array, Array]:
        value, slope = lax.stop_gradient(value_and_slope(f, x))
        return value, x - value / slope

    def inside(x: Array, before: Array) -> Array:
        return jnp.where(x > low, jnp.where(x < high, x, high), (low + before) / 2)

    x, done = start, ~jnp.asarray(wanted)
    if quick_steps:
        before = lax.fori_loop(0, quick_steps - 1, lambda _, x: inside(newton(x)[1], x), x)
        x = newton(before)[1]
        # The error after a Newton step is about the square of the step.
        done |= jnp.abs(x - before) <= eps**0.5 * jnp.abs(before)
        x = inside(x, before)

    def safe_step(s: _Search) -> _Search:
        value, proposal = newton(s.x)
        below = (value < 0) == rising
        low, high = jnp.where(below, s.x, s.low), jnp.where(below, s.high, s.x)
        move = jnp.abs(proposal - s.x)
        tolerance = eps**0.7 * jnp.abs(s.x) + floor
        # A slope that overflowed gives a move of 0 far from any root.
        trusted = (proposal >= low) & (proposal <= high) & (move <= s.last_move / 2)
        trusted &= (move > 0) | (s.last_move <= eps**0.25 * jnp.abs(s.x))
        x = jnp.where(value == 0, s.x, jnp.where(trusted, proposal, midpoint(low, high)))
        done = (value == 0) | (trusted & (move <= tolerance)) | (high - low <= tolerance / 64)
        x = jnp.where(jnp.isnan(value), jnp.nan, x)
        last_move = jnp.where(trusted, move, high - low)
        return _Search(
            jnp.where(s.done, s.x, x),
            low,
            high,
            last_move,
            s.done | done | jnp.isnan(x),
            s.count + 1,
        )

    found = lax.while_loop(
        lambda s: any_lane(~s.done) & (s.count < _MOST_STEPS),
        safe_step,
        _Search(x, low, high, 2 * (high - low), done, jnp.int32(0)),
    )
    return Root(found.x, ~jnp.asarray(wanted) | (found.done & ~jnp.isnan(found.x)))
