"""A program as the translation takes it: no calls, no unused parts, and constants in NumPy."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxepi.compiler.frontend.binding import evaluated, rebuilt
from jaxepi.compiler.frontend.reading import program_of, shapes_of
from jaxepi.compiler.program import CALLS, Operation, Program, Slot, UnsupportedError

_TYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfd"))


def flattened(program: Program) -> Program:
    inputs = list(map(_fresh, program.inputs))
    operations: list[Operation] = []
    outputs = _inlined(program, inputs, operations)
    needed = Program(inputs, operations, outputs).pruned().operations
    return Program(inputs, list(map(_checked, needed)), outputs)


def _inlined(program: Program, given: Sequence[Slot], operations: list[Operation]) -> list[Slot]:
    slots = dict(zip(program.inputs, given, strict=True))

    def read(own: list[Slot]) -> list[Slot]:
        return [slots[x] if x.known is None else _fresh(x) for x in own]

    for operation in program.operations:
        operands = read(operation.inputs)
        if operation.name in CALLS:
            found = _inlined(operation.programs[0], operands, operations)
        elif operation.name == "while" and operation.programs[0].outputs[0].shape:
            found = _inlined(_with_one_test(operation), operands, operations)
        elif operation.name in ("same", "stop_gradient"):
            found = operands
        else:
            found = list(map(_fresh, operation.outputs))
            operations.append(operation._replace(inputs=operands, outputs=found))
        slots.update(zip(operation.outputs, found, strict=True))
    return read(program.outputs)


def _with_one_test(loop: Operation) -> Program:
    """A loop that `vmap` gave a test for each element."""
    return program_of(functools.partial(rebuilt, loop, run=evaluated), shapes_of(loop))


def _checked(operation: Operation) -> Operation:
    for slot in (*operation.inputs, *operation.outputs):
        if slot.dtype not in _TYPES:
            raise UnsupportedError(f"values of type {slot.dtype}", operation)
    if not operation.programs or operation.name in ("unknown", "effect"):
        return operation
    return operation._replace(programs=tuple(map(flattened, operation.programs)))


def _fresh(slot: Slot) -> Slot:
    if slot.dtype == jax.dtypes.float0:  # The derivative of a whole number.
        return Slot(slot.shape, np.dtype(bool), np.zeros(slot.shape, bool))
    if slot.known is None or slot.dtype not in _TYPES:
        return Slot(slot.shape, slot.dtype, slot.known)
    return Slot(slot.shape, slot.dtype, np.asarray(slot.known, slot.dtype))
