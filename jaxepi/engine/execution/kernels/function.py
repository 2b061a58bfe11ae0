"""A function that is no sweep, such as a likelihood, compiled for many rows as a kernel is."""

import contextlib
import ctypes
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi.engine.execution.rewriting.cpu import for_cpu
from jaxepi.engine.execution.simd.kernel import FIXED, LANE, Kernel, doubles_in_a_register
from jaxepi.engine.execution.simd.program import UnsupportedError, program_of


def over_rows(function: Callable[[Any, Any], Any], rows: Any, fixed: Any) -> Callable[..., Any]:
    """`function(row, fixed)` for each row of the arrays in `rows`, from NumPy to NumPy.

    The result takes arguments of the same shapes and types as these.
    """
    one = jax.tree.map(lambda x: x[0], rows)
    traced, results = jax.make_jaxpr(function, return_shape=True)(one, fixed)
    batched = jax.vmap(function, (0, None))
    if jax.default_backend() == "cpu":
        with contextlib.suppress(UnsupportedError):
            return _vectorised(traced, jax.tree.structure(results), rows, fixed)
        batched = for_cpu(batched)
    compiled = jax.jit(batched)
    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


def _vectorised(traced: Any, structure: Any, rows: Any, fixed: Any) -> Callable[..., Any]:
    varying, count = len(jax.tree.leaves(rows)), len(jax.tree.leaves(rows)[0])
    lanes = np.gcd(count, doubles_in_a_register()).item()
    kinds = [LANE] * varying + [FIXED] * len(jax.tree.leaves(fixed))
    program = program_of(traced)
    kernel = Kernel(program, kinds, lanes, optimised=True)

    def run(*arguments: Any) -> Any:
        pairs = zip(jax.tree.leaves(arguments), program.inputs, strict=True)
        given = [np.ascontiguousarray(x, slot.dtype) for x, slot in pairs]
        results = [np.empty((count, *slot.shape), slot.dtype) for slot in kernel.outputs]
        kernel([*given, *results], count // lanes, ctypes.c_bool(False))
        return jax.tree.unflatten(structure, results)

    return run
