"""Compute one chunk of a subsweep: its points go out in batches, and come back as arrays."""

import functools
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
from jaxepi.engine.execution.kernels import POSSIBLE, STREAM, Arrays, Batch, compiled
from jaxepi.engine.execution.tiles import Group, Tiling, groups_of, tiling_for
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.engine.points.streams import streams
from jaxepi.models.parameters import Named
from jaxepi.status import Status


class Computer:
    """Computes chunks of one subsweep on some devices. Several threads may call it at once."""

    def __init__(self, subsweep: Subsweep, devices: Devices) -> None:
        self.subsweep, self.devices = subsweep, devices
        self.tiling = self._fitting = tiling_for(subsweep, devices.platform, devices.threads)
        self._identity = subsweep.identity()
        self._float = np.float64 if subsweep.float64 else np.float32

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
        rows = {name: self._in_rows(array, len(shape)) for name, array in arrays.items()}
        varying, fixed, possible, keys = self._inputs(region)
        count, per_row = len(rows["status"]), math.prod(rows["status"].shape[1:])
        if possible is not None:
            rows["status"][~possible] = Status.IMPOSSIBLE_PARAMETERS
            progress(per_row * (count - possible.sum()))

        def keep(group: Group, found: Results) -> None:
            for name, array in rows.items():
                if not np.may_share_memory(array, found[name]):
                    array[group.points] = found[name]

        def block(device: Any, group: Group, number: int) -> Results | None:
            points, taken = group.points, {k: x[group.points] for k, x in varying.items()}
            if subsweep.plan.on_host:
                found = self._on_host(group.size, taken, fixed, number)
            else:
                direct = isinstance(points, slice) and not subsweep.plan.collect
                into = {name: array[points] for name, array in rows.items()} if direct else {}
                found = self._on_device(device, group.size, taken, fixed, number, into)
            distinct = len(found["status"]) if isinstance(points, slice) else len(np.unique(points))
            progress(per_row * distinct / subsweep.plan.blocks)
            if subsweep.plan.collect:
                return found
            keep(group, found)
            return None

        some = possible is None or possible.any()
        groups = list(groups_of(count, possible, keys, self.tiling)) if some else []
        parts = self._in_order(block, ((g, n) for g in groups for n in range(subsweep.plan.blocks)))
        for group in groups:
            own = (next(parts) for _ in range(subsweep.plan.blocks))
            if subsweep.plan.collect:
                keep(group, subsweep.plan.collect(own))
            deque(own, maxlen=0)
        self._blank_failures(rows)
        if subsweep.carried_axis is not None:
            for name, array in arrays.items():
                moved = np.moveaxis(array, subsweep.carried_axis, len(shape) - 1)
                moved[...] = rows[name].reshape(moved.shape)
        return arrays

    def _in_rows(self, array: np.ndarray, dims: int) -> np.ndarray:
        """One row for each point, or for each line along a carried axis."""
        axis = self.subsweep.carried_axis
        if axis is None:
            return array.reshape(math.prod(array.shape[:dims]), *array.shape[dims:])
        return np.moveaxis(array, axis, dims - 1).reshape(
            -1, array.shape[axis], *array.shape[dims:]
        )

    def _inputs(self, region: Region) -> tuple[Arrays, Arrays, np.ndarray | None, Arrays]:
        """The values in rows, those that are fixed, which rows are possible, and their keys."""
        subsweep, shape = self.subsweep, region_shape(region)
        plan, space = subsweep.plan, subsweep.space
        values = space.values(region)

        def in_rows(array: Any) -> np.ndarray:
            return self._in_rows(np.broadcast_to(array, shape), len(shape))

        possible = space.possible(values)
        if not possible.all() and possible.any():
            # Impossible values could size an array or a loop, so borrow a possible point's.
            good = np.unravel_index(np.argmax(np.broadcast_to(possible, shape)), shape)
            for name in space.varying:
                values[name] = np.where(
                    possible, values[name], np.broadcast_to(values[name], shape)[good]
                )
        # A random point must compile the same way alone as in a grid, to be replayed exactly.
        own = set(space.names) if plan.random else space.varying | set(plan.shared)
        varying = {name: in_rows(values[name].astype(self._float, copy=False)) for name in own}
        fixed = {name: values[name].astype(self._float) for name in set(space.names) - own}
        if plan.random:
            names = subsweep.view.parameters if plan.random == "own" else ()
            varying[STREAM] = in_rows(
                streams(subsweep.seed, {name: values[name] for name in names})
            )
        if plan.carry or not own - set(plan.shared):
            varying[POSSIBLE] = in_rows(possible)
        sizes = in_rows(plan.size(values) if plan.size and possible.any() else 0)
        keys = {name: varying[name] for name in plan.shared}
        keys["size"] = sizes.max(axis=1) if plan.carry else sizes
        if possible.all():
            return varying, fixed, None, keys
        rows = in_rows(possible)
        return varying, fixed, np.asarray(rows.any(axis=1)) if plan.carry else rows, keys

    def first_batch(self, region: Region) -> tuple[int, Batch] | None:
        """The size and arguments of the region's first kernel, if it needs one."""
        varying, fixed, possible, keys = self._inputs(region)
        if self.subsweep.plan.on_host or not (possible is None or possible.any()):
            return None
        group = next(groups_of(len(keys["size"]), possible, keys, self.tiling))
        taken = {name: values[group.points] for name, values in varying.items()}
        return group.size, self._batch(taken, fixed, 0, self.tiling)

    def compile(self, region: Region) -> None:
        """Compile the region's first kernel without running it, so that bad input shows early."""
        if first := self.first_batch(region):
            work = functools.partial(compiled, self.subsweep, self._identity, *first)
            self.devices.submit(self.subsweep.float64, work).result()

    def _batch(self, taken: Arrays, fixed: Arrays, block: int, tiling: Tiling) -> Batch:
        (lanes, tiles), count, tiled = tiling, _length(taken), {}
        for name, values in taken.items():
            if count < lanes * tiles:
                values = np.concatenate([values, values[-1:].repeat(lanes * tiles - count, 0)])
            tiled[name] = values.reshape(tiles, lanes, *values.shape[1:])
        shared = {name: tiled.pop(name)[:, 0] for name in self.subsweep.plan.shared}
        return Batch(tiled, shared, fixed, np.int32(-(-count // lanes)), np.int32(block))

    def _on_device(
        self, device: Any, size: int, taken: Arrays, fixed: Arrays, block: int, into: Arrays
    ) -> Arrays:
        """A batch that does not fit on the device is halved, and so are those that follow it."""
        tiling, count = self._fitting, _length(taken)
        room = tiling.lanes * tiling.tiles
        if count > room:
            pieces = (
                {k: x[at : at + room] for k, x in taken.items()} for at in range(0, count, room)
            )
            parts = [self._on_device(device, size, piece, fixed, block, {}) for piece in pieces]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        batch = self._batch(taken, fixed, block, tiling)
        try:
            kernel = compiled(self.subsweep, self._identity, size, batch, device)
            arrays = kernel(batch, into, self.devices.stop)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if room == 1:
                raise MemoryError(f"A single point does not fit on {device}.") from error
            self._fitting = min(self._fitting, tiling.halved())
            return self._on_device(device, size, taken, fixed, block, into)
        return {name: x[:count] for name, x in arrays.items()}

    def _on_host(self, size: int, taken: Arrays, fixed: Arrays, block: int) -> Arrays:
        point = {name: values.item() for name, values in (taken | fixed).items()}
        call = Call(size, point.pop(STREAM, None), block)
        point.pop(POSSIBLE, None)
        found = self.subsweep.plan.compute(Named(point, self.subsweep.space.formulas), call)
        return {name: np.asarray(x)[None] for name, x in found.items()}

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


def _length(rows: Arrays) -> int:
    return len(next(iter(rows.values())))
