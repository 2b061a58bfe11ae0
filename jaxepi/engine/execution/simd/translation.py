"""Write the code of a program, one operation after another."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxepi.engine.execution.simd.arrays import Array, Arrays, Index, ruled
from jaxepi.engine.execution.simd.code import Value, constant
from jaxepi.engine.execution.simd.control_flow import CONTROL_FLOW, ControlFlow
from jaxepi.engine.execution.simd.elementwise import ELEMENTWISE
from jaxepi.engine.execution.simd.indexing import INDEXING, OVERWRITING
from jaxepi.engine.execution.simd.program import (
    Operation,
    Program,
    UnsupportedError,
    program_of,
    varying_outputs,
)
from jaxepi.engine.execution.simd.reductions import REDUCTIONS
from jaxepi.engine.execution.simd.scope import Scope
from jaxepi.numerics.functions.elementary import POLYNOMIAL_FORMS
from jaxepi.numerics.lanes import LARGEST_LANE

_UNCHANGED = ("stop_gradient", "copy", "optimization_barrier", "name")
_RULES = INDEXING | REDUCTIONS
_DOUBLE = np.dtype(np.float64)


class Translation:
    """Only the lanes that are `active` need a right answer."""

    def __init__(self, code: Arrays, active: Value, exact_calls: bool = False) -> None:
        self.code, self.active, self._exact_calls = code, active, exact_calls

    def run(
        self, program: Program, given: Sequence[Array], owned: Sequence[Array] = ()
    ) -> list[Array]:
        """One pass through the program, which may write over the arrays in `owned`."""
        scope = Scope(self.code, program, given, owned)
        for operation in program.operations:
            results = self._apply(scope, operation, [scope.read(slot) for slot in operation.inputs])
            for slot, x in zip(operation.outputs, results, strict=True):
                scope.keep(slot, x)
        return [scope.read(slot) for slot in program.outputs]

    def _apply(self, scope: Scope, operation: Operation, given: list[Array]) -> list[Array]:
        code, name, out = self.code, operation.name, operation.outputs[0]
        if name in _UNCHANGED:
            return given
        if name in ELEMENTWISE or name in POLYNOMIAL_FORMS:
            return [self._elementwise(operation, given)]
        if name == LARGEST_LANE.name:
            return [self._largest_lane(given[0].at([]))]
        if name in CONTROL_FLOW:
            flags = varying_outputs(operation, [x.varying for x in given])
            return CONTROL_FLOW[name](
                ControlFlow(scope, self.active, self._run_inner), operation, given, flags
            )
        if name in OVERWRITING:
            target = given[0].buffer
            rest = [code.copied(x) if target in x.reads else x for x in given[1:]]
            first = scope.writable(given[0], any(x.varying for x in given), rest)
            return [OVERWRITING[name](code, out, first, *rest, **operation.options)]  # type: ignore[list-item]
        if name not in _RULES:
            raise UnsupportedError(name)
        results = _RULES[name](code, out, *given, **operation.options)
        return results if isinstance(results, list) else [results]

    def _elementwise(self, operation: Operation, given: list[Array]) -> Array:
        code, name, out = self.code, operation.name, operation.outputs[0]
        given = [code.reusable(x) if x.shape != out.shape else x for x in given]
        if name in POLYNOMIAL_FORMS and not (self._exact_calls and name in ELEMENTWISE):
            rule: Callable[..., Value] = functools.partial(
                _polynomial, name, self.active, out.dtype
            )
        else:
            rule = functools.partial(ELEMENTWISE[name], **{**operation.options, "dtype": out.dtype})

        def element(x: Array, index: Index) -> Value:
            return x.at([i if n > 1 else constant(0) for i, n in zip(index, x.shape, strict=False)])

        return ruled(
            out.shape, out.dtype, lambda i: rule(code, *(element(x, i) for x in given)), *given
        )

    def _largest_lane(self, x: Value) -> Array:
        if x.varying:
            x = self.code.select(self.active, x, constant(0, x.dtype))
            x = self.code.across_lanes({"b": "or", "f": "fmax"}.get(x.dtype.kind, "smax"), x)
        return self.code.of_values((), x.dtype, [x])

    def _run_inner(
        self, active: Value, program: Program, given: Sequence[Array], owned: Sequence[Array]
    ) -> list[Array]:
        return Translation(self.code, active, self._exact_calls).run(program, given, owned)


@functools.cache
def _polynomial_program(name: str, arguments: int) -> Program:
    with jax.enable_x64(True):
        shapes = [jax.ShapeDtypeStruct((), _DOUBLE)] * arguments
        return program_of(jax.make_jaxpr(POLYNOMIAL_FORMS[name])(*shapes))


def _polynomial(name: str, active: Value, dtype: np.dtype, code: Arrays, *given: Value) -> Value:
    """An elementary function, in double precision whatever its arguments have."""
    arguments = [code.of_values((), _DOUBLE, [code.convert(x, _DOUBLE)]) for x in given]
    program = _polynomial_program(name, len(given))
    return code.convert(Translation(code, active, True).run(program, arguments)[0].at([]), dtype)
