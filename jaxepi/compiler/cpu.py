"""The kernel for a CPU: a vector register holds the same number of several points.

XLA makes a loop over memory for each value of each step. Here a few points run from start to end
in registers, and only those few wait for a point that needs a longer search.
"""

import ctypes
import functools
import platform
from collections.abc import Sequence

import llvmlite.binding as llvm
import numpy as np

from jaxepi.compiler.objects import emitted
from jaxepi.compiler.program import Program
from jaxepi.compiler.translation.arguments import Kind, write_tile
from jaxepi.compiler.translation.arrays import BYTE, Arrays
from jaxepi.compiler.translation.code import INDEX, Value, Values

_SIGNATURE = "ptr noalias %arrays, ptr noalias %tables, ptr noalias %scratch, ptr %stop, i32 %tiles"
_PASSES = ("aggressive_dce", "simplify_cfg")
_FLUSH_TO_ZERO = 0x8040


class _Vectors(Arrays):
    def unless_stopped(self, going: Value) -> Value:
        stop = self.ordered("load volatile i8, ptr %stop", BYTE, False)
        return self.binary("and", going, self.binary("eq", stop, 0))


class Kernel:
    """A `translatable` program, for `lanes` points at a time."""

    def __init__(
        self, program: Program, kinds: Sequence[Kind], lanes: int, optimised: bool
    ) -> None:
        self.lanes, self.outputs = lanes, program.outputs
        code = _Vectors(lanes)
        if doubles_in_a_register() < 8:
            code.mask, code.gathers = _mask_for(program), False

        def one_tile(tile: Value, nothing: Values) -> Values:
            write_tile(code, program, kinds, tile)
            return nothing

        code.repeat(Value("%tiles", INDEX), one_tile, [])
        self._tables, self.scratch_bytes = code.tables, code.scratch_bytes
        self._engine = loaded(_module(code), optimised)
        kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int32)
        self._function = kind(self._engine.get_function_address("kernel"))

    def __call__(self, arrays: Sequence[np.ndarray], tiles: int, stop: ctypes.c_bool) -> None:
        """`arrays` are the inputs and then the outputs. Setting `stop` cuts every loop short."""
        scratch = np.empty(self.scratch_bytes + 64, np.uint8)
        start = scratch.ctypes.data + -scratch.ctypes.data % 64
        self._function(
            _addresses(arrays), _addresses(self._tables), start, ctypes.byref(stop), tiles
        )


def _mask_for(program: Program) -> np.dtype:
    """Only AVX-512 has registers for bits. Elsewhere LLVM would pack and unpack them at every turn,
    so masks are kept as wide as the numbers that they choose between."""
    slots = (slot for operation in program.walk() for slot in operation.outputs)
    return np.dtype(np.int64 if any(slot.dtype == np.float64 for slot in slots) else np.int32)


def _addresses(arrays: Sequence[np.ndarray]) -> ctypes.Array:
    return (ctypes.c_void_p * len(arrays))(*(x.ctypes.data for x in arrays))


def _module(code: Arrays) -> str:
    """Subnormal numbers count as 0, as they do in XLA. On x86 they would be very slow."""
    opening, closing = "", ""
    if platform.machine().lower() in ("x86_64", "amd64"):
        opening = (
            "%old = alloca i32\n%new = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %old)\n"
            f"%mode = load i32, ptr %old\n%flushing = or i32 %mode, {_FLUSH_TO_ZERO}\n"
            "store i32 %flushing, ptr %new\ncall void @llvm.x86.sse.ldmxcsr(ptr %new)\n"
        )
        closing = "call void @llvm.x86.sse.ldmxcsr(ptr %old)\n"
        for name in ("llvm.x86.sse.stmxcsr", "llvm.x86.sse.ldmxcsr"):
            code.declarations[name] = f"declare void @{name}(ptr)"
    code.block.ending = f"{closing}ret void"
    return (
        f'define void @kernel({_SIGNATURE}) nounwind "prefer-vector-width"="512" {{\n'
        f"{opening}br label %b0\n{code.text()}\n}}\n" + "\n".join(code.declarations.values())
    )


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def doubles_in_a_register() -> int:
    features = _processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def loaded(text: str, optimised: bool) -> llvm.ExecutionEngine:
    processor, triple = _processor(), llvm.get_process_triple()
    target = llvm.Target.from_triple(triple)
    machine = target.create_target_machine(*processor, opt=int(optimised), jit=True)
    code = emitted(text, machine, (processor, optimised), _PASSES)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
