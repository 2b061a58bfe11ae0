"""Primitives that are not among our operations, as functions of those that are."""

import contextlib
import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.frontend.vocabulary import is_genuine, material


def _top_k(x: Array, k: int, axis: int = -1) -> list[Array]:
    """The first of equals comes first."""
    axis %= x.ndim
    places = lax.broadcasted_iota(np.int32, x.shape, axis)
    values, places = lax.sort((x, -places), axis, num_keys=2)
    return [lax.slice_in_dim(jnp.flip(y, axis), 0, k, axis=axis) for y in (values, -places)]


def _convolution(
    signal: Array,
    kernel: Array,
    *,
    window_strides: Any,
    padding: Any,
    lhs_dilation: Any,
    rhs_dilation: Any,
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
) -> Array:
    """Along one axis, as in `jnp.convolve`."""
    if (signal.ndim, feature_group_count, batch_group_count) != (3, 1, 1):
        raise NotImplementedError
    signal, kernel = signal.transpose(dimension_numbers[0]), kernel.transpose(dimension_numbers[1])
    widths = [(0, 0, 0), (0, 0, 0), (*padding[0], lhs_dilation[0] - 1)]
    signal = lax.pad(signal, jnp.zeros((), signal.dtype), widths)
    taps = jnp.arange(kernel.shape[2]) * rhs_dilation[0]
    reach = (kernel.shape[2] - 1) * rhs_dilation[0]
    starts = jnp.arange(0, signal.shape[2] - reach, window_strides[0])
    windows = signal.at[:, :, starts[:, None] + taps].get(mode="clip")
    found = lax.dot_general(windows, kernel, (((1, 3), (1, 2)), ((), ()))).transpose(0, 2, 1)
    return found.transpose(np.argsort(dimension_numbers[2]))


def _log2(x: Array) -> Array:
    """Exact at powers of 2."""
    found = lax.log(x) * (1 / math.log(2))
    return jnp.where(lax.exp2(jnp.round(found)) == x, jnp.round(found), found)


def _horner(x: Array, *coefficients: Array) -> Array:
    value = functools.reduce(lambda value, c: value * x + c, reversed(coefficients))
    return jnp.broadcast_arrays(value, x)[0]


_OURS: dict[str, Callable[..., Any]] = {
    "log2": _log2,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _horner,
    "fmuladd": lambda a, b, c: a * b + c,
    "top_k": _top_k,
    "conv_general_dilated": _convolution,
}
"""For those that JAX defines only in XLA's terms. Each takes the material parameters."""


def definitions(equation: Any) -> Iterator[Callable[..., Any]]:
    """Functions of the operands that may serve as the primitive, the best first."""
    primitive, parameters = equation.primitive, equation.params
    if is_genuine(primitive):
        if primitive.name in _OURS:
            yield functools.partial(_OURS[primitive.name], **material(parameters))
        if primitive.name == "reshape" and (order := parameters.get("dimensions")):
            yield lambda x: x.transpose(order).reshape(parameters["new_sizes"])
    for function in (getattr(primitive, "to_lojax", None), *implementations(primitive)):
        if function:
            yield functools.partial(function, **parameters)


def implementations(primitive: Any) -> list[Callable[..., Any]]:
    """The function behind a primitive's lowering, or else the lowering, and its eager form."""
    found = [primitive.impl]
    # JAX keeps these private. Without them, the primitive is left to XLA.
    with contextlib.suppress(KeyError, AttributeError, TypeError):
        rule = sys.modules["jax._src.interpreters.mlir"]._lowerings[primitive].rule
        is_traced = getattr(rule, "__qualname__", "").startswith("lower_fun.")
        found.insert(0, inspect.getclosurevars(rule).nonlocals["fun"] if is_traced else rule)
    return found


def expansion(equation: Any) -> Any:
    """The trace of a definition of the primitive, or None if it has none that can be traced."""
    shapes = [(x.aval.shape, x.aval.dtype) for x in equation.outvars]
    for function in definitions(equation):
        try:
            trace = jax.make_jaxpr(function)(*(x.aval for x in equation.invars))
        except Exception:  # It may be written for NumPy's arrays, or for XLA's.
            continue
        fits = [(x.shape, x.dtype) for x in trace.out_avals] == shapes
        if fits and not _holds(trace.jaxpr, equation):
            return trace
    return None


def _holds(jaxpr: Any, equation: Any) -> bool:
    """Whether a definition comes back to what it defines."""
    return any(
        (x.primitive is equation.primitive and _kinds(x) == _kinds(equation))
        or any(_holds(inner, equation) for inner in jax.extend.core.jaxprs_in_params(x.params))
        for x in jaxpr.eqns
    )


def _kinds(equation: Any) -> dict[str, type]:
    """One primitive may stand for many operations, which the types of its parameters tell apart."""
    return {key: type(x) for key, x in equation.params.items()}
