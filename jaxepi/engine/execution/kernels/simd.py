"""The kernel for a CPU: a vector register holds the same number of several points."""

import ctypes
import functools
from concurrent.futures import CancelledError

import jax
import numpy as np

from jaxepi.engine.execution.kernels.arguments import Arrays, Batch
from jaxepi.engine.execution.kernels.point import one_lane
from jaxepi.engine.execution.simd.kernel import FIXED, LANE, TILE, Kernel, doubles_in_a_register
from jaxepi.engine.execution.simd.program import program_of
from jaxepi.engine.planning.subsweeps import Subsweep

_LONG_PROGRAM = 5000


class SimdKernel:
    """Our own machine code, for a plan whose operations `simd` knows."""

    def __init__(self, subsweep: Subsweep, size: int, batch: Batch) -> None:
        def one(x: np.ndarray, axes: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(np.shape(x)[axes:], x.dtype)

        given = batch.varying, batch.shared, batch.fixed, batch.block
        shapes = [
            jax.tree.map(lambda x, n=n: one(x, n), part)
            for part, n in zip(given, (2, 1, 0, 0), strict=True)
        ]
        traced, results = jax.make_jaxpr(
            functools.partial(one_lane, subsweep, size), return_shape=True
        )(*shapes)
        program, self._names = program_of(traced), sorted(results)
        kinds = (
            [LANE] * len(batch.varying)
            + [TILE] * len(batch.shared)
            + [FIXED] * (len(batch.fixed) + 1)
        )
        widest = _width(program.length, subsweep.plan.working_set, subsweep.optimised)
        self._kernel = Kernel(program, kinds, min(batch.lanes, widest), subsweep.optimised)
        self.bytes_needed = self._kernel.scratch_bytes

    def __call__(self, batch: Batch, into: Arrays, stop: ctypes.c_bool) -> Arrays:
        lanes, parts = batch.lanes, batch.lanes // self._kernel.lanes
        shared = {name: x.repeat(parts, 0) for name, x in batch.shared.items()}
        given = jax.tree.leaves((batch.varying, shared, batch.fixed, batch.block))
        results = {}
        for name, slot in zip(self._names, self._kernel.outputs, strict=True):
            shape, place = (int(batch.tiles) * lanes, *slot.shape), into.get(name)
            fits = place is not None and (place.shape, place.dtype) == (shape, slot.dtype)
            results[name] = (
                into[name]
                if fits and into[name].flags.c_contiguous
                else np.empty(shape, slot.dtype)
            )
        self._kernel(
            [*map(np.ascontiguousarray, given), *results.values()], int(batch.tiles) * parts, stop
        )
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
