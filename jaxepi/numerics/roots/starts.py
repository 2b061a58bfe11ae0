"""Places from which to look for every root of a system."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.numerics.linear.matrices import row_of
from jaxepi.numerics.roots.newton import Box


def spread_evenly(count: int, dimension: int) -> np.ndarray:
    """Points inside the unit cube, by an additive recurrence."""
    if dimension == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = (
        np.sqrt(_primes(dimension)) if dimension > 4 else ratio ** -np.arange(1.0, dimension + 1)
    )
    return (0.5 + np.outer(np.arange(1, count + 1), steps)) % 1


def _primes(count: int) -> np.ndarray:
    sieve = np.ones(int(count * (math.log(count) + 3)) + 8, bool)
    for n in range(2, math.isqrt(sieve.size) + 1):
        sieve[n * n :: n] = False
    return np.flatnonzero(sieve)[2 : count + 2]


class Scatter:
    """`count` starts: half evenly in the box, a quarter near its lower walls, and a quarter around
    a centre. An infinite side is sampled on a given scale, with long tails."""

    def __init__(self, box: Box, count: int) -> None:
        n, quarter = box.low.size, count // 4
        even = spread_evenly(count - 2 * quarter - 1, n)
        shares = np.concatenate([np.zeros((1, n)), even, 1e-6 ** spread_evenly(quarter, n)])
        angles = np.concatenate([np.full((1, n), 0.5), even, spread_evenly(quarter, n) ** 2])
        has_low, has_high = np.isfinite(box.low), np.isfinite(box.high)
        wall = np.where(has_low, box.low, np.where(has_high, box.high, 0))
        width = np.where(has_low & has_high, box.high - wall, 0)
        tail = np.where(has_low, 1, -1) * shares / (1 - shares) ** 1.5 / 2
        tail = np.where(has_low | has_high, tail, np.tan(np.pi * (angles - 0.5))) * (width == 0)
        reach = np.geomspace(0.05, 3, quarter)[:, None] * (2 * spread_evenly(quarter, n + 1) - 1)
        self._table = np.zeros((count, 3, n))
        self._table[: len(shares), 0] = wall + width * shares
        self._table[: len(shares), 1] = tail
        self._table[len(shares) :, 2] = np.exp(reach[:, :n])

    def __len__(self) -> int:
        return len(self._table)

    def start(self, number: Array, scale: Array, centre: Array) -> Array:
        fixed, scaled, around = row_of(jnp.asarray(self._table), number)
        return fixed + scale * scaled + centre * around
