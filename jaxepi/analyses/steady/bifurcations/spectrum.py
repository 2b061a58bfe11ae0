"""Test functions from the eigenvalues of a steady state, and the kinds of special point.

Each is a product over the eigenvalues or their pairs, like the determinant of the Jacobian or of
its bialternate product. It keeps that sign, and takes the size of its smallest factor. Eigenvalues
are those of the drift, and so for a map the multipliers less 1.
"""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.steady.states.stability import growth_rates
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.numerics.linear.eigenvalues import Complex

ON_EDGE = 1e-6
"""At a located point the critical eigenvalue is this near its place, unless it only jumped past."""
_SMALLEST_TURN = 1e-5
"""Relative. Rounding gives a double real eigenvalue an imaginary part of about 1e-8."""


class Kind(IntEnum):
    NONE = 0
    THRESHOLD = 1
    FOLD = 2
    HOPF = 3
    """For a map, Neimark and Sacker's."""
    FLIP = 4
    CROSSING = 5
    """Of two branches, elsewhere than at the threshold."""


def _signed_least(real: Array, size: Array, counted: Array | np.ndarray) -> Array:
    """Factors that are not real come in conjugate pairs, which do not change the parity."""
    odd = jnp.sum(counted & (real > 0)) % 2 == 1
    return jnp.where(odd, -1, 1) * jnp.where(counted, size, 1).min(initial=1)


def is_sharp(dynamics: Dynamics, modes: Complex) -> Array:
    """A huge multiplier, as of a rare infection over a year, hides all others in its rounding."""
    return dynamics.subtracts * 1e3 * dynamics.noise * abs(modes).max() < 0.1


def zero_test(dynamics: Dynamics, modes: Complex) -> Array:
    test = _signed_least(modes.real, abs(modes), np.ones(modes.real.size, bool))
    return jnp.where(is_sharp(dynamics, modes), test, -1)


def minus_one_test(modes: Complex) -> Array:
    shifted = modes._replace(real=-2 - modes.real)
    return _signed_least(shifted.real, abs(shifted), np.ones(modes.real.size, bool))


def flip_test(dynamics: Dynamics, modes: Complex) -> Array:
    if not dynamics.subtracts:
        return jnp.full((), jnp.nan)
    return jnp.where(is_sharp(dynamics, modes), minus_one_test(modes), jnp.nan)


def pair_test(dynamics: Dynamics, modes: Complex) -> Array:
    """0 where two eigenvalues add up to 0, or two multipliers have the product 1. Besides Hopf
    points, those are neutral saddles."""
    column, index = modes.each(lambda x: x[:, None]), jnp.arange(modes.real.size)
    factors = column.plus(modes).plus(column.times(modes), dynamics.subtracts)
    sizes = jnp.sqrt(factors.square() / (column.square() + modes.square() + 1e-300))
    test = _signed_least(factors.real, sizes, index[:, None] < index)
    return jnp.where(is_sharp(dynamics, modes), test, jnp.nan)


def critical_pair(dynamics: Dynamics, modes: Complex) -> tuple[Array, Array]:
    """Whether a complex pair neither grows nor fades, and the rate at which it turns."""
    turning = modes.imag > _SMALLEST_TURN * abs(modes)
    distance = jnp.where(turning, jnp.abs(growth_rates(dynamics, modes)) / abs(modes), jnp.inf)
    return distance.min() < ON_EDGE, dynamics.exponents(modes).at_largest(-distance).imag


def others_fade(dynamics: Dynamics, modes: Complex) -> Array:
    """Whether stability is won or lost at a special point."""
    return growth_rates(dynamics, modes).max() <= 1e-3 * ON_EDGE * jnp.maximum(
        abs(modes).max(), 100
    )
