"""The quadratic programme of one step of sequential quadratic programming."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.lanes import either
from jaxepi.numerics.linear.matrices import solve, times

_GAP = 1e-13
"""The mean product of slack and multiplier at which to stop. The data are of order 1."""
_TO_BOUNDARY, _MOST_ITERATIONS = 0.9995, 50
_PROXIMAL = 1e-11
"""Regularises the multipliers, so that an equality cannot drown the rest of the matrix."""


class _Iterate(NamedTuple):
    y: Array
    tops: Array
    """For each function, a bound on its planes."""
    slacks: tuple[Array, Array]
    """Of the planes, and of the box's lower and upper sides."""
    multipliers: tuple[Array, Array]

    @property
    def gap(self) -> Array:
        products = [s * z for s, z in zip(self.slacks, self.multipliers, strict=True)]
        return (products[0].sum() + products[1].sum()) / sum(x.size for x in products)

    def moved(self, change: "_Iterate", share: float) -> "_Iterate":
        """By the whole `change`, or `share` of the way to the first slack or multiplier of 0."""
        falls = jax.tree.map(lambda x, dx: (-dx / x).max(), self[2:], change[2:])
        length = share / jnp.maximum(jnp.stack(jax.tree.leaves(falls)).max(), share)
        return jax.tree.map(lambda x, dx: x + length * dx, self, change)


def least_in_unit_box(
    hessian: Array, linear: Array, weights: Array, levels: Array, slopes: Array
) -> tuple[Array, Array]:
    """Minimise ½ yᵀHy + qᵀy + Σⱼ wⱼ maxₖ (levelⱼₖ + slopeⱼₖ · y) over 0 ≤ y ≤ 1.

    Gives y, and the multiplier of each plane. The method is Mehrotra's predictor and corrector, an
    interior-point method. The bounds on the maxima are eliminated, so each system has y's size.
    """

    def stationarity(y: Array, planes: Array) -> Array:
        return times(hessian, y) + linear + (planes[..., None] * slopes).sum((0, 1))

    def improved(now: _Iterate) -> _Iterate:
        (s, edges), (z, walls) = now.slacks, now.multipliers
        softened = s + _PROXIMAL * z
        ratio, stiffness = z / softened, walls / edges
        shares = ratio / ratio.sum(1, keepdims=True)
        mean = (shares[..., None] * slopes).sum(1)
        centred = (slopes - mean[:, None]).reshape(-1, len(linear))
        weighted = ratio.reshape(-1, 1) * centred
        matrix = hessian + (weighted[:, :, None] * centred[:, None]).sum(0)
        matrix += jnp.eye(len(linear)) * stiffness.sum(0)
        shortfall = now.tops[:, None] - levels - times(slopes, now.y) - s

        def newton(for_planes: Array, for_box: Array) -> _Iterate:
            """Toward these products of slack and multiplier."""
            pull = (for_planes + _PROXIMAL * z**2) / softened - ratio * shortfall
            push = for_box / edges
            surplus = pull.sum(1) - weights
            pull -= shares * surplus[:, None]
            dy = solve(matrix, push[0] - push[1] - stationarity(now.y, pull))
            rise, d_edges = surplus / ratio.sum(1) + times(mean, dy), jnp.stack([dy, -dy])
            dz = pull + times(weighted, dy).reshape(z.shape) - z
            ds = rise[:, None] - times(slopes, dy) + shortfall + _PROXIMAL * dz
            return _Iterate(dy, rise, (ds, d_edges), (dz, push - walls - stiffness * d_edges))

        predictor = newton(jnp.zeros_like(s), jnp.zeros_like(edges))
        goal = now.gap * (now.moved(predictor, 1).gap / now.gap) ** 3
        errors = zip(predictor.slacks, predictor.multipliers, strict=True)
        return now.moved(newton(*(goal - ds * dz for ds, dz in errors)), _TO_BOUNDARY)

    def iterate(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        now, count = state
        after = improved(now)
        usable = after.gap > 0
        done = ~usable | (after.gap < _GAP)
        return either(usable, after, now), jnp.where(done, _MOST_ITERATIONS, count + 1)

    # A start that is feasible, and at which all the products are about equal.
    y, scale = jnp.full(len(linear), 0.5), weights.max()
    heights = levels + times(slopes, y)
    tops = heights.max(1) + levels.shape[1] * scale / weights
    slacks = tops[:, None] - heights
    planes = weights[:, None] / slacks / (1 / slacks).sum(1, keepdims=True)
    force = stationarity(y, planes)
    walls = jnp.maximum(jnp.stack([force, -force]), 0) + 2 * scale
    first = _Iterate(y, tops, (slacks, jnp.stack([y, y])), (planes, walls))
    last, _ = lax.while_loop(lambda x: x[1] < _MOST_ITERATIONS, iterate, (first, jnp.zeros(())))
    return last.y, last.multipliers[0]
