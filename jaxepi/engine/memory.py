"""Results kept in memory."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import psutil
import xarray as xr

from jaxepi.chunks import Region
from jaxepi.engine.batches import Arrays
from jaxepi.engine.datasets import dataset
from jaxepi.engine.layers import Layer
from jaxepi.errors import InputError


def result_bytes(layers: Sequence[Layer]) -> int:
    return sum(layer.space.size * layer.point_bytes for layer in layers)


def check_points_fit(layers: Sequence[Layer]) -> None:
    """Refuse a sweep of which even the smallest piece is too large for the memory."""
    for layer in layers:
        line = 1 if layer.carried_axis is None else layer.space.shape[layer.carried_axis]
        needed = 3 * line * max(layer.point_bytes, layer.plan.block_bytes)
        if needed > psutil.virtual_memory().available:
            raise InputError(
                f"{layer.analysis.name} needs {needed / 1e9:,.1f} GB of memory for {line:,} of "
                f"its {layer.space.size:,} points. Ask for fewer times, samples or paths."
            )


class MemorySink:
    """Where chunks go when there is no store."""

    def __init__(self, layers: Sequence[Layer], attrs: Mapping[str, Any]) -> None:
        needed, free = result_bytes(layers), psutil.virtual_memory().available
        if needed > 0.9 * free:
            raise InputError(
                f"The result for {layers[0].space.size:,} points takes {needed / 1e9:,.1f} GB, "
                f'but {free / 1e9:,.1f} GB of memory is free. Write it to disk with out="x.zarr".'
            )
        self._layers, self._attrs = layers, attrs
        self._arrays = {
            layer.prefix: {
                name: np.empty(layer.space.shape + layer.inner_shape(name), layer.dtype_of(name))
                for name in layer.variables
            }
            for layer in layers
        }

    def missing(self, layer: Layer) -> Iterator[Region]:
        return layer.regions()

    def place(self, layer: Layer, region: Region) -> Arrays | None:
        """The arrays that a chunk may be computed straight into."""
        return {name: array[(*region, ...)] for name, array in self._arrays[layer.prefix].items()}

    def write(self, layer: Layer, region: Region, arrays: Arrays) -> None:
        pass

    def result(self) -> xr.Dataset:
        return dataset(self._layers, self._attrs, lambda layer, k: self._arrays[layer.prefix][k])
