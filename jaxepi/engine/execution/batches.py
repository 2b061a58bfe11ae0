"""Compute one chunk of a subsweep: its points go out in batches, and come back as arrays."""

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxepi.analyses.base import Call, Results
from jaxepi.chunks import Region, region_shape
from jaxepi.engine.execution.devices import Devices
from jaxepi.engine.execution.inputs import Inputs, in_rows
from jaxepi.engine.execution.kernels.arguments import POSSIBLE, STREAM, Arrays, Batch
from jaxepi.engine.execution.kernels.cache import compiled
from jaxepi.engine.execution.tiles import Group, Tiling, tiling_for
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.models.parameters import Named
from jaxepi.status import Status


class Computer:
    """Computes chunks of one subsweep on some devices. Several threads may call it at once."""

    def __init__(self, subsweep: Subsweep, devices: Devices) -> None:
        self.subsweep, self.devices = subsweep, devices
        self.tiling = self._fitting = tiling_for(subsweep, devices.platform, devices.threads)
        self._identity = subsweep.identity()

    def chunk(
        self,
        region: Region,
        into: Arrays | None = None,
        progress: Callable[[float], Any] = lambda points: None,
    ) -> Arrays:
        """The region's variables, written `into` contiguous arrays if those are given."""
        subsweep, shape = self.subsweep, region_shape(region)
        arrays = into or {
            name: np.empty(shape + subsweep.inner_shape(name), subsweep.dtype_of(name))
            for name in subsweep.variables
        }
        rows = {k: in_rows(x, len(shape), subsweep.carried_axis) for k, x in arrays.items()}
        inputs, points_in_row = Inputs(subsweep, region), math.prod(rows["status"].shape[1:])
        if inputs.possible is not None:
            rows["status"][~inputs.possible] = Status.IMPOSSIBLE_PARAMETERS
            progress(points_in_row * int(np.count_nonzero(~inputs.possible)))
        self._fill(rows, inputs, lambda rows_done: progress(points_in_row * rows_done))
        self._blank_failures(rows)
        if subsweep.carried_axis is not None:
            for name, array in arrays.items():
                moved = np.moveaxis(array, subsweep.carried_axis, len(shape) - 1)
                moved[...] = rows[name].reshape(moved.shape)
        return arrays

    def first_batch(self, region: Region) -> tuple[int, Batch] | None:
        """The size and arguments of the region's first kernel, if it needs one."""
        inputs = Inputs(self.subsweep, region)
        groups = inputs.groups(self.tiling)
        if self.subsweep.plan.on_host or not groups:
            return None
        return groups[0].size, self._batch(inputs.of(groups[0]), inputs.fixed, 0, self.tiling)

    def compile(self, region: Region) -> None:
        """Compile the region's first kernel without running it, so that bad input shows early."""
        if first := self.first_batch(region):
            work = functools.partial(compiled, self.subsweep, self._identity, *first)
            self.devices.submit(self.subsweep.float64, work).result()

    def _fill(self, rows: Arrays, inputs: Inputs, progress: Callable[[float], Any]) -> None:
        """Run every block of every batch. Without blocks to collect, a thread stores its own."""
        plan, groups = self.subsweep.plan, inputs.groups(self.tiling)

        def run(device: Any, group: Group, block: int) -> Results | None:
            results = self._block(device, inputs, group, block, rows)
            progress(group.distinct / plan.blocks)
            if plan.collect:
                return results
            _store(results, rows, group)
            return None

        finished = self._in_order(run, itertools.product(groups, range(plan.blocks)))
        for group in groups:
            blocks = itertools.islice(finished, plan.blocks)
            if plan.collect:
                _store(plan.collect(blocks), rows, group)
            deque(blocks, maxlen=0)  # Waits for the rest.

    def _block(self, device: Any, inputs: Inputs, group: Group, block: int, rows: Arrays) -> Arrays:
        """One block of one batch, written straight into `rows` where that is possible."""
        plan, varying = self.subsweep.plan, inputs.of(group)
        if plan.on_host:
            return self._on_host(group.size, varying, inputs.fixed, block)
        direct = isinstance(group.points, slice) and not plan.collect
        into = {name: array[group.points] for name, array in rows.items()} if direct else {}
        return self._on_device(device, group.size, varying, inputs.fixed, block, into)

    def _batch(self, varying: Arrays, fixed: Arrays, block: int, tiling: Tiling) -> Batch:
        (lanes, tiles), count, tiled = tiling, _length(varying), {}
        for name, values in varying.items():
            if count < lanes * tiles:
                values = np.concatenate([values, values[-1:].repeat(lanes * tiles - count, 0)])
            tiled[name] = values.reshape(tiles, lanes, *values.shape[1:])
        shared = {name: tiled.pop(name)[:, 0] for name in self.subsweep.plan.shared}
        return Batch(tiled, shared, fixed, np.int32(-(-count // lanes)), np.int32(block))

    def _on_device(
        self, device: Any, size: int, varying: Arrays, fixed: Arrays, block: int, into: Arrays
    ) -> Arrays:
        """A batch that does not fit on the device is halved, and so are those that follow it."""
        tiling, count = self._fitting, _length(varying)
        capacity = tiling.lanes * tiling.tiles
        if count > capacity:
            pieces = (
                {k: x[at : at + capacity] for k, x in varying.items()}
                for at in range(0, count, capacity)
            )
            parts = [self._on_device(device, size, piece, fixed, block, {}) for piece in pieces]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        batch = self._batch(varying, fixed, block, tiling)
        try:
            kernel = compiled(self.subsweep, self._identity, size, batch, device)
            arrays = kernel(batch, into, self.devices.stop)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if capacity == 1:
                raise MemoryError(f"A single point does not fit on {device}.") from error
            self._fitting = min(self._fitting, tiling.halved())
            return self._on_device(device, size, varying, fixed, block, into)
        return {name: x[:count] for name, x in arrays.items()}

    def _on_host(self, size: int, varying: Arrays, fixed: Arrays, block: int) -> Arrays:
        groups = self.subsweep.space.groups
        point = {
            name: x.reshape(groups.shape(name)) if name in groups.dims else x.item()
            for name, x in (varying | fixed).items()
        }
        call = Call(size, point.pop(STREAM, None), block)
        point.pop(POSSIBLE, None)
        results = self.subsweep.plan.compute(Named(point, self.subsweep.space.formulas), call)
        return {name: np.asarray(x)[None] for name, x in results.items()}

    def _in_order(
        self, work: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """The results of `work` on the devices, with only a few under way at a time."""
        running: deque[Future[Any]] = deque()
        for task in tasks:
            running.append(self.devices.submit(self.subsweep.float64, work, *task))
            if len(running) > 2 * self.devices.threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def _blank_failures(self, rows: Arrays) -> None:
        if rows["status"].any():
            failed = ~np.isin(rows["status"], [Status.OK, *self.subsweep.plan.keeps])
            for name, array in rows.items():
                if name != "status":
                    array[failed] = self.subsweep.missing(name)


def _store(results: Results, rows: Arrays, group: Group) -> None:
    for name, array in rows.items():
        if not np.may_share_memory(array, results[name]):
            array[group.points] = results[name]


def _length(rows: Arrays) -> int:
    return len(next(iter(rows.values())))
