"""Change a traced kernel so that XLA runs it quickly on a CPU, and cannot hang in it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.compiler.frontend.binding import Run, bound, rewritten
from jaxepi.compiler.functions.elementary import POLYNOMIAL_FORMS
from jaxepi.compiler.program import Operation
from jaxepi.compiler.xla.fusion import once


def for_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with polynomials for its elementary functions and one matrix to a LAPACK call."""
    return rewritten(function, cpu_rule)


def cpu_rule(operation: Operation, run: Run) -> Callable[..., Any] | None:
    name, operands = operation.name, operation.inputs
    if name in POLYNOMIAL_FORMS and all(x.dtype == np.float64 for x in operands):
        return _polynomial(name)
    # For a batch, LAPACK's routines wait for XLA's pool of threads from inside it.
    if name == "lapack" and math.prod(operands[0].shape[: -operation.options["rank"]]) > 1:
        return functools.partial(_one_by_one, operation)
    return None


@functools.cache
def _polynomial(name: str) -> Callable[..., Any]:
    """JAX lowers a jitted function once, however often it is called."""
    return jax.jit(lambda *x: [once(POLYNOMIAL_FORMS[name](*jnp.broadcast_arrays(*x)))])


def _one_by_one(operation: Operation, *operands: Any) -> list[Any]:
    batch = operands[0].shape[: -operation.options["rank"]]
    rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    outputs = lax.map(functools.partial(bound, operation), rows)
    return [x.reshape(*batch, *x.shape[1:]) for x in outputs]
