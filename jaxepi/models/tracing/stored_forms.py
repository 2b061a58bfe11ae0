"""The forms in which `jx.exp` and its kin enter a model's digest.

Stores hold those digests, so these forms never change, however the functions are tuned.
They are traced, and never run.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxepi.numerics.functions import special
from jaxepi.numerics.functions.special import EXP_SERIES, LN2_HIGH, LN2_LOW, LOG_SERIES, polynomial
from jaxepi.numerics.fusion import once


def stored_options(equation: JaxprEqn) -> dict[str, Any]:
    """An equation's options, with the stored form in place of a tuned function."""
    options = equation.params
    if equation.primitive.name != "jit" or options["name"] not in _FORMS:
        return options
    inner = options["jaxpr"]
    is_ours = special.__file__ in (inner.jaxpr.debug_info.func_src_info or "")
    if not is_ours or inner.in_avals[0].dtype != jnp.float64:
        return options
    return options | {"jaxpr": _traced(options["name"], inner.in_avals[0])}


@functools.cache
def _traced(name: str, argument: Any) -> Any:
    def tuned(x: Array) -> Array:
        form, native = _FORMS[name], getattr(jnp, name)
        return lax.platform_dependent(jnp.asarray(x), cpu=lambda x: once(form(x)), default=native)

    return jax.make_jaxpr(tuned)(argument)


def _split_exp(x: Array) -> tuple[Array, Array]:
    x = lax.select(x < -708.0, lax.full_like(x, -708.0), x)
    x = lax.select(x > 710.0, lax.full_like(x, 710.0), x)
    k = lax.round(x * 1.4426950408889634, lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - k * LN2_HIGH) - k * LN2_LOW
    biased = lax.bitcast_convert_type(k + (1.5 * 2**52 + 1022), jnp.int64)
    half_scale = lax.bitcast_convert_type(biased << 52, jnp.float64)
    square = r * r
    head = r + square * polynomial(r, EXP_SERIES[:2])
    return half_scale, once(head + square * square * polynomial(r, EXP_SERIES[2:]))


def _exp(x: Array) -> Array:
    half_scale, excess = _split_exp(x)
    value = 2 * (half_scale * excess + half_scale)
    return lax.select(x < -708.0, lax.full_like(x, 0), value)


def _expm1(x: Array) -> Array:
    half_scale, excess = _split_exp(x)
    return 2 * (half_scale * excess + (half_scale - 0.5))


def _log_near(x: Array, minus_one: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    f = lax.select(exponent == 0, minus_one, mantissa - 1)
    s = f / (2 + f)
    k = exponent.astype(jnp.float64)
    value = k * LN2_HIGH + (f - (s * (f - s * s * polynomial(s * s, LOG_SERIES)) - k * LN2_LOW))
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return lax.select((x > 0) & (x < jnp.inf), value, edge)


_FORMS: dict[str, Callable[[Array], Array]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": lambda x: _log_near(x, x - 1),
    "log1p": lambda x: _log_near(1 + x, x),
}
