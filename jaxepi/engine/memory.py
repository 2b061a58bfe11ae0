"""Results kept in memory, and what the memory can hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import psutil
import xarray as xr

from jaxepi.engine.batches import Arrays
from jaxepi.engine.datasets import dataset
from jaxepi.engine.layers import Layer
from jaxepi.engine.sinks import Sink, Task, readable_bytes
from jaxepi.errors import InputError


def free_memory() -> int:
    return psutil.virtual_memory().available


def check_points_fit(layers: Sequence[Layer]) -> None:
    """Refuse a sweep of which even the smallest piece is too large for the memory."""
    for layer in layers:
        line = 1 if layer.carried_axis is None else layer.space.shape[layer.carried_axis]
        needed = 3 * line * max(layer.point_bytes, layer.plan.block_bytes)
        if needed > free_memory():
            raise InputError(
                f"{layer.analysis.name} needs {readable_bytes(needed)} of memory for {line:,} of "
                f"its {layer.space.size:,} points. Ask for fewer times, samples or paths."
            )


class MemorySink(Sink):
    """Where chunks go when there is no store."""

    def __init__(self, layers: Sequence[Layer], attrs: Mapping[str, Any]) -> None:
        super().__init__(layers)
        needed, free = sum(layer.space.size * layer.point_bytes for layer in layers), free_memory()
        if needed > 0.9 * free:
            raise InputError(
                f"The result for {layers[0].space.size:,} points takes {readable_bytes(needed)}, "
                f'but {readable_bytes(free)} of memory is free. Write it to disk: out="x.zarr".'
            )
        self._attrs = attrs
        self._arrays = {
            layer.prefix: {
                name: np.empty(layer.space.shape + layer.inner_shape(name), layer.dtype_of(name))
                for name in layer.variables
            }
            for layer in layers
        }

    def place(self, task: Task) -> Arrays:
        arrays = self._arrays[self.layers[task.layer].prefix]
        view: Any = (*task.region, ...)  # With the dots, even a single point is a view.
        return {name: array[view] for name, array in arrays.items()}

    def write(self, task: Task, arrays: Arrays) -> None:
        for name, place in self.place(task).items():
            place[...] = arrays[name]

    def stop(self) -> str:
        return 'Nothing is kept. With out="x.zarr", a sweep can resume where it stopped.'

    def result(self) -> xr.Dataset:
        return dataset(self.layers, self._attrs, lambda layer, k: self._arrays[layer.prefix][k])
