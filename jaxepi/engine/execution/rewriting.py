"""Change a traced kernel so that XLA runs it quickly on a CPU, and cannot hang in it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr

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

    def rewritten(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jax.core.eval_jaxpr(
            _rewritten(traced.jaxpr), traced.consts, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def _rewritten(item: Any) -> Any:
    """`item` itself, if nothing in it changes."""
    if isinstance(item, Jaxpr):
        equations = [_equation(equation) for equation in item.eqns]
        return item if _same(equations, item.eqns) else item.replace(eqns=equations)
    if isinstance(item, ClosedJaxpr):
        inner = _rewritten(item.jaxpr)
        return item if inner is item.jaxpr else item.replace(jaxpr=inner)
    if isinstance(item, tuple):
        parts = [_rewritten(part) for part in item]
        return (
            item
            if _same(parts, item)
            else item._make(parts)
            if hasattr(item, "_make")
            else (*parts,)
        )
    return item


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _equation(equation: Any) -> Any:
    name, operands = equation.primitive.name, [var.aval for var in equation.invars]
    if name in POLYNOMIAL_FORMS and all(x.dtype == np.float64 for x in operands):
        return _as_call(equation, _polynomial(name))
    if name in _LAPACK and math.prod(operands[0].shape[: -_LAPACK[name]]) > 1:
        return _as_call(equation, jax.jit(functools.partial(_one_by_one, equation)))
    options = {key: _rewritten(value) for key, value in equation.params.items()}
    unchanged = _same(options.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=options)


def _as_call(equation: Any, jitted: Callable[..., Any]) -> Any:
    shapes = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars)
    (call,) = jax.make_jaxpr(jitted)(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


@functools.cache
def _polynomial(name: str) -> Callable[..., Any]:
    return jax.jit(lambda *x: once(POLYNOMIAL_FORMS[name](*jax.numpy.broadcast_arrays(*x))))


def _one_by_one(equation: Any, *operands: Any) -> Any:
    batch = operands[0].shape[: -_LAPACK[equation.primitive.name]]
    rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    outputs = lax.map(lambda row: equation.primitive.bind(*row, **equation.params), rows)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), outputs)
