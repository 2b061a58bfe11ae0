"""A kernel's inputs and outputs: C-ordered arrays, with the points first."""

import enum
from collections.abc import Sequence

import numpy as np

from jaxepi.compiler.program import Program, Slot
from jaxepi.compiler.translation.arrays import BYTE, Array, Arrays, Buffer, Index
from jaxepi.compiler.translation.code import BOOL, Value, constant
from jaxepi.compiler.translation.translation import Translation

LONG = np.dtype(np.int64)


class Kind(enum.Enum):
    """An input has a value for each lane of each tile, for each tile, or one for all."""

    LANE, TILE, FIXED = range(3)


def write_tile(code: Arrays, program: Program, kinds: Sequence[Kind], tile: Value) -> None:
    """The whole computation of one tile. The addresses of the arrays are listed in %arrays."""

    def start(number: int, slot: Slot, kind: Kind) -> Value:
        rows = {Kind.LANE: code.lanes, Kind.TILE: 1, Kind.FIXED: 0}[kind]
        offset = code.binary(
            "mul", code.convert(tile, LONG), rows * slot.size * slot.dtype.itemsize
        )
        return code.address(code.argument("%arrays", number), BYTE, offset)

    inputs = enumerate(zip(program.inputs, kinds, strict=True))
    given = [_input(code, start(number, *each), *each) for number, each in inputs]
    results = Translation(code, constant(True, BOOL)).run(program, given)
    for number, (slot, x) in enumerate(zip(program.outputs, results, strict=True), len(kinds)):
        _output(code, start(number, slot, Kind.LANE), x)


def _lane_address(code: Arrays, start: Value, x: Slot | Array, index: Index) -> Value:
    first = code.address(start, _held(x.dtype), code.flat(index, x.shape))
    if x.size == 1 or code.lanes == 1:
        return first
    return code.address(first, _held(x.dtype), code.binary("mul", code.lane_numbers(), x.size))


def _held(dtype: np.dtype) -> np.dtype:
    return BYTE if dtype == BOOL else dtype


def _input(code: Arrays, start: Value, slot: Slot, kind: Kind) -> Array:
    # With a single lane nothing varies, so loops and branches need no masks.
    varying = kind is Kind.LANE and code.lanes > 1

    def at(index: Index) -> Value:
        if not varying:
            return code.load(Buffer(start, False), code.flat(index, slot.shape), slot.dtype)
        address = _lane_address(code, start, slot, index)
        return code.convert(code.read(address, _held(slot.dtype), True), slot.dtype)

    # A point's own array is copied, once, to where it lies beside those of its neighbours.
    array = Array(slot.shape, slot.dtype, varying, at, cheap=kind is not Kind.LANE)
    return code.reusable(code.settled(array))


def _output(code: Arrays, start: Value, x: Array) -> None:
    def write(index: Index) -> None:
        value = code.spread(code.convert(x.at(index), _held(x.dtype)), code.lanes > 1)
        code.write(_lane_address(code, start, x, index), value)

    code.for_each(x.shape, write)
