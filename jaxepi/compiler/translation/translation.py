"""Write the code of a flat program, one operation after another."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxepi.compiler.frontend.flattening import flattened
from jaxepi.compiler.frontend.reading import program_of
from jaxepi.compiler.functions.composite import COMPOSITE_FORMS
from jaxepi.compiler.functions.elementary import POLYNOMIAL_FORMS
from jaxepi.compiler.hoisting import hoisted
from jaxepi.compiler.program import Operation, Program, UnsupportedError, varying_outputs
from jaxepi.compiler.translation.arrays import Array, Arrays, Index, ruled
from jaxepi.compiler.translation.code import Value, constant
from jaxepi.compiler.translation.control_flow import CONTROL_FLOW, ControlFlow
from jaxepi.compiler.translation.elementwise import ELEMENTWISE
from jaxepi.compiler.translation.indexing import INDEXING, OVERWRITING
from jaxepi.compiler.translation.reductions import REDUCTIONS
from jaxepi.compiler.translation.scope import Scope
from jaxepi.compiler.translation.sorting import sort

DOUBLE = np.dtype(np.float64)
_RULES = INDEXING | REDUCTIONS | {"sort": sort}
_FORMS = POLYNOMIAL_FORMS | COMPOSITE_FORMS
_KNOWN = {*ELEMENTWISE, *_FORMS, *CONTROL_FLOW, *OVERWRITING, *_RULES, "largest_lane"}
_COSTLY = {*_FORMS, *REDUCTIONS, "rem", "gather"}


def translatable(program: Program) -> Program:
    """The flat program, unless it holds what only XLA can compile."""
    flat = flattened(program)
    for operation in flat.walk():
        name, options = operation.name, operation.options
        if name not in _KNOWN:
            name = options.get("primitive") or options.get("routine") or name
            raise UnsupportedError(f'the operation "{name}"', operation)
        if name == "bitcast" and operation.inputs[0].shape != operation.outputs[0].shape:
            raise UnsupportedError("a cast of bits to another width", operation)
    return hoisted(flat, _COSTLY)


class Translation:
    """Only the lanes that are `active` need a right answer.

    A function that is `written_out` around this program is not written out again, but called.
    """

    def __init__(self, code: Arrays, active: Value, written_out: str = "") -> None:
        self.code, self.active, self._written_out = code, active, written_out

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

    def of_numbers(self, program: Program, *given: Value) -> Value:
        """The result of a program of single numbers."""
        arguments = [self.code.of_values((), x.dtype, [x]) for x in given]
        return self.run(program, arguments)[0].at([])

    def _apply(self, scope: Scope, operation: Operation, given: list[Array]) -> list[Array]:
        code, name, out = self.code, operation.name, operation.outputs[0]
        if name in ELEMENTWISE or name in _FORMS:
            return [self._elementwise(operation, given)]
        if name == "largest_lane":
            return [self._largest_lane(given[0].at([]))]
        if name in CONTROL_FLOW:
            flags = varying_outputs(operation, [x.varying for x in given])
            return CONTROL_FLOW[name](
                ControlFlow(scope, self.active, self._run_inner), operation, given, flags
            )
        options = dict(operation.options)
        if name in OVERWRITING:
            rest = [code.copied(x) if given[0].buffer in x.reads else x for x in given[1:]]
            given = [scope.writable(given[0], any(x.varying for x in given), rest), *rest]
            if operation.programs:
                options["combine"] = functools.partial(self.of_numbers, operation.programs[0])
        results = (OVERWRITING.get(name) or _RULES[name])(code, out, *given, **options)
        return results if isinstance(results, list) else [results]

    def _elementwise(self, operation: Operation, given: list[Array]) -> Array:
        code, name, out = self.code, operation.name, operation.outputs[0]
        given = [code.reusable(x) if x.shape != out.shape else x for x in given]
        rule: Callable[..., Value]
        if name in _FORMS and name != self._written_out:
            rule = functools.partial(self._by_form, name, out.dtype)
        else:
            rule = functools.partial(ELEMENTWISE[name], code, **operation.options, dtype=out.dtype)

        def element(x: Array, index: Index) -> Value:
            return x.at([i if n > 1 else constant(0) for i, n in zip(index, x.shape, strict=False)])

        def at(index: Index) -> Value:
            return rule(*(element(x, index) for x in given))

        return ruled(out.shape, out.dtype, at, *given, cheap=name == "sparse")

    def _by_form(self, name: str, dtype: np.dtype, *given: Value) -> Value:
        """An elementary function, in double precision whatever its arguments have."""
        code, program = self.code, program_of_doubles(_FORMS[name], len(given))
        doubles = (code.convert(x, DOUBLE) for x in given)
        return code.convert(
            Translation(code, self.active, name).of_numbers(program, *doubles), dtype
        )

    def _largest_lane(self, x: Value) -> Array:
        if x.varying:
            x = self.code.select(self.active, x, constant(0, x.dtype))
            how = {"b": "or", "f": "fmax", "i": "smax", "u": "umax"}[x.dtype.kind]
            x = self.code.across_lanes(how, x)
        return self.code.of_values((), x.dtype, [x])

    def _run_inner(
        self, active: Value, program: Program, given: Sequence[Array], owned: Sequence[Array]
    ) -> list[Array]:
        return Translation(self.code, active, self._written_out).run(program, given, owned)


@functools.cache
def program_of_doubles(function: Callable[..., jax.Array], arguments: int) -> Program:
    with jax.enable_x64(True):
        return flattened(program_of(function, *[jax.ShapeDtypeStruct((), DOUBLE)] * arguments))
