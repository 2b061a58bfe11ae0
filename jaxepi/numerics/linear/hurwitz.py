"""Whether a small matrix is stable, by the Routh–Hurwitz test. It is cheaper than eigenvalues."""

from typing import Any

import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from jaxepi.numerics.linear.matrices import product

LARGEST = 6
"""The coefficients of a larger matrix's characteristic polynomial lose too many digits."""


def is_stable(a: Array, in_steps: bool) -> Array:
    """Whether dx/dt = a x, or else x' = x + a x, has only modes that fade."""
    n, terms = len(a), _characteristic(a)
    if in_steps:
        # λ = 2w / (1 − w) takes the left half-plane to the disc |1 + λ| < 1.
        powers = [polynomial.polypow([0, 2], n - k) for k in range(n + 1)]
        rows = [polynomial.polymul(x, polynomial.polypow([1, -1], k)) for k, x in enumerate(powers)]
        terms = [
            sum(row[n - j] * x for row, x in zip(rows, terms, strict=True)) for j in range(n + 1)
        ]
    upper, lower, stable = terms[::2], terms[1::2], terms[0] > 0
    while lower:
        stable &= lower[0] > 0
        ratio, rest = upper[0] / lower[0], [*lower[1:], 0]
        upper, lower = lower, [x - ratio * y for x, y in zip(upper[1:], rest, strict=False)]
    return stable


def _characteristic(a: Array) -> list[Any]:
    """The coefficients from the highest power down, by Faddeev and LeVerrier's recurrence."""
    n, eye = len(a), np.eye(len(a))
    terms: list[Any] = [a[0, 0] * 0 + 1]
    power = a
    for k in range(1, n + 1):
        terms.append(-sum(power[i, i] for i in range(n)) / k)
        power = product(a, power + terms[-1] * eye)
    return terms
