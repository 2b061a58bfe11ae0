"""A traced function as a list of operations, in words that no release of JAX changes.

`frontend/vocabulary.py` lists the operations and their options.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

Value = TypeVar("Value")
CALLS = ("call", "custom_call")
"""Both run their first program. A custom call has derivatives of its own, which that lacks."""
LOOPS = ("while", "scan")


class UnsupportedError(Exception):
    """The function holds an operation or a type that only XLA can compile."""

    def __init__(self, what: str, operation: "Operation | None" = None) -> None:
        super().__init__(what)
        self.operation = operation


@dataclass(eq=False, slots=True)
class Slot:
    """One array of a program. `known` is its value, if the function closes over that."""

    shape: tuple[int, ...]
    dtype: Any
    known: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Operation(NamedTuple):
    name: str
    inputs: list[Slot]
    outputs: list[Slot]
    options: Mapping[str, Any]
    programs: tuple["Program", ...] = ()
    """A call's function, the branches of a `cond`, or a loop's test and body."""
    source: Any = None
    """For the front end alone."""

    def within(self) -> Iterator["Operation"]:
        """Every operation inside this one."""
        for program in self.programs:
            yield from program.walk()


@dataclass(eq=False)
class Program:
    inputs: list[Slot]
    operations: list[Operation]
    outputs: list[Slot]
    _varying: dict[tuple[bool, ...], list[bool]] = field(default_factory=dict)

    @classmethod
    def of(cls, operation: Operation) -> "Program":
        """One operation, as a function of all its operands."""
        inputs = [Slot(slot.shape, slot.dtype) for slot in operation.inputs]
        return cls(inputs, [operation._replace(inputs=inputs)], operation.outputs)

    def walk(self) -> Iterator[Operation]:
        """Every operation, however deep it lies."""
        for operation in self.operations:
            yield operation
            yield from operation.within()

    def reads(self, slot: Slot) -> bool:
        """Whether anything is done with a slot, even if nothing comes of it."""
        return slot in self.outputs or any(slot in x.inputs for x in self.operations)

    def pruned(self) -> "Program":
        """Without the operations that no output needs."""
        needed, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if operation.name == "effect" or not needed.isdisjoint(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        return Program(self.inputs, kept[::-1], self.outputs)

    def interpreted(
        self,
        given: Sequence[Value],
        constant: Callable[[Any], Value],
        apply: Callable[[Operation, list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """The outputs, where `apply` computes each operation on values of its own kind."""
        values = dict(zip(self.inputs, given, strict=True))

        def read(slots: list[Slot]) -> list[Value]:
            return [values[x] if x.known is None else constant(x.known) for x in slots]

        for operation in self.operations:
            results = apply(operation, read(operation.inputs))
            values.update(zip(operation.outputs, results, strict=True))
        return read(self.outputs)

    def varying(self, given: Sequence[bool]) -> list[bool]:
        """Which outputs differ between points, given which inputs do."""
        key = tuple(given)
        if key not in self._varying:
            self._varying[key] = self.interpreted(given, lambda _: False, varying_outputs)
        return self._varying[key]

    @functools.cached_property
    def updated(self) -> list[bool]:
        """Which outputs are arrays that were changed in part, at a place that is not fixed."""
        found: set[Slot] = set()
        for operation in self.operations:
            if operation.name == "put_window":
                found.update(operation.outputs)
            elif operation.name in LOOPS:
                found.update(itertools.compress(operation.outputs, operation.programs[-1].updated))
        return [slot in found for slot in self.outputs]

    @functools.cached_property
    def length(self) -> int:
        """The number of operations, with those inside calls, loops and branches."""
        return len(self.operations) + sum(p.length for x in self.operations for p in x.programs)

    @functools.cached_property
    def work(self) -> int:
        """Roughly how many numbers one pass computes, if each `while` takes one turn."""
        return sum(map(work_of, self.operations))


def work_of(operation: Operation) -> int:
    if operation.programs:
        return sum(x.work for x in operation.programs) * operation.options.get("length", 1)
    if operation.name == "put_window":
        return operation.inputs[1].size
    size = max((slot.size for slot in operation.outputs), default=1)
    if operation.name == "dot":
        size *= math.prod(operation.inputs[0].shape[a] for a in operation.options["summed"][0])
    return size


def loop_operands(loop: Operation, operands: Sequence[Value]) -> tuple[list[Value], ...]:
    """For a `while`: the constants of its test, those of its body, and its state.

    For a `scan`: its constants, its state, and the arrays whose rows it goes through.
    """
    first, count = (loop.options[key] for key in _PARTS[loop.name])
    rest = list(operands[first:])
    return list(operands[:first]), rest[:count], rest[count:]


_PARTS = {"while": ("tested", "constants"), "scan": ("constants", "carried")}


def varying_outputs(operation: Operation, given: list[bool]) -> list[bool]:
    name, programs, count = operation.name, operation.programs, len(operation.outputs)
    if name == "cond":
        branches = [branch.varying(given[1:]) for branch in programs]
        return [given[0] or any(flags) for flags in zip(*branches, strict=True)]
    if name == "scan":
        return _settled(programs[0], *loop_operands(operation, given))
    if name == "while":
        tested, fixed, state = loop_operands(operation, given)
        flags = _settled(programs[1], fixed, state, [])
        return [True] * count if programs[0].varying(tested + flags)[0] else flags
    return [any(given) and name != "largest_lane"] * count


def _settled(body: Program, fixed: list[bool], state: list[bool], rows: list[bool]) -> list[bool]:
    """A loop's outputs, once whatever varies has reached all that it will."""
    while True:
        after = body.varying(fixed + state + rows)
        either = [old or new for old, new in zip(state, after, strict=False)]
        if either == state:
            return state + after[len(state) :]
        state = either
