"""A plan in our own machine code, for a CPU."""

import ctypes
from concurrent.futures import CancelledError

import jax
import numpy as np

from jaxepi.compiler.cpu import Kernel, doubles_in_a_register
from jaxepi.engine.execution.kernels.arguments import Arrays, Batch, Compiler
from jaxepi.engine.execution.kernels.point import Lane
from jaxepi.engine.planning.subsweeps import Subsweep

_LONG_PROGRAM = 5000


class CpuKernel:
    compiler = Compiler("cpu")

    def __init__(self, subsweep: Subsweep, lane: Lane, lanes: int) -> None:
        widest = _width(lane.program.length, subsweep.plan.working_set, subsweep.optimised)
        self._lane = lane
        self._kernel = Kernel(lane.program, lane.kinds, min(lanes, widest), subsweep.optimised)
        self.bytes_needed = self._kernel.scratch_bytes

    def __call__(self, batch: Batch, rows: int, into: Arrays, stop: ctypes.c_bool) -> Arrays:
        width = self._kernel.lanes
        shared = {name: x.repeat(batch.lanes // width, 0) for name, x in batch.shared.items()}
        given = jax.tree.leaves((batch.varying, shared, batch.fixed, batch.block))
        tiles = -(-rows // width)
        results = self._lane.results(tiles * width, into)
        self._kernel([*map(np.ascontiguousarray, given), *results.values()], tiles, stop)
        if stop.value:
            raise CancelledError
        return results


def _width(operations: int, working_set: float, optimised: bool) -> int:
    """Several registers of points hide each other's waiting, as long as a point works on few
    numbers. They also take longer to compile."""
    if not optimised:
        return doubles_in_a_register()
    roomy = operations < _LONG_PROGRAM
    registers = 8 if roomy and working_set <= 32 else 4 if roomy and working_set <= 64 else 2
    return registers * doubles_in_a_register()
