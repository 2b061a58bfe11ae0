"""What stands in for `jax.numpy`'s float64 functions, so that a model vectorises.

They are swapped in after differentiation, so they need no derivatives of their own. Arguments
that a polynomial does not serve go to the functions of `library.py`.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.functions.exponentials import (
    EXP_SERIES,
    LN2_HIGH,
    LN2_LOW,
    SHIFTER,
    SMALLEST_NORMAL,
    nearest_power_of_two,
    polynomial,
    polynomial_exp,
    polynomial_expm1,
    polynomial_log,
    polynomial_log1p,
    split_mantissa,
)
from jaxepi.compiler.lanes import only_if

# π in parts so short that their products with a count of half turns are exact.
_PI = (3.1415926814079285, -2.781813535079891e-08, 1.2246467864107189e-16, 1.27366343270219e-24)
_LARGEST_ANGLE = 1e8
# Chebyshev fits in the square: (sin(r)/r − 1)/r² to π/2, and (2 atanh(s) − 2s − ⅔s³)/s⁵ to 0.172.
_SINE_SERIES = (
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254885, 2.7557319219139183e-06,
    -2.505210761393476e-08, 1.6058977114074673e-10, -7.643963965925357e-13, 2.731365867494017e-15,
)  # fmt: skip
_LOG_TAIL_SERIES = (
    0.4, 0.28571428571429364, 0.22222222221655907, 0.181818183353876, 0.15384594963074136,
    0.13334804663624336, 0.11706237148816372, 0.11723170160799075,
)  # fmt: skip


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _leading_half(x: Array) -> Array:
    """The first 26 bits, so that the product of two is exact."""
    return lax.bitcast_convert_type(_bits(x) & -(2**27), jnp.float64)


def sine_near_zero(r: Array) -> Array:
    """Up to π/2. The crests are exact, so that 1 + cos(x) is never negative."""
    square = r * r
    value = r + r * square * (_SINE_SERIES[0] + square * polynomial(square, _SINE_SERIES[1:]))
    return jnp.where(square > (math.pi / 2 - 2e-8) ** 2, _with_sign_of(r, 1.0), value)


def _with_sign_of(x: Array, size: float) -> Array:
    return lax.bitcast_convert_type(
        _bits(x) & -(2**63) | _bits(lax.full_like(x, size)), jnp.float64
    )


def _wave(x: Array, lag: float, exact: Callable[[Array], Array]) -> Array:
    """sin(x + lag π)."""
    turns = lax.round(x * (1 / math.pi) + lag, lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x
    for part in _PI:
        r = r - (turns - lag) * part
    signed = _bits(sine_near_zero(r)) ^ (_bits(turns + SHIFTER) << 63)
    value = lax.bitcast_convert_type(signed, jnp.float64)
    return only_if(jnp.abs(x) > _LARGEST_ANGLE, lambda: exact(x), value)


def _long_log(x: Array) -> tuple[Array, Array]:
    """log(x) as a leading half and the rest, to about 19 digits."""
    mantissa, k = split_mantissa(x)
    f = mantissa - 1
    inverse = 1 / (2 + f)
    s, f_high = f * inverse, _leading_half(f)
    s_high, square = _leading_half(s), s * s
    s_low = (((f - 2 * s_high) - s_high * f_high) - s_high * (f - f_high)) * inverse
    tail = s * square * (2 / 3 + square * polynomial(square, _LOG_TAIL_SERIES))
    tail = tail + (2 * s_low + k * LN2_LOW)
    high = _leading_half((k * LN2_HIGH + 2 * s_high) + tail)
    return high, ((k * LN2_HIGH - high) + 2 * s_high) + tail


def usual_power(x: Array, y: Array) -> tuple[Array, Array]:
    """x^y for a normal x > 0 and a normal result, and about y log(x).

    It is exact where the result is a float, as 10³ is.
    """
    (log_high, log_low), y_high = _long_log(x), _leading_half(y)
    high = y_high * log_high
    k, half_scale = nearest_power_of_two(high)
    coarse, fine = high - k * LN2_HIGH, ((y - y_high) * log_high + y * log_low) - k * LN2_LOW
    r = coarse + fine
    head = 1 + r
    lost = ((1 - head) + r) + ((coarse - r) + fine) * head
    return (2 * (head + (lost + r * r * polynomial(r, EXP_SERIES)))) * half_scale, high


def _power(x: Array, y: Array) -> Array:
    value, exponent = usual_power(x, y)
    usual = (x >= SMALLEST_NORMAL) & (x < jnp.inf) & (jnp.abs(exponent) < 707)
    return only_if(~usual, lambda: lax.pow(x, y), value)


def _tanh(x: Array) -> Array:
    less_one = polynomial_expm1(-2 * jnp.abs(x))
    return jnp.where(x < 0, less_one, -less_one) / (2 + less_one)


POLYNOMIAL_FORMS: dict[str, Callable[..., Array]] = {
    "exp": polynomial_exp,
    "expm1": polynomial_expm1,
    "log": polynomial_log,
    "log1p": polynomial_log1p,
    "sin": lambda x: _wave(x, 0, lax.sin),
    "cos": lambda x: _wave(x, 0.5, lax.cos),
    "pow": _power,
    "exp2": lambda x: lax.pow(jnp.full_like(x, 2), x),
    "tanh": _tanh,
    "logistic": lambda x: 1 / (1 + polynomial_exp(-x)),
}
"""By the names of the operations."""
