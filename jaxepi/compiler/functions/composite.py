"""The less common functions of doubles, in terms of the elementary ones and of polynomials."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.functions.exponentials import polynomial

# Chebyshev fits in the square: (atan(r)/r − 1)/r² to tan(π/8), and erf(x)/x to 1/2.
_ARCTANGENT_SERIES = (
    -0.3333333333333333, 0.19999999999995516, -0.14285714284665682, 0.11111111015187018,
    -0.0909090457530649, 0.07692183125376892, -0.06664510525508936, 0.05858140904866328,
    -0.050854078345894844, 0.03923044778479309, -0.019175404711104935,
)  # fmt: skip
_ERF_SERIES = (
    1.1283791670955126, -0.37612638903183476, 0.11283791670925353, -0.026866170632887928,
    0.00522397737302147, -0.0008548297753674966, 0.00012053335124353741, -1.4845849259707869e-05,
    1.4725865480556744e-06,
)  # fmt: skip
# A Chebyshev fit of (1 + 2x) exp(x²) erfc(x) in (x − 4)/(x + 4), for x from 1/2 to 28.
_ERFC_SERIES = (
    1.2329951186255526, -0.1396211168405616, 0.015379652102614858, 0.06809705425457811,
    -0.10103906603599298, 0.09373283500259434, -0.0663303658198799, 0.03716751546515809,
    -0.016197733962200932, 0.005031970657505758, -0.0007577739752266992, -0.000199260546967223,
    0.0001506247026512128, -2.4385454299846383e-05, -1.1230434994851926e-05, 5.678446518677392e-06,
    3.0842678654442027e-07, -7.811785785175153e-07, 5.941337955131871e-08, 7.389680444833915e-08,
    -9.455982939872741e-09,
)  # fmt: skip
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
"""B₂, B₄ and so on. They give Stirling's series all its digits from `STIRLING_FROM` upwards."""
STIRLING_FROM = 10
_LARGE = 1e9
"""From here on, 1 is lost beside x²."""


def _arctangent(y: Array, x: Array) -> Array:
    """The angle of (x, y), reflected into the first half of the first octant."""
    high, low = jnp.maximum(jnp.abs(x), jnp.abs(y)), jnp.minimum(jnp.abs(x), jnp.abs(y))
    ratio = jnp.where(high == 0, 0, jnp.where(low == high, 1, low / high))
    turned = ratio > math.tan(math.pi / 8)
    r = jnp.where(turned, (ratio - 1) / (ratio + 1), ratio)
    angle = r + r * (r * r) * polynomial(r * r, _ARCTANGENT_SERIES)
    angle = jnp.where(turned, math.pi / 4 + angle, angle)
    angle = jnp.where(jnp.abs(y) > jnp.abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x), math.pi - angle, angle), y)


def _other_side(x: Array) -> Array:
    return jnp.sqrt((1 - x) * (1 + x))


def _half_exp(x: Array) -> Array:
    """e^|x| / 2, which is finite a little beyond where e^|x| is."""
    root = jnp.exp(jnp.abs(x) / 2)
    return root / 2 * root


def _sinh(x: Array) -> Array:
    rise = jnp.expm1(jnp.abs(x))
    return jnp.copysign(jnp.where(jnp.abs(x) > 20, _half_exp(x), (rise + rise / (rise + 1)) / 2), x)


def _cosh(x: Array) -> Array:
    return jnp.where(x == 0, 1, _half_exp(x) + 0.25 / _half_exp(x))


def _log_of_sum(x: Array, less_one: Array) -> Array:
    """log(1 + less_one), where that sum tends to 2x."""
    large = x > _LARGE
    return jnp.log1p(jnp.where(large, x - 1, less_one)) + jnp.where(large, math.log(2), 0)


def _asinh(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.copysign(_log_of_sum(size, size + x * x / (1 + jnp.sqrt(1 + x * x))), x)


def _acosh(x: Array) -> Array:
    return jnp.where(x < 1, jnp.nan, _log_of_sum(x, (x - 1) + jnp.sqrt((x - 1) * (x + 1))))


def _atanh(x: Array) -> Array:
    return jnp.copysign(jnp.log1p(2 * jnp.abs(x) / (1 - jnp.abs(x))) / 2, x)


def _cube_root(x: Array) -> Array:
    """One step of Newton's method mends the rounding of 1/3."""
    root = jnp.abs(x) ** (1 / 3)
    mended = root - (root - jnp.abs(x) / (root * root)) / 3
    return jnp.copysign(jnp.where((root > 0) & (root < jnp.inf), mended, root), x)


def _upper_tail(x: Array) -> Array:
    """erfc(|x|), from 1/2. The square is split, as its rounding would be magnified."""
    x = jnp.minimum(jnp.abs(x), 28)
    high = jnp.round(x * 2**16) / 2**16
    gaussian = jnp.exp(-high * high) * jnp.exp((high - x) * (high + x))
    return gaussian * (polynomial((x - 4) / (x + 4), _ERFC_SERIES) / (1 + 2 * x))


def _erf(x: Array) -> Array:
    middle = x * polynomial(x * x, _ERF_SERIES)
    return jnp.where(jnp.abs(x) < 0.5, middle, jnp.copysign(1 - _upper_tail(x), x))


def _erfc(x: Array) -> Array:
    return jnp.where(x >= 0.5, _upper_tail(x), 1 - _erf(x))


def _digamma(x: Array) -> Array:
    """By reflection, the recurrence and the asymptotic series."""
    y, passed = jnp.where(x < 0, 1 - x, x), jnp.zeros_like(x)
    for _ in range(STIRLING_FROM):
        low = y < STIRLING_FROM
        y, passed = jnp.where(low, y + 1, y), jnp.where(low, passed + 1 / y, passed)
    series = polynomial(1 / (y * y), [b / (2 * k) for k, b in enumerate(BERNOULLI, 1)])
    value = jnp.log(y) - 0.5 / y - series / (y * y) - passed
    reflected = value - math.pi / jnp.tan(math.pi * (x - jnp.round(x)))
    return jnp.where(x > 0, value, jnp.where(x == jnp.round(x), jnp.nan, reflected))


COMPOSITE_FORMS: dict[str, Callable[..., Array]] = {
    "tan": lambda x: lax.sin(x) / lax.cos(x),
    "atan2": _arctangent,
    "atan": lambda x: _arctangent(x, jnp.ones_like(x)),
    "asin": lambda x: _arctangent(x, _other_side(x)),
    "acos": lambda x: _arctangent(_other_side(x), x),
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
    "cbrt": _cube_root,
    "erf": _erf,
    "erfc": _erfc,
    "digamma": _digamma,
}
"""By the names of the operations."""
