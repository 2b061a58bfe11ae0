"""The cycle that an orbit is on or is closing in on, and its multipliers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.analyses.orbits.lyapunov import rescaled
from jaxepi.analyses.orbits.periods import Stride, rounding
from jaxepi.compiler.lanes import any_lane, largest_lane
from jaxepi.models.base import State, real
from jaxepi.numerics.functions.special import log
from jaxepi.numerics.linear.eigenvalues import eigenvalues
from jaxepi.numerics.linear.matrices import solve

_MOST_ITERATIONS = 8


class Cycle(NamedTuple):
    point: State
    found: Array
    exponents: Array
    """The logarithms of the multipliers' moduli, per step and in no order."""
    resolved: Array
    distance: Array
    """From the orbit, in units of the scale."""
    bend: Array
    """The share of that distance that Newton's first step missed: 0 for a linear map."""


class _Search(NamedTuple):
    offset: Array
    first_offset: Array
    monodromy: Array
    doublings: Array
    going: Array
    limit: Array
    """A search whose steps do not halve started too far away to prove anything."""
    found: Array


def nearest_cycle(
    step: Stride,
    project: Callable[[State], State],
    phase: State,
    scale: State,
    steps: Array,
    *,
    on_it: Array,
    near_it: Array,
) -> Cycle:
    """The cycle of `steps` steps through `phase` if it is `on_it`, or by Newton's if `near_it`.

    `project` removes the directions that do not count from a tangent vector.
    """
    origin, unravel = ravel_pytree(phase)
    sizes, identity = ravel_pytree(scale)[0], jnp.eye(origin.size, dtype=origin.dtype)
    accuracy = max(1e-8, 100 * rounding())

    def lap(offset: Array, going: Array) -> tuple[Array, Array, Array]:
        vectors = [project(unravel(row * sizes)) for row in identity]
        end, vectors, doublings = _lap(
            step, unravel(origin + offset * sizes), vectors, jnp.where(going, steps, 0)
        )
        columns = jnp.stack([ravel_pytree(vector)[0] / sizes for vector in vectors])
        return (ravel_pytree(end)[0] - origin) / sizes - offset, columns.T, doublings

    def improve(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, old = state
        residual, monodromy, doublings = lap(old.offset, old.going)
        # The shift lets the step exist where fixed points form a line, as in a closed SIR.
        matrix = (1 + accuracy / 10) * identity - monodromy * jnp.exp2(doublings)
        move = jnp.where(on_it, 0, solve(matrix, residual))
        size, offset = jnp.abs(move).max(), old.offset + move
        new = _Search(
            offset,
            jnp.where(count == 0, offset, old.first_offset),
            monodromy,
            doublings,
            going=(size > accuracy) & (size < old.limit),
            limit=size / 2,
            found=size <= accuracy,
        )
        return count + 1, jax.tree.map(lambda a, b: jnp.where(old.going, a, b), new, old)

    zero = jnp.zeros_like(origin)
    start = _Search(zero, zero, identity, real(0), on_it | near_it, real(jnp.inf), jnp.array(False))
    _, end = lax.while_loop(
        lambda s: any_lane(s[1].going) & (s[0] < _MOST_ITERATIONS), improve, (jnp.int32(0), start)
    )
    found = end.found & jnp.isfinite(end.monodromy).all()
    moduli = abs(eigenvalues(jnp.where(found, end.monodromy, identity)))
    exponents = (log(moduli) + jnp.log(real(2)) * end.doublings) / real(steps)
    # A multiplier far below the largest is lost in the rounding of the matrix.
    resolved = moduli >= rounding() ** 0.5 * moduli.max()
    distance = jnp.abs(end.offset).max()
    bend = jnp.abs(end.offset - end.first_offset).max() / jnp.maximum(distance, accuracy)
    return Cycle(unravel(origin + end.offset * sizes), found, exponents, resolved, distance, bend)


def _lap(
    step: Stride, phase: State, vectors: list[State], steps: Array
) -> tuple[State, list[State], Array]:
    """A phase and its tangent vectors `steps` later, and the power of 2 taken out of them."""

    def advance(
        k: Array, old: tuple[State, list[State], Array]
    ) -> tuple[State, list[State], Array]:
        after, linear = jax.linearize(lambda x: step(x, k), old[0])
        vectors, doublings = rescaled(old[1])
        new = after, [*map(linear, vectors)], old[2] + doublings
        return jax.tree.map(lambda a, b: jnp.where(k < steps, a, b), new, old)

    return lax.fori_loop(0, largest_lane(steps).astype(int), advance, (phase, vectors, real(0)))
