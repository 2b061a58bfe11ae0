"""LLVM's text for one thread, and from that the PTX that a driver loads."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from jaxepi.compiler.cuda.slices import WARP, make_resumable
from jaxepi.compiler.functions.library import LIBRARY
from jaxepi.compiler.objects import emitted
from jaxepi.compiler.program import Program
from jaxepi.compiler.translation.arguments import LONG, Kind, write_tile
from jaxepi.compiler.translation.arrays import Arrays
from jaxepi.compiler.translation.code import BOOL, POINTER, Value, constant, scalar_type
from jaxepi.compiler.translation.translation import DOUBLE, Translation, program_of_doubles

BLOCK = 64
"""Threads in a block. They share nothing, and small blocks spread a small sweep over the card."""
_TRIPLE = "nvptx64-nvidia-cuda"
_ARCHITECTURES = (50, 60, 70, 75, 80, 90)
"""PTX for one of these runs on every later card."""
_PASSES = ("sroa", "instruction_combine", "simplify_cfg", "aggressive_dce")
_OPENING = """\
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%before = mul i32 %block, {block}
%number = add i32 %before, %within
%thread = zext i32 %number to i64
%warp = udiv i64 %thread, {warp}
%lane = urem i64 %thread, {warp}
%skipped = mul i64 %warp, {scratch}
%scratch = getelementptr i8, ptr %memory, i64 %skipped
%wanted = icmp ult i64 %thread, %count
br i1 %wanted, label %b0, label %spare
spare:
ret void"""
_REGISTERS = [f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in ("ctaid", "tid")]


class Source(NamedTuple):
    """The kernel takes count, fuel, fresh, paused and memory, then its arrays, then its `tables`.

    `slices.py` explains the first four. All are 64 bits wide.
    """

    text: str
    tables: list[np.ndarray]
    scratch_bytes: int
    """For each warp."""


class _Thread(Arrays):
    """Nothing varies within a thread, so its loops and branches are ordinary ones.

    A warp's threads keep each element of their scratch side by side, so that it is coalesced.
    """

    def __init__(self) -> None:
        super().__init__(lanes=1, interleaved=WARP)

    def argument(self, table: str, number: int) -> Value:
        return Value(f"{table}.{number}", POINTER)

    def scratch_at(self, offset: int, dtype: np.dtype) -> Value:
        start = super().scratch_at(offset, dtype)
        text = f"getelementptr i{8 * dtype.itemsize}, {self.typed(start)}, i64 %lane"
        return self.ordered(text, POINTER, False)

    def address(self, pointer: Value, dtype: np.dtype, place: Value) -> Value:
        """Where it is used: lifted out of a loop, it would take a register."""
        text = (
            f"getelementptr inbounds {scalar_type(dtype)}, ptr {pointer.text}, {self.typed(place)}"
        )
        return pointer if place.known == 0 else self.ordered(text, POINTER, False)


def source_of(program: Program, kinds: Sequence[Kind]) -> Source:
    """For a `translatable` program. A thread is a tile of one lane."""
    code = _Thread()
    code.go_on()
    write_tile(code, program, kinds, Value("%thread", LONG))
    scratch_bytes = make_resumable(code)
    arrays = [f"ptr noalias readonly %arrays.{i}" for i in range(len(kinds))]
    arrays += [f"ptr noalias %arrays.{len(kinds) + i}" for i in range(len(program.outputs))]
    arrays += [f"ptr noalias readonly %tables.{i}" for i in range(len(code.tables))]
    control = "i64 %count, i64 %fuel, i64 %fresh, ptr noalias %paused, ptr noalias %memory"
    parts = [
        f"define ptx_kernel void @kernel({', '.join([control, *arrays])}) nounwind {{",
        *code.variables,
        _OPENING.format(block=BLOCK, warp=WARP, scratch=scratch_bytes),
        code.text(),
        "}",
        *_called(code.declarations),
        *_REGISTERS,
    ]
    # LLVM would take a function with the name of C's for that one, and call for its relatives.
    text = re.sub(rf"@({'|'.join(LIBRARY)})\(", r"@own_\1(", "\n".join(parts))
    return Source(text, code.tables, scratch_bytes)


def _called(declarations: dict[str, str]) -> list[str]:
    """The library's functions in full, and the declarations of LLVM's own."""
    found, waiting = {}, list(declarations.items())
    for name, declaration in waiting:
        if name not in found:
            found[name], more = _subroutine(name) if name in LIBRARY else (declaration, {})
            waiting += more.items()
    return list(found.values())


@functools.cache
def _subroutine(name: str) -> tuple[str, dict[str, str]]:
    """Its definition, and what it calls in turn."""
    code, count = Arrays(lanes=1), LIBRARY[name].__code__.co_argcount
    given = [Value(f"%x{i}", DOUBLE) for i in range(count)]
    program = program_of_doubles(LIBRARY[name], count)
    result = Translation(code, constant(True, BOOL)).of_numbers(program, *given)
    code.block.ending = f"ret {code.typed(result)}"
    head = f"define internal double @{name}({', '.join(map(code.typed, given))}) noinline"
    return f"{head} nounwind memory(none) {{\n{code.text()}\n}}", code.declarations


def ptx_of(text: str, capability: int = 80) -> bytes:
    """For a card of that compute capability, such as 86 for 8.6, or any later one."""
    architecture = max(x for x in _ARCHITECTURES if x <= capability)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(f"sm_{architecture}", opt=2)
    return emitted(text, machine, architecture, _PASSES, assembly=True)
