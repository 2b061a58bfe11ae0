"""LLVM's text for one function: values, blocks, loops and branches.

A value is one number for all points or, if it is `varying`, a vector with one for each. An
instruction without side effects is written once, outside every loop that does not change it.
"""

import functools
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype(np.int32), np.dtype(object)
BIT = np.dtype("V1")
"""A truth value that is one bit, whatever the target's masks are."""


class Value(NamedTuple):
    text: str
    dtype: np.dtype
    varying: bool = False
    depth: int = 0
    """How many loops and branches lie around its definition."""
    known: Any = None
    blank: bool = False
    """It is a zero of a sparse array: no term at all."""


Values = list[Value]


def constant(number: Any, dtype: np.dtype = INDEX) -> Value:
    return _whole_constant(number, dtype) if type(number) is int else _constant(number, dtype)


def _constant(number: Any, dtype: np.dtype) -> Value:
    known = np.asarray(number).astype(dtype)[()]
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", known).hex()
    elif dtype.kind == "b":
        text = str(bool(known)).lower()
    else:
        text = str(known.view(f"i{dtype.itemsize}"))
    return Value(text, dtype, known=known)


_whole_constant = functools.lru_cache(4096)(_constant)


@functools.cache
def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return {"b": "i1", "V": "i1", "O": "ptr"}.get(dtype.kind, f"i{8 * dtype.itemsize}")


@dataclass
class Block:
    label: str
    lines: list[str] = field(default_factory=list)
    ending: str = ""


class Loop(NamedTuple):
    """A loop that may run for long."""

    head: Block
    around: tuple[Block, ...]
    """The heads of the loops that it lies in, outermost first."""
    work: int
    """Roughly how many numbers one turn computes."""


@dataclass
class _Scope:
    block: Block
    floor: int
    """The depth to which an instruction may be lifted: out of loops, but not out of a branch."""
    written: dict[str, Value] = field(default_factory=dict)
    head: Block | None = None


class Code:
    mask = BOOL
    """How a vector holds truth values: as bits, or as whole numbers that are 0 or −1."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.declarations: dict[str, str] = {}
        self.blocks: list[Block] = []
        self.long_loops: list[Loop] = []
        self.variables: list[str] = []
        """Allocations on the stack, which open the function."""
        self.values: dict[str, Value] = {}
        self.shifts: dict[str, tuple[Value, int]] = {}
        """The indices that are another, which differs between lanes, plus a constant."""
        self._scopes = [_Scope(self._new_block(), 0)]

    @property
    def block(self) -> Block:
        return self._scopes[-1].block

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    def text(self) -> str:
        parts = ([f"{block.label}:", *block.lines, block.ending] for block in self.blocks)
        return "\n".join(itertools.chain.from_iterable(parts))

    def go_on(self) -> None:
        """In a new block."""
        before, self._scopes[-1].block = self.block, self._new_block()
        before.ending = f"br label %{self.block.label}"

    def type(self, dtype: np.dtype, varying: bool) -> str:
        held = self.mask if dtype == BOOL else dtype
        return f"<{self.lanes} x {scalar_type(held)}>" if varying else scalar_type(dtype)

    def typed(self, x: Value) -> str:
        return f"{self.type(x.dtype, x.varying)} {x.text}"

    def pure(self, text: str, dtype: np.dtype, varying: bool, *operands: Value) -> Value:
        depth = max(self._scopes[-1].floor, *(x.depth for x in operands))
        for scope in self._scopes:
            if found := scope.written.get(text):
                # LLVM's whole numbers have no sign, so one instruction may serve two types.
                return found if found.dtype == dtype else found._replace(dtype=dtype)
        value = self._new_value(dtype, varying, depth)
        self._scopes[depth].block.lines.append(f"{value.text} = {text}")
        self._scopes[depth].written[text] = value
        return value

    def ordered(self, text: str, dtype: np.dtype, varying: bool) -> Value:
        """An instruction that stays where it is written, such as a load."""
        value = self._new_value(dtype, varying, self.depth)
        self.block.lines.append(f"{value.text} = {text}")
        return value

    def spread(self, x: Value, varying: bool = True) -> Value:
        """`x` in every lane, if that is wanted."""
        if x.varying or not varying:
            return x
        if x.dtype == BOOL and self.mask != BOOL:
            if x.known is None:
                wide = self.pure(
                    f"sext i1 {x.text} to {scalar_type(self.mask)}", self.mask, False, x
                )
            else:
                wide = constant(-int(x.known), self.mask)
            return self.spread(wide)._replace(dtype=BOOL, known=x.known)
        if x.known is not None:
            return x._replace(text=f"splat ({self.typed(x)})", varying=True)
        vector = self.type(x.dtype, True)
        first = self.pure(
            f"insertelement {vector} poison, {self.typed(x)}, i32 0", x.dtype, True, x
        )
        order = f"{self.type(INDEX, True)} zeroinitializer"
        text = f"shufflevector {self.typed(first)}, {vector} poison, {order}"
        return self.pure(text, x.dtype, True, first)

    def as_bits(self, x: Value) -> Value:
        """A truth value as LLVM's own instructions take it."""
        if not x.varying or self.mask == BOOL:
            return x
        return self.pure(f"icmp slt {self.typed(x)}, zeroinitializer", BIT, True, x)

    def from_bits(self, x: Value) -> Value:
        if not x.varying or self.mask == BOOL:
            return x._replace(dtype=BOOL)
        return self.pure(f"sext {self.typed(x)} to {self.type(BOOL, True)}", BOOL, True, x)

    def alike(self, *values: Value) -> Values:
        varying = any(x.varying for x in values)
        return [self.spread(x, varying) for x in values]

    def call(self, name: str, result: str, *arguments: Value) -> str:
        kinds = ", ".join(self.type(x.dtype, x.varying) for x in arguments)
        self.declarations[name] = f"declare {result} @{name}({kinds})"
        return f"call {result} @{name}({', '.join(map(self.typed, arguments))})"

    @contextmanager
    def back_at(self, block: Block, depth: int) -> Iterator[None]:
        """Add to the end of an earlier block, which every way here has passed through."""
        scopes, self._scopes = self._scopes, [_Scope(block, depth)] * (depth + 1)
        try:
            yield
        finally:
            self._scopes = scopes

    def loop(
        self,
        first: Values,
        proceeds: Callable[[Values], Value],
        step: Callable[[Values], Values],
        work: int = 0,
    ) -> Values:
        """Replace the values by step(values) while proceeds(values), which must not vary.

        A loop that states the `work` of a turn may be long, and can be interrupted.
        """
        around = tuple(scope.head for scope in self._scopes if scope.head)
        before, head, depth = self.block, self._new_block(), self.depth
        before.ending = f"br label %{head.label}"
        self._scopes.append(_Scope(head, self._scopes[-1].floor, head=head))
        carried = [self._new_value(x.dtype, x.varying, depth + 1) for x in first]
        again = self.unless_stopped(proceeds(carried)) if work else proceeds(carried)
        tested = self.block
        self._scopes[-1].block = body = self._new_block()
        stepped = [self.spread(x, y.varying) for x, y in zip(step(carried), first, strict=True)]
        last = self._scopes.pop().block
        self._scopes[-1].block = after = self._new_block()
        tested.ending = f"br {self.typed(again)}, label %{body.label}, label %{after.label}"
        last.ending = before.ending
        head.lines[:0] = self._merged(carried, (first, before), (stepped, last))
        if work:
            self.long_loops.append(Loop(head, around, work))
        return [x._replace(depth=depth) for x in carried]

    def unless_stopped(self, going: Value) -> Value:
        return going

    def branch(
        self, predicate: Value, then: Callable[[], Values], otherwise: Values, rare: bool = False
    ) -> Values:
        """Registers are saved inside a `rare` branch, and not on the way past it."""
        if predicate.known is not None:
            return then() if predicate.known else otherwise
        before, inside = self.block, self._new_block()
        self._scopes.append(_Scope(inside, self.depth + 1))
        outputs = [self.spread(x, y.varying) for x, y in zip(then(), otherwise, strict=True)]
        last = self._scopes.pop().block
        self._scopes[-1].block = after = self._new_block()
        before.ending = f"br {self.typed(predicate)}, label %{inside.label}, label %{after.label}"
        before.ending += ', !prof !{!"branch_weights", i32 1, i32 1000}' * rare
        last.ending = f"br label %{after.label}"
        joined = [self._new_value(x.dtype, x.varying, self.depth) for x in outputs]
        after.lines += self._merged(joined, (otherwise, before), (outputs, last))
        return joined

    def _merged(self, results: Values, *ways: tuple[Sequence[Value], Block]) -> list[str]:
        return [
            f"{x.text} = phi {self.type(x.dtype, x.varying)} "
            + ", ".join(f"[{values[i].text}, %{block.label}]" for values, block in ways)
            for i, x in enumerate(results)
        ]

    def _new_value(self, dtype: np.dtype, varying: bool, depth: int) -> Value:
        value = Value(f"%v{len(self.values)}", dtype, varying, depth)
        self.values[value.text] = value
        return value

    def _new_block(self) -> Block:
        self.blocks.append(Block(f"b{len(self.blocks)}"))
        return self.blocks[-1]
