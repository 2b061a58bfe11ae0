"""One point's arrays. A small one is its values. A large one is a rule for its element at an
index, which becomes a loop, and takes memory only once it is stored."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.compiler.program import UnsupportedError
from jaxepi.compiler.translation.arithmetic import Arithmetic
from jaxepi.compiler.translation.code import (
    BIT,
    BOOL,
    INDEX,
    POINTER,
    Value,
    Values,
    constant,
    scalar_type,
)

Index = Sequence[Value]
Shape = tuple[int, ...]
SMALL = 9
BYTE, _ALIGNMENT = np.dtype(np.int8), 64
_MOST_ELEMENTS = np.iinfo(INDEX).max


@dataclass(eq=False)
class Buffer:
    """Memory. It may be written over only in the lanes of `guard`, if there is one."""

    pointer: Value
    varying: bool
    number: int = 0
    """Scratch is numbered from 1 as it is made. Arguments and tables have 0."""
    guard: Value | None = None
    release: Callable[[], None] | None = None

    def __del__(self) -> None:
        if self.release:
            self.release()


@dataclass(eq=False)
class Array:
    shape: Shape
    dtype: np.dtype
    varying: bool
    at: Callable[[Index], Value]
    reads: frozenset[Buffer] = field(default_factory=frozenset)
    cheap: bool = True
    """Reading an element again computes nothing again."""
    buffer: Buffer | None = None
    """Set if the array is all of a buffer."""
    values: Values | None = None
    chain: int = 0
    """How many rules lie between an element and the values that it comes from."""
    unset: bool = False
    """Its elements may be anything, so copying it writes nothing."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@functools.lru_cache(256)
def indices(shape: Shape) -> list[Index]:
    return list(itertools.product(*([constant(i) for i in range(n)] for n in shape)))


def ruled(
    shape: Shape, dtype: np.dtype, at: Callable[[Index], Value], *of: Array, cheap: bool = False
) -> Array:
    """The array whose elements `at` computes from those of others."""
    reads = frozenset().union(*(x.reads for x in of))
    cheap = cheap and all(x.cheap for x in of)
    chain = 1 + max((x.chain for x in of), default=0)
    return Array(shape, dtype, any(x.varying for x in of), at, reads, cheap, chain=chain)


class Arrays(Arithmetic):
    """Scratch is `interleaved`: so many points keep the same element side by side."""

    gathers = True
    """Whether the processor reads and writes an address for each lane in one quick instruction."""

    def __init__(self, lanes: int, interleaved: int = 1) -> None:
        super().__init__(lanes)
        self._interleaved, self.buffers_made = interleaved, 0
        self.tables: list[np.ndarray] = []
        """Constants, whose addresses the caller lists in %tables."""
        self.scratch_bytes = 0
        self._free: dict[tuple[int, int], list[int]] = defaultdict(list)
        self._entry = self.block

    def flat(self, index: Index, shape: Shape) -> Value:
        if all(i.known is not None for i in index):
            strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
            return constant(sum(int(i.known) * n for i, n in zip(index, strides, strict=True)))
        place, stride = constant(0), math.prod(shape)
        for i, n in zip(index, shape, strict=True):
            stride //= max(n, 1)
            place = self.offset(place, self.scaled(i, stride))
        return place

    def unflat(self, place: Value, shape: Shape) -> Index:
        index = []
        for n in shape[:0:-1]:
            index.append(self.binary("rem", place, n) if n > 1 else constant(0))
            place = self.binary("div", place, n)
        return [place, *index[::-1]][: len(shape)]

    def fold(self, shape: Shape, step: Callable[[Index, Values], Values], first: Values) -> Values:
        """Pass values through `step` at every index, in order."""
        if math.prod(shape) <= (SMALL if first else 2):
            for index in indices(shape):
                first = step(index, first)
            return first

        def along(i: Value, values: Values) -> Values:
            return self.fold(shape[1:], lambda rest, x: step([i, *rest], x), values)

        return (
            along(constant(0), first)
            if shape[0] == 1
            else self.repeat(constant(shape[0]), along, first)
        )

    def for_each(self, shape: Shape, act: Callable[[Index], None], unrolled: bool = False) -> None:
        def step(index: Index, nothing: Values) -> Values:
            act(index)
            return nothing

        if not unrolled:
            self.fold(shape, step, [])
        for index in indices(shape) if unrolled else ():
            act(index)

    def of_values(self, shape: Shape, dtype: np.dtype, values: Values) -> Array:
        """A small array. If an index turns out not to be constant, it is put in memory too."""
        home, varying = (self.block, self.depth), any(x.varying for x in values)
        copy: list[Buffer] = []

        def at(index: Index) -> Value:
            if len(values) <= 1:
                return values[0] if values else constant(0, dtype)
            place = self.flat(index, shape)
            if place.known is not None:
                return values[place.known]
            if len({(x.text, x.blank) for x in values}) == 1:
                return values[0]
            if not copy:
                buffer = self.empty(shape, dtype, varying, reusing=False).buffer
                assert buffer is not None
                copy.append(buffer)
                with self.back_at(*home):
                    for number, x in enumerate(values):
                        self.store(copy[0], constant(number), x)
            return self.load(copy[0], place, dtype)

        return Array(shape, dtype, varying, at, values=values)

    def of_constant(self, known: np.ndarray) -> Array:
        if known.size == 1 or (
            known.size and known.tobytes() == known.flat[0].tobytes() * known.size
        ):
            only = constant(known.flat[0], known.dtype)
            return Array(known.shape, known.dtype, False, lambda index: only)
        table: list[Buffer] = []

        def at(index: Index) -> Value:
            place = self.flat(index, known.shape)
            if place.known is not None:
                return constant(known.flat[place.known], known.dtype)
            if not table:
                table.append(Buffer(self.argument("%tables", len(self.tables)), False))
                self.tables.append(np.ascontiguousarray(known))
            return self.load(table[0], place, known.dtype)

        return Array(known.shape, known.dtype, False, at)

    def argument(self, table: str, number: int) -> Value:
        with self.back_at(self._entry, 0):
            place = self.address(Value(table, POINTER), POINTER, constant(number))
            return self.ordered(f"load ptr, {self.typed(place)}", POINTER, False)

    def settled(self, x: Array) -> Array:
        """`x`, as its values if it is small."""
        if x.size > SMALL or x.values is not None or x.unset:
            return x
        return self.of_values(x.shape, x.dtype, [x.at(index) for index in indices(x.shape)])

    def empty(self, shape: Shape, dtype: np.dtype, varying: bool, reusing: bool = True) -> Array:
        """New memory. It is free for others once nothing here refers to it."""
        needed = math.prod(shape) * dtype.itemsize * (self.lanes if varying else 1)
        needed *= self._interleaved
        needed += -needed % _ALIGNMENT
        if needed // dtype.itemsize > _MOST_ELEMENTS:
            raise UnsupportedError(f"an array of {math.prod(shape):,} numbers at each point")
        # Elements of another size would lie across those of the points interleaved with this one.
        free = self._free[needed, dtype.itemsize] if reusing else []
        offset = free.pop() if free else self.scratch_bytes
        self.scratch_bytes = max(self.scratch_bytes, offset + needed)
        self.buffers_made += 1
        with self.back_at(self._entry, 0):
            buffer = Buffer(self.scratch_at(offset, dtype), varying, self.buffers_made)
        buffer.release = lambda: free.append(offset)

        def at(index: Index) -> Value:
            return self.load(buffer, self.flat(index, shape), dtype)

        return Array(shape, dtype, varying, at, frozenset([buffer]), buffer=buffer)

    def scratch_at(self, offset: int, dtype: np.dtype) -> Value:
        return self.ordered(f"getelementptr i8, ptr %scratch, i64 {offset}", POINTER, False)

    def put(self, target: Array, index: Index, x: Value) -> None:
        assert target.buffer
        self.store(target.buffer, self.flat(index, target.shape), x)

    def fill(self, target: Array, x: Array, to: Callable[[Index], Index] = lambda i: i) -> None:
        """Write each element of `x` into `target`, at the index that `to` gives for it."""
        if not x.unset:
            unrolled = x.values is not None
            self.for_each(x.shape, lambda index: self.put(target, to(index), x.at(index)), unrolled)

    def copied(self, x: Array, varying: bool = False) -> Array:
        copy = self.empty(x.shape, x.dtype, x.varying or varying)
        self.fill(copy, x)
        return copy

    def reusable(self, x: Array) -> Array:
        return x if x.cheap else self.copied(x)

    def address(self, pointer: Value, dtype: np.dtype, place: Value) -> Value:
        if place.known == 0 and not place.varying:
            return pointer
        text = f"getelementptr {scalar_type(dtype)}, {self.typed(pointer)}, {self.typed(place)}"
        return self.pure(text, POINTER, pointer.varying or place.varying, pointer, place)

    def lane_numbers(self) -> Value:
        return Value(f"<{', '.join(f'i32 {i}' for i in range(self.lanes))}>", INDEX, True)

    def _place(self, buffer: Buffer, place: Value, dtype: np.dtype) -> Value:
        """The elements of a row share the work of finding it in each lane."""
        start, shift = self.shifts.get(place.text, (place, 0))
        stride = (self._interleaved if buffer.number else 1) * (self.lanes if buffer.varying else 1)
        start = self.scaled(start, stride)
        if buffer.varying and start.varying:
            start = self.binary("add", start, self.lane_numbers())
        row = self.address(buffer.pointer, dtype, start)
        found = self.address(row, dtype, constant(shift * stride))
        if shift:
            self.shifts[found.text] = row, shift * stride
        return found

    def load(self, buffer: Buffer, place: Value, dtype: np.dtype) -> Value:
        held = BYTE if dtype == BOOL else dtype
        return self.convert(
            self.read(self._place(buffer, place, held), held, buffer.varying), dtype
        )

    def store(self, buffer: Buffer, place: Value, x: Value) -> None:
        if buffer.guard is not None:
            x = self.select(buffer.guard, x, self.load(buffer, place, x.dtype))
        x = self.spread(self.convert(x, BYTE) if x.dtype == BOOL else x, buffer.varying)
        assert x.varying == buffer.varying or x.known is not None
        x = x if buffer.varying or not x.varying else constant(x.known, x.dtype)
        self.write(self._place(buffer, place, x.dtype), x)

    def read(self, address: Value, dtype: np.dtype, varying: bool) -> Value:
        kind = self.type(dtype, varying or address.varying)
        if not address.varying:
            text = f"load {kind}, {self.typed(address)}, align {dtype.itemsize}"
            return self.ordered(text, dtype, varying)
        blank = Value("poison", dtype, True)
        if not self.gathers:
            for lane, own in enumerate(self._in_each_lane(address, dtype)):
                element = self.typed(self.read(own, dtype, False))
                text = f"insertelement {self.typed(blank)}, {element}, i32 {lane}"
                blank = self.ordered(text, dtype, True)
            return blank
        name = f"llvm.masked.gather.{self.suffix(blank)}.v{self.lanes}p0"
        return self.ordered(self.call(name, kind, address, *self._all(), blank), dtype, True)

    def _in_each_lane(self, address: Value, dtype: np.dtype) -> Values:
        row, shift = self.shifts.get(address.text, (address, 0))
        return [
            self.address(self._lane_of(row, lane), dtype, constant(shift))
            for lane in range(self.lanes)
        ]

    def _lane_of(self, x: Value, lane: int) -> Value:
        return self.pure(f"extractelement {self.typed(x)}, i32 {lane}", x.dtype, False, x)

    def write(self, address: Value, x: Value) -> None:
        if address.varying and not self.gathers:
            for lane, own in enumerate(self._in_each_lane(address, x.dtype)):
                self.write(own, self._lane_of(x, lane))
            return
        text = f"store {self.typed(x)}, {self.typed(address)}, align {x.dtype.itemsize}"
        if address.varying:
            name = f"llvm.masked.scatter.{self.suffix(x)}.v{self.lanes}p0"
            text = self.call(name, "void", x, address, *self._all())
        self.block.lines.append(text)

    def _all(self) -> Values:
        """The alignment and the mask of a gather or a scatter."""
        return [constant(1), Value("splat (i1 true)", BIT, True)]
