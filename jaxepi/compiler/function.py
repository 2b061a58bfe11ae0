"""A function that is no sweep, such as a likelihood, compiled for many rows as a kernel is."""

import contextlib
import ctypes
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi.compiler.cpu import Kernel, doubles_in_a_register
from jaxepi.compiler.frontend.reading import traced
from jaxepi.compiler.program import Program, UnsupportedError
from jaxepi.compiler.translation.arguments import Kind
from jaxepi.compiler.translation.translation import translatable
from jaxepi.compiler.xla.cpu import for_cpu
from jaxepi.compiler.xla.gpu import for_gpu


def over_rows(
    function: Callable[[Any, Any], Any], rows: Any, fixed: Any, registers: int = 1
) -> Callable[..., Any]:
    """`function(row, fixed)` for each row of the arrays in `rows`, from NumPy to NumPy.

    The result takes arguments of the same shapes and types as these. Several `registers` of rows
    hide each other's waiting for arithmetic, and take longer to compile.
    """
    one = jax.tree.map(lambda x: x[0], rows)
    program, results = traced(function, one, fixed)
    # So few rows would leave a GPU idle, so they stay on the CPU wherever our compiler serves.
    with contextlib.suppress(UnsupportedError):
        return _vectorised(
            translatable(program), jax.tree.structure(results), rows, fixed, registers
        )
    batched = (for_cpu if jax.default_backend() == "cpu" else for_gpu)(
        jax.vmap(function, (0, None))
    )
    compiled = jax.jit(batched)
    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


def _vectorised(
    program: Program, structure: Any, rows: Any, fixed: Any, registers: int
) -> Callable[..., Any]:
    varying, count = len(jax.tree.leaves(rows)), len(jax.tree.leaves(rows)[0])
    lanes = np.gcd(count, registers * doubles_in_a_register()).item()
    kinds = [Kind.LANE] * varying + [Kind.FIXED] * len(jax.tree.leaves(fixed))
    kernel = Kernel(program, kinds, lanes, optimised=True)

    def run(*arguments: Any) -> Any:
        pairs = zip(jax.tree.leaves(arguments), program.inputs, strict=True)
        given = [np.ascontiguousarray(x, slot.dtype) for x, slot in pairs]
        results = [np.empty((count, *slot.shape), slot.dtype) for slot in kernel.outputs]
        kernel([*given, *results], count // lanes, ctypes.c_bool(False))
        return jax.tree.unflatten(structure, results)

    return run
