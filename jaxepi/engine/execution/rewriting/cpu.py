"""Change a traced kernel so that XLA runs it quickly on a CPU, and cannot hang in it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxepi.engine.execution.rewriting.equations import traced_for, with_rule
from jaxepi.numerics.functions.elementary import POLYNOMIAL_FORMS
from jaxepi.numerics.fusion import once

# For a batch, these wait for XLA's pool of threads from inside it. The number is of the last axes
# of the first operand that are not the batch's.
_LAPACK = dict.fromkeys(
    ("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu",
     "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"), 2,
) | {"tridiagonal_solve": 1}  # fmt: skip


def for_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with polynomials for its elementary functions and one matrix to a LAPACK call."""
    return with_rule(function, _equation)


def _equation(equation: Any) -> Any:
    name, operands = equation.primitive.name, [var.aval for var in equation.invars]
    if name in POLYNOMIAL_FORMS and all(x.dtype == np.float64 for x in operands):
        return _as_call(equation, _polynomial(name))
    if name in _LAPACK and math.prod(operands[0].shape[: -_LAPACK[name]]) > 1:
        return _as_call(equation, jax.jit(functools.partial(_one_by_one, equation)))
    return equation


def _as_call(equation: Any, jitted: Callable[..., Any]) -> Any:
    """JAX lowers a jitted function once, however many equations call it."""
    (call,) = traced_for(jitted, equation.invars).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


@functools.cache
def _polynomial(name: str) -> Callable[..., Any]:
    return jax.jit(lambda *x: once(POLYNOMIAL_FORMS[name](*jax.numpy.broadcast_arrays(*x))))


def _one_by_one(equation: Any, *operands: Any) -> Any:
    batch = operands[0].shape[: -_LAPACK[equation.primitive.name]]
    rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    outputs = lax.map(lambda row: equation.primitive.bind(*row, **equation.params), rows)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), outputs)
