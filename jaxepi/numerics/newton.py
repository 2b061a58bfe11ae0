"""Roots of a system of equations within a box: Newton's method, from one start or from many."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.numerics.fusion import once
from jaxepi.numerics.lanes import any_lane
from jaxepi.numerics.matrices import row_norm, solve, times
from jaxepi.numerics.roots import Function, Root

# A double root halves the error in each step, so it needs about one step for each bit.
_MOST_STEPS, _MOST_STALLS = 80, 14


class Box(NamedTuple):
    """Limits for each unknown, which may be infinite."""

    low: np.ndarray
    high: np.ndarray

    @property
    def unit(self) -> np.ndarray:
        """The size against which an unknown counts as 0."""
        return np.minimum(self.high - self.low, 1)


class _Search(NamedTuple):
    x: Array
    last_move: Array
    """Relative to each unknown."""
    last_length: Array
    """Of the last step, if the value was already within rounding of 0."""
    stalls: Array
    converged: Array
    busy: Array


def value_and_jacobian(f: Function, x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
    return value, jacobian


def newton(f: Function, start: Array, box: Box, wanted: ArrayLike = True, shift: float = 0) -> Root:
    """A root of `f`, which has as many equations as unknowns. For derivatives, see `attached`.

    A `shift` makes each step a long implicit step of dx/dt = f(x). That copes with roots that are
    not isolated, and keeps whatever sums that flow conserves.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    low, high, unit = (jnp.asarray(x, start.dtype) for x in (*box, box.unit))

    def step(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        s, count = state
        value, jacobian = map(once, value_and_jacobian(f, s.x))
        change = once(-solve(_shifted(jacobian, shift), value))
        size = jnp.abs(s.x)
        move = jnp.max(jnp.abs(change) / (size + 1e-3 * unit))
        noise = 4 * eps * (size + times(jnp.abs(jacobian), size))
        # A start that is a root but allows no step lies in a continuum, which only a shift takes.
        exact = jnp.all(jnp.abs(value) <= noise) & ((count > 0) | (move < 1e-6) | (shift > 0))
        exact &= jnp.isfinite(noise).all() | jnp.all(value == 0)
        # A huge slope gives a small step far from any root.
        settled = (move <= eps**0.7) & jnp.all(jnp.abs(value) <= eps**0.4 * (size + unit))
        proposal = s.x + change
        x = _kept_inside(s.x, proposal, low, high)
        length = jnp.abs(change).max()
        # Near a double root the value is lost in rounding long before the steps are.
        polishing = exact & (length < 0.95 * s.last_length)
        stalls = s.stalls + (~(polishing | (move < 0.95 * s.last_move))).astype(jnp.int32)
        stops = settled | (exact & ~polishing)
        x = jnp.where(stops & (jnp.abs(x) <= 2 * jnp.abs(change)), jnp.clip(0, low, high), x)
        x = jnp.where(stops & ~(move < 1e-6), s.x, x)
        converged, busy = exact | settled, ~stops & jnp.isfinite(move) & (stalls < _MOST_STALLS)
        after = _Search(x, move, jnp.where(exact, length, jnp.inf), stalls, converged, busy)
        return jax.tree.map(lambda new, old: jnp.where(s.busy, new, old), after, s), count + 1

    far, zero = jnp.full((), jnp.inf, start.dtype), jnp.int32(0)
    inside = jnp.clip(start, low, high)
    first = _Search(inside, far, -far, zero, jnp.array(False), jnp.asarray(wanted))
    found, _ = lax.while_loop(
        lambda state: any_lane(state[0].busy) & (state[1] < _MOST_STEPS), step, (first, zero)
    )
    return Root(found.x, found.converged)


def _shifted(jacobian: Array, shift: float) -> Array:
    if not shift:
        return jacobian
    size = row_norm(jacobian)
    return jacobian - shift * jnp.where(size > 0, size, 1) * jnp.eye(
        len(jacobian), dtype=size.dtype
    )


def _kept_inside(x: Array, proposal: Array, low: Array, high: Array) -> Array:
    """Land on a wall only when aiming at it. Walls hold trivial roots that would trap a search."""
    wall = jnp.clip(proposal, low, high)
    wild = jnp.abs(proposal - wall) > 0.1 * jnp.abs(x - wall)
    return jnp.where(wild, wall + 0.1 * (x - wall), wall)


@jax.custom_jvp
def change_of(x: Array) -> Array:
    """0, with the derivatives of `x`."""
    # A constant would lose the batch axes that its derivatives keep, which JAX gets wrong in loops.
    return jnp.where(jnp.isfinite(x), x, 0) * 0


change_of.defjvps(lambda tangent, value, x: tangent)


def attached(f: Function, root: Array, shift: float = 0) -> Array:
    """`root`, with the first derivatives that f(root) = 0 implies for whatever `f` closes over.

    With a `shift`, `root` keeps its own derivatives in the directions that `f` leaves free.
    """
    matrix = _shifted(lax.stop_gradient(jax.jacfwd(f)(root)), shift)

    def correct(_: Array, x: Array) -> Array:
        return x - change_of(solve(matrix, change_of(f(x))))

    return lax.fori_loop(0, 6 if shift else 1, correct, root)


def distinct(points: Array, valid: Array, unit: ArrayLike, most: int) -> tuple[Array, Array]:
    """The first `most` different rows, by their first entry and padded with NaN, and how many
    different rows there are in all."""
    order = jnp.arange(len(points))

    def take(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, kept, count = state
        row = jnp.argmin(jnp.where(waiting, points[:, 0], jnp.inf))
        size = jnp.abs(points[row])
        tolerance = 2e-7 * size + 1e-12 * (jnp.asarray(unit, size.dtype) + size.max())
        same = jnp.all(jnp.abs(points - points[row]) <= tolerance, axis=1) | (order == row)
        slot = waiting.any() & (jnp.arange(most, dtype=count.dtype) == count)
        kept = jnp.where(slot[:, None], points[row], kept)
        return waiting & ~same, kept, count + waiting.any().astype(count.dtype)

    blank = jnp.full((most, points.shape[1]), jnp.nan, points.dtype)
    first = valid & jnp.isfinite(points).all(axis=1), blank, jnp.int32(0)
    _, kept, count = lax.while_loop(lambda state: any_lane(state[0]), take, first)
    return kept, count


def _spread(count: int, dimension: int) -> np.ndarray:
    """`count` points spread evenly inside the unit cube, by an additive recurrence."""
    if dimension == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dimension + 1))) % 1


def scattered(box: Box, centre: Array, count: int) -> Array:
    """Half evenly in the box, a quarter near its lower walls, and a quarter around `centre`.

    An infinite side is sampled on the scale of `centre`, with long tails.
    """
    real = functools.partial(jnp.asarray, dtype=centre.dtype)
    n, quarter = centre.size, count // 4
    shares = np.concatenate([_spread(count - 2 * quarter, n), 1e-6 ** _spread(quarter, n)])
    scale = jnp.maximum(jnp.abs(centre).sum(), 1)
    columns = []
    for u, low, high in zip(shares.T, box.low.tolist(), box.high.tolist(), strict=True):
        if math.isfinite(high - low):
            columns.append(real(low + (high - low) * u))
        elif math.isfinite(low) or math.isfinite(high):
            wall, sign = (low, 1) if math.isfinite(low) else (high, -1)
            columns.append(wall + scale * real(sign * u / (1 - u) ** 1.5 / 2))
        else:
            even = np.append(u[: count - 2 * quarter], _spread(quarter, 1) ** 2)
            columns.append(scale * real(np.tan(np.pi * (even - 0.5))))
    reach = np.geomspace(0.05, 3, quarter)[:, None]
    around = centre * real(np.exp(reach * (2 * _spread(quarter, n + 1)[:, :n] - 1)))
    corner = real(np.clip(0, box.low, box.high))
    return jnp.concatenate([jnp.stack(columns, axis=1), around, jnp.stack([centre, corner])])
