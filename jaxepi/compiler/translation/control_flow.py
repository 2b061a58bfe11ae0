"""Branches and loops, in which each lane may go its own way."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxepi.compiler.program import Operation, Program, Slot, loop_operands
from jaxepi.compiler.translation.arrays import SMALL, Array, Arrays, indices
from jaxepi.compiler.translation.code import BOOL, INDEX, Value, Values, constant
from jaxepi.compiler.translation.indexing import layer
from jaxepi.compiler.translation.scope import Scope

Run = Callable[[Value, Program, Sequence[Array], Sequence[Array]], list[Array]]
"""Writes an inner program, from its active lanes, its inputs and those that it may write over."""
_LONG_SCAN = 10**5
"""In numbers computed. A shorter scan is over before anyone could wish to interrupt it."""


class ControlFlow:
    """In each method, `flags` says which of the results differ from lane to lane."""

    def __init__(self, scope: Scope, active: Value, run: Run) -> None:
        self.code, self.active, self._scope, self._run = scope.code, active, scope, run

    def cond(self, operation: Operation, given: list[Array], flags: list[bool]) -> list[Array]:
        code, which, branches = self.code, given[0].at([]), operation.programs
        if which.known is not None:
            branch = branches[int(np.clip(which.known, 0, len(branches) - 1))]
            return self._run(self.active, branch, given[1:], ())
        operands = [code.reusable(x) for x in given[1:]]
        results = _Carried(code, [*map(self._blank, operation.outputs, flags)], flags)
        which = code.binary("min", code.binary("max", which, 0), len(branches) - 1)
        values = results.values()
        # This is `only_if`, whose first branch does nothing, and so can be taken unasked.
        optional = len(branches) == 2 and not branches[0].operations and not which.varying
        optional &= not any(x.buffer for x in results.first)
        for number, branch in enumerate(branches):
            chosen = code.binary("eq", which, number)
            active = code.binary("and", self.active, chosen) if chosen.varying else self.active

            def take(
                branch: Program = branch, active: Value = active, old: Values = values
            ) -> Values:
                found = self._run(active, branch, operands, ())
                new = results.replaced(old, found, active if which.varying else None)
                return [code.spread(x, y.varying) for x, y in zip(new, old, strict=True)]

            needed = code.across_lanes("or", active) if which.varying else chosen
            unasked = optional and number == 0
            values = take() if unasked else code.branch(needed, take, values, rare=optional)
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
                first[i] = self._scope.writable(x, flags[i], [*first[:i], *first[i + 1 :], *others])
            else:
                first[i] = self.code.settled(x)
        return _Carried(self.code, first, flags)

    def while_loop(
        self, operation: Operation, given: list[Array], flags: list[bool]
    ) -> list[Array]:
        code, (test, body) = self.code, operation.programs
        tested, count = operation.options["tested"], len(given) - len(flags)
        fixed = [code.reusable(x) for x in given[:count]]
        carried, going = self._carried(body, given[count:], flags, fixed), []

        def proceeds(values: Values) -> Value:
            inputs = [*fixed[:tested], *carried.arrays(values)]
            flag = self._run(self.active, test, inputs, ())[0].at([])
            going.append(code.binary("and", self.active, flag) if flag.varying else None)
            return code.across_lanes("or", going[0] or flag)

        def step(values: Values) -> Values:
            def once(arrays: list[Array]) -> list[Array]:
                return self._run(going[0] or self.active, body, fixed[tested:] + arrays, arrays)

            return carried.stepped(values, once, going[0])

        return carried.arrays(code.loop(carried.values(), proceeds, step, 1 + body.work))

    def scan(self, operation: Operation, given: list[Array], flags: list[bool]) -> list[Array]:
        code, options = self.code, operation.options
        (body,), length, count = operation.programs, options["length"], options["carried"]
        fixed, first, rows = loop_operands(operation, given)
        fixed = [code.reusable(x) for x in fixed]
        carried = self._carried(body, first, flags[:count], fixed + rows)
        slots = zip(operation.outputs[count:], flags[count:], strict=True)
        stacks = [code.empty(slot.shape, slot.dtype, varying) for slot, varying in slots]

        def step(values: Values) -> Values:
            i = values[0]
            at = code.binary("sub", constant(length - 1, i.dtype), i) if options["reverse"] else i

            def once(arrays: list[Array]) -> list[Array]:
                here = [code.reusable(code.settled(layer(x, 0, at))) for x in rows]
                results = self._run(self.active, body, [*fixed, *arrays, *here], arrays)
                for stack, row in zip(stacks, results[count:], strict=True):
                    code.fill(stack, row, lambda index: [at, *index])
                return results[:count]

            return [code.binary("add", i, 1), *carried.stepped(values[1:], once, None)]

        work = 1 + body.work if length * body.work > _LONG_SCAN else 0
        # Beyond the range of an index there are no rows, so the count need not be one.
        start = constant(0, INDEX if length < 2**31 else np.dtype(np.int64))
        last = code.loop(
            [start, *carried.values()], lambda x: code.binary("lt", x[0], length), step, work
        )
        return carried.arrays(last[1:]) + stacks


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
        before = [buffer.guard for buffer in buffers]
        for buffer in buffers:
            buffer.guard = only or buffer.guard
        results = self.replaced(values, step(self.arrays(values)), only)
        for buffer, guard in zip(buffers, before, strict=True):
            buffer.guard = guard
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


CONTROL_FLOW = {"cond": ControlFlow.cond, "while": ControlFlow.while_loop, "scan": ControlFlow.scan}
