"""Functions of one double at a time, for any argument. They are long, so kernels call them.

A CPU has them in its C library, under these names. A GPU's kernel holds its own copy.
"""

import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.functions.composite import BERNOULLI, STIRLING_FROM
from jaxepi.compiler.functions.elementary import sine_near_zero, usual_power
from jaxepi.compiler.functions.exponentials import SMALLEST_NORMAL, polynomial

_PLACES = 1184
_ONE_OVER_PI = int(
    "517cc1b727220a94fe13abe8fa9a6ee06db14acc9e21c820ff28b1d5ef5de2b0db92371d2126e9700324977504e8"
    "c90e7f0ef58e5894d39f74411afa975da24274ce38135a2fbf209cc8eb1cc1a99cfa4e422fc5defc941d8ffc4bff"
    "ef02cc07f79788c5ad05368fb69b3f6793e584dba7a31fb34f2ff516ba93dd63f5f2f8bd9e839cfbc529497535fd"
    "afd88fc6ae842b019823",
    16,
)
"""To so many binary `_PLACES`, which serve the largest double."""
_DIGITS, _DIGIT, _FRACTION = 5, 2**32 - 1, 2**52 - 1
"""Long numbers are multiplied in digits of 32 bits."""


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint64)


def _digits_of_one_over_pi(exponent: Array) -> list[Array]:
    """Of 2^exponent / π modulo 2, the least first. The top bit of the last is the unit."""
    dropped = (_PLACES - (32 * _DIGITS - 1) - exponent).astype(jnp.uint64)
    words = []
    for digit in range(_DIGITS + 1):
        word = jnp.uint64(0)
        for k in range(digit, _PLACES // 32):
            there = np.uint64(_ONE_OVER_PI >> 32 * k & _DIGIT)
            word = lax.select(dropped >> 5 == k - digit, there, word)
        words.append(word)
    pairs = (low | high << 32 for low, high in itertools.pairwise(words))
    return [pair >> (dropped & 31) & _DIGIT for pair in pairs]


def _far_wave(x: Array, lag: float) -> Array:
    """sin(|x| + lag π), reduced exactly by Payne and Hanek's method."""
    bits = _bits(jnp.abs(x))
    mantissa, exponent = bits & _FRACTION | _FRACTION + 1, (bits >> 52).astype(int) - 1075
    columns = [jnp.uint64(0)] * (_DIGITS + 2)
    for place, digit in enumerate(_digits_of_one_over_pi(exponent)):
        for at, part in ((place, mantissa & _DIGIT), (place + 1, mantissa >> 32)):
            columns[at] += digit * part & _DIGIT
            columns[at + 1] += digit * part >> 32
    for at in range(_DIGITS - 1):
        columns[at], columns[at + 1] = columns[at] & _DIGIT, columns[at + 1] + (columns[at] >> 32)
    # Half a turn is added, so that the unit's bit counts the nearest whole turn.
    top = (columns[_DIGITS - 1] + int((lag + 0.5) * 2**31)) << 32 | columns[_DIGITS - 2]
    offset = (top & 2**63 - 1).astype(int) - 2**62
    share = (offset + (columns[2] + columns[1] * 2.0**-32) * 2.0**-32) * 2.0**-63
    value = jnp.where(top >> 63 == 1, -1, 1) * sine_near_zero(math.pi * share)
    return jnp.where(jnp.isfinite(x), value, jnp.nan)


def _sine(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 1, sine_near_zero(x), jnp.sign(x) * _far_wave(x, 0))


def _power(x: Array, y: Array) -> Array:
    """With C's special values. Near the ends of the range, as the square of its root."""
    size = jnp.abs(x)
    direct, exponent = usual_power(size, y)
    value = jnp.where(jnp.abs(exponent) < 707, direct, usual_power(size, y / 2)[0] ** 2)
    in_range = (size >= SMALLEST_NORMAL) & (size < jnp.inf) & (jnp.abs(exponent) < 1400)
    value = jnp.where(in_range, value, jnp.where((size > 1) == (y > 0), jnp.inf, 0))
    value = jnp.where(size == 1, 1, value)
    whole = y == jnp.floor(y)
    value = jnp.where(jnp.signbit(x) & whole & (y != 2 * jnp.floor(y / 2)), -value, value)
    undefined = jnp.isnan(x) | jnp.isnan(y) | ((x < 0) & (x > -jnp.inf) & ~whole)
    return jnp.where((y == 0) | (x == 1), 1, jnp.where(undefined, jnp.nan, value))


def _remainder(a: Array, b: Array) -> Array:
    """By long division, in which every subtraction is exact."""
    period = jnp.abs(b)
    defined = jnp.isfinite(a) & (period >= SMALLEST_NORMAL)

    def reduced(rest: Array) -> Array:
        aligned = _bits(rest) >> 52 << 52 | _bits(period) & _FRACTION
        multiple = lax.bitcast_convert_type(aligned, jnp.float64)
        return rest - jnp.where(multiple > rest, multiple / 2, multiple)

    rest = lax.while_loop(lambda rest: defined & (rest >= period), reduced, jnp.abs(a))
    return jnp.where(defined, jnp.copysign(rest, a), jnp.nan)


def _log_gamma(x: Array) -> Array:
    """By reflection, the recurrence and Stirling's series."""
    y, passed = jnp.where(x < 0, 1 - x, x), jnp.ones_like(x)
    for _ in range(STIRLING_FROM):
        low = y < STIRLING_FROM
        y, passed = jnp.where(low, y + 1, y), jnp.where(low, passed * y, passed)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(BERNOULLI, 1)]
    series = (math.log(2 * math.pi) - 1) / 2 + polynomial(1 / (y * y), terms) / y
    value = (y - 0.5) * (jnp.log(y) - 1) + series - jnp.log(passed)
    sine = jnp.abs(sine_near_zero(math.pi * (x - jnp.round(x))))
    value = jnp.where(x < 0, jnp.log(math.pi / sine) - value, value)
    return jnp.where(jnp.isinf(x), jnp.inf, jnp.where((x == 1) | (x == 2), 0, value))


LIBRARY: dict[str, Callable[..., Array]] = {
    "sin": _sine,
    "cos": lambda x: jnp.where(jnp.abs(x) < 1, sine_near_zero(math.pi / 2 - x), _far_wave(x, 0.5)),
    "pow": _power,
    "fmod": _remainder,
    "lgamma": _log_gamma,
}
