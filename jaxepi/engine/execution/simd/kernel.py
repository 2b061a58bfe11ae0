"""The machine code of a program for one point, and the loop that takes it through many."""

import ctypes
import functools
import math
import platform
from collections.abc import Sequence

import llvmlite
import llvmlite.binding as llvm
import numpy as np

import jaxepi
from jaxepi.engine.execution.simd.arrays import Array, Arrays, Buffer, Index
from jaxepi.engine.execution.simd.code import BOOL, INDEX, Value, Values, constant
from jaxepi.engine.execution.simd.objects import kept
from jaxepi.engine.execution.simd.program import Program, Slot
from jaxepi.engine.execution.simd.translation import Translation

_SIGNATURE = "ptr noalias %arrays, ptr noalias %tables, ptr noalias %scratch, ptr %stop, i32 %tiles"
_PASSES = ("aggressive_dce", "simplify_cfg")
_FLUSH_TO_ZERO = 0x8040
_LONG = np.dtype(np.int64)
LANE, TILE, FIXED = range(3)
"""An input has a value for each lane of each tile, for each tile, or one for all."""


class Kernel:
    """`program` for `lanes` points at a time. Arrays are C-ordered, with the points first."""

    def __init__(self, program: Program, kinds: Sequence[int], lanes: int, optimised: bool) -> None:
        self.lanes, self.outputs = lanes, program.outputs
        code = Arrays(lanes)
        _write_loop(code, program, list(kinds))
        self._tables, self.scratch_bytes = code.tables, code.scratch_bytes
        self._engine = _compiled(_module(code), optimised)
        kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int32)
        self._function = kind(self._engine.get_function_address("kernel"))

    def __call__(self, arrays: Sequence[np.ndarray], tiles: int, stop: ctypes.c_bool) -> None:
        """`arrays` are the inputs and then the outputs. Setting `stop` cuts every loop short."""
        scratch = np.empty(self.scratch_bytes + 64, np.uint8)
        start = scratch.ctypes.data + -scratch.ctypes.data % 64
        self._function(
            _addresses(arrays), _addresses(self._tables), start, ctypes.byref(stop), tiles
        )


def _addresses(arrays: Sequence[np.ndarray]) -> ctypes.Array:
    return (ctypes.c_void_p * len(arrays))(*(x.ctypes.data for x in arrays))


def _write_loop(code: Arrays, program: Program, kinds: list[int]) -> None:
    def one_tile(tile: Value, nothing: Values) -> Values:
        def start(number: int, slot: Slot, kind: int) -> Value:
            each = math.prod(slot.shape) * slot.dtype.itemsize * (code.lanes, 1, 0)[kind]
            offset = code.binary("mul", code.convert(tile, _LONG), each)
            return code.address(code.argument("%arrays", number), np.dtype(np.int8), offset)

        slots = list(
            zip(
                program.inputs + program.outputs, kinds + [LANE] * len(program.outputs), strict=True
            )
        )
        given = [_input(code, start(i, *slots[i]), *slots[i]) for i in range(len(kinds))]
        results = Translation(code, constant(True, BOOL)).run(program, given)
        for number, x in enumerate(results, len(kinds)):
            _output(code, start(number, *slots[number]), x)
        return nothing

    code.repeat(Value("%tiles", INDEX), one_tile, [])


def _lane_address(code: Arrays, start: Value, x: Slot | Array, index: Index) -> Value:
    size = math.prod(x.shape)
    first = code.address(start, _held(x.dtype), code.flat(index, x.shape))
    if size == 1:
        return first
    return code.address(first, _held(x.dtype), code.binary("mul", code.lane_numbers(), size))


def _held(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int8) if dtype == BOOL else dtype


def _input(code: Arrays, start: Value, slot: Slot, kind: int) -> Array:
    def at(index: Index) -> Value:
        if kind != LANE:
            return code.load(Buffer(start, False), code.flat(index, slot.shape), slot.dtype)
        address = _lane_address(code, start, slot, index)
        return code.convert(code.read(address, _held(slot.dtype), True), slot.dtype)

    array = Array(slot.shape, slot.dtype, kind == LANE, at, cheap=kind != LANE)
    return code.reusable(code.settled(array))


def _output(code: Arrays, start: Value, x: Array) -> None:
    def write(index: Index) -> None:
        value = code.spread(code.convert(x.at(index), _held(x.dtype)))
        code.write(_lane_address(code, start, x, index), value)

    code.for_each(x.shape, write)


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


def _compiled(text: str, optimised: bool) -> llvm.ExecutionEngine:
    processor, triple = _processor(), llvm.get_process_triple()
    target = llvm.Target.from_triple(triple)
    machine = target.create_target_machine(*processor, opt=int(optimised), jit=True)
    compiler = jaxepi.__version__, llvmlite.__version__, llvm.llvm_version_info, _PASSES, optimised
    code = kept(f"{compiler} {triple} {processor}\n{text}", lambda: _machine_code(text, machine))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _machine_code(text: str, machine: llvm.TargetMachine) -> bytes:
    module = llvm.parse_assembly(text)
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes = llvm.create_new_module_pass_manager()
    for name in _PASSES:
        getattr(passes, f"add_{name}_pass")()
    passes.run(module, builder)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)
