"""Write the code of a program, one operation after another, loops and branches included."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxepi.engine.execution.simd.arrays import SMALL, Array, Arrays, Index, indices, ruled
from jaxepi.engine.execution.simd.code import BOOL, Value, Values, constant
from jaxepi.engine.execution.simd.elementwise import ELEMENTWISE
from jaxepi.engine.execution.simd.indexing import INDEXING, OVERWRITING, layer
from jaxepi.engine.execution.simd.program import (
    Operation,
    Program,
    Slot,
    UnsupportedError,
    program_of,
    varying_outputs,
)
from jaxepi.engine.execution.simd.reductions import REDUCTIONS
from jaxepi.numerics.functions.elementary import POLYNOMIAL_FORMS
from jaxepi.numerics.lanes import LARGEST_LANE

_UNCHANGED = ("stop_gradient", "copy", "optimization_barrier", "name")
_RULES = INDEXING | REDUCTIONS
_DOUBLE = np.dtype(np.float64)


class Translation:
    """One pass through one program. Only the lanes that are `active` need a right answer.

    The pass owns the memory that it fills, and that of the arrays in `owned`.
    """

    def __init__(self, code: Arrays, active: Value, exact_calls: bool = False) -> None:
        self.code, self.active, self._exact_calls = code, active, exact_calls
        self._arrays: dict[Slot, Array] = {}
        self._uses: Counter[Slot] = Counter()

    def run(
        self, program: Program, given: Sequence[Array], owned: Sequence[Array] = ()
    ) -> list[Array]:
        self._uses.update(program.outputs)
        self._uses.update(slot for operation in program.operations for slot in operation.inputs)
        self._arrays = {s: x for s, x in zip(program.inputs, given, strict=True) if self._uses[s]}
        for x in owned:
            self._take(x)
        for operation in program.operations:
            results = self._apply(operation, [self._read(slot) for slot in operation.inputs])
            for slot, x in zip(operation.outputs, results, strict=True):
                if self._uses[slot]:
                    self._arrays[slot] = self._kept(x, self._uses[slot])
        return [self._read(slot) for slot in program.outputs]

    def _take(self, x: Array) -> Array:
        if x.buffer:
            x.buffer.owner = self._uses
        return x

    def _read(self, slot: Slot) -> Array:
        if slot.known is not None:
            return self.code.of_constant(slot.known)
        self._uses[slot] -= 1
        return self._arrays[slot] if self._uses[slot] else self._arrays.pop(slot)

    def _kept(self, x: Array, uses: int) -> Array:
        x = x if x.buffer else self.code.settled(x)
        if uses > 1 and not x.cheap:
            x = self.code.copied(x)
        return self._take(x) if x.buffer and x.buffer.owner is None else x

    def _writable(self, x: Array, varying: bool, others: Sequence[Array]) -> Array:
        """`x` itself, if it is memory that nothing else will read, and otherwise a copy."""
        ours = x.buffer and x.buffer.owner is self._uses and x.varying == varying
        if ours and not any(x.buffer in y.reads for y in (*others, *self._arrays.values())):
            return x
        return self._take(self.code.copied(x, varying))

    def _apply(self, operation: Operation, given: list[Array]) -> list[Array]:
        code, name, out = self.code, operation.name, operation.outputs[0]
        if name in _UNCHANGED:
            return given
        if name in ELEMENTWISE or name in POLYNOMIAL_FORMS:
            return [self._elementwise(operation, given)]
        if name == LARGEST_LANE.name:
            return [self._largest_lane(given[0].at([]))]
        if name in ("cond", "while", "scan"):
            flags = varying_outputs(operation, [x.varying for x in given])
            return getattr(self, f"_{name}")(operation, given, flags)
        if name in OVERWRITING:
            target = given[0].buffer
            rest = [code.copied(x) if target in x.reads else x for x in given[1:]]
            first = self._writable(given[0], any(x.varying for x in given), rest)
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

    def _inner(self, active: Value) -> "Translation":
        return Translation(self.code, active, self._exact_calls)

    def _cond(self, operation: Operation, given: list[Array], flags: list[bool]) -> list[Array]:
        code, which, branches = self.code, given[0].at([]), operation.options["programs"]
        if which.known is not None:
            branch = branches[int(np.clip(which.known, 0, len(branches) - 1))]
            return self._inner(self.active).run(branch, given[1:])
        operands = [code.reusable(x) for x in given[1:]]
        results = _Carried(code, [*map(self._blank, operation.outputs, flags)], flags)
        which = code.binary("min", code.binary("max", which, 0), len(branches) - 1)
        values = results.values()
        for number, branch in enumerate(branches):
            chosen = code.binary("eq", which, number)
            active = code.binary("and", self.active, chosen) if chosen.varying else self.active

            def take(
                branch: Program = branch, active: Value = active, old: Values = values
            ) -> Values:
                found = self._inner(active).run(branch, operands)
                return results.replaced(old, found, active if which.varying else None)

            values = code.branch(
                code.across_lanes("or", active) if which.varying else chosen, take, values
            )
        return results.arrays(values)

    def _blank(self, slot: Slot, varying: bool) -> Array:
        if np.prod(slot.shape) > SMALL:
            return self.code.empty(slot.shape, slot.dtype, varying)
        return self.code.of_constant(np.zeros(slot.shape, slot.dtype))

    def _carried(
        self, body: Program, first: list[Array], flags: list[bool], others: list[Array]
    ) -> "_Carried":
        for i, x in enumerate(first):
            if x.size > SMALL or body.updated[i]:
                first[i] = self._writable(x, flags[i], [*first[:i], *first[i + 1 :], *others])
            else:
                first[i] = self.code.settled(x)
        return _Carried(self.code, first, flags)

    def _while(self, operation: Operation, given: list[Array], flags: list[bool]) -> list[Array]:
        code, (test, body) = self.code, operation.options["programs"]
        tested, count = operation.options["cond_nconsts"], len(given) - len(flags)
        fixed = [code.reusable(x) for x in given[:count]]
        carried, going = self._carried(body, given[count:], flags, fixed), []

        def proceeds(values: Values) -> Value:
            inputs = [*fixed[:tested], *carried.arrays(values)]
            flag = self._inner(self.active).run(test, inputs)[0].at([])
            going.append(code.binary("and", self.active, flag) if flag.varying else None)
            return code.unless_stopped(code.across_lanes("or", going[0] or flag))

        def step(values: Values) -> Values:
            def once(arrays: list[Array]) -> list[Array]:
                return self._inner(going[0] or self.active).run(
                    body, fixed[tested:] + arrays, arrays
                )

            return carried.stepped(values, once, going[0])

        return carried.arrays(code.loop(carried.values(), proceeds, step))

    def _scan(self, operation: Operation, given: list[Array], flags: list[bool]) -> list[Array]:
        code, options = self.code, operation.options
        (body,), length, count = options["programs"], options["length"], options["num_carry"]
        first, last = options["num_consts"], options["num_consts"] + count
        fixed, rows = [code.reusable(x) for x in given[:first]], given[last:]
        carried = self._carried(body, given[first:last], flags[:count], fixed + rows)
        slots = zip(operation.outputs[count:], flags[count:], strict=True)
        stacks = [code.empty(slot.shape, slot.dtype, varying) for slot, varying in slots]

        def step(values: Values) -> Values:
            i = values[0]
            at = code.binary("sub", constant(length - 1), i) if options["reverse"] else i

            def once(arrays: list[Array]) -> list[Array]:
                here = [code.reusable(code.settled(layer(x, 0, at))) for x in rows]
                results = self._inner(self.active).run(body, [*fixed, *arrays, *here], arrays)
                for stack, row in zip(stacks, results[count:], strict=True):
                    code.fill(stack, row, lambda index: [at, *index])
                return results[:count]

            return [code.binary("add", i, 1), *carried.stepped(values[1:], once, None)]

        def proceeds(values: Values) -> Value:
            more = code.binary("lt", values[0], length)
            return code.unless_stopped(more) if length > 1000 else more

        return (
            carried.arrays(code.loop([constant(0), *carried.values()], proceeds, step)[1:]) + stacks
        )


class _Carried:
    """What a loop or a branch hands on: arrays in memory stay there, and others are values."""

    def __init__(self, code: Arrays, first: list[Array], flags: list[bool]) -> None:
        self.code, self.first, self.flags = code, first, flags

    def values(self) -> Values:
        return [
            self.code.spread(x.at(index), varying)
            for x, varying in zip(self.first, self.flags, strict=True)
            for index in (() if x.buffer else indices(x.shape))
        ]

    def arrays(self, values: Values) -> list[Array]:
        rest = iter(values)
        return [
            x
            if x.buffer
            else self.code.of_values(x.shape, x.dtype, [*itertools.islice(rest, x.size)])
            for x in self.first
        ]

    def stepped(
        self, values: Values, step: Callable[[list[Array]], list[Array]], only: Value | None
    ) -> Values:
        """After a step that may write over the large arrays, in the lanes of `only`."""
        buffers = [x.buffer for x in self.first if x.buffer]
        before = [(buffer.owner, buffer.guard) for buffer in buffers]
        for buffer in buffers:
            buffer.guard = only or buffer.guard
        results = self.replaced(values, step(self.arrays(values)), only)
        for buffer, (owner, guard) in zip(buffers, before, strict=True):
            buffer.owner, buffer.guard = owner, guard
        return results

    def replaced(self, values: Values, new: list[Array], only: Value | None) -> Values:
        code, pairs = self.code, list(zip(self.first, new, strict=True))
        small = [y.at(index) for x, y in pairs if not x.buffer for index in indices(x.shape)]
        moves = [(x, y) for x, y in pairs if x.buffer and x.buffer is not y.buffer]
        overwritten = {x.buffer for x, _ in moves}
        for x, y in [(x, code.copied(y) if y.reads & overwritten else y) for x, y in moves]:
            assert x.buffer
            guard, x.buffer.guard = x.buffer.guard, only or x.buffer.guard
            code.fill(x, y)
            x.buffer.guard = guard
        return [
            code.select(only or constant(True, BOOL), *pair)
            for pair in zip(small, values, strict=True)
        ]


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
