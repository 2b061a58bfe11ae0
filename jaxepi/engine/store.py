"""Results kept on disk, as plain Zarr."""

import os
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from jaxepi.chunks import Region
from jaxepi.engine.batches import Arrays
from jaxepi.engine.datasets import attributes_of, coordinates, dims_of
from jaxepi.engine.layers import Layer
from jaxepi.errors import InputError


def open(path: str | os.PathLike[str]) -> xr.Dataset:
    """A stored result, read lazily. No code is run."""
    if not (Path(path) / "zarr.json").is_file():
        raise InputError(f"{path} is not a jaxepi store.")
    return xr.open_zarr(path, chunks=None, consolidated=False)


class StoreSink:
    def __init__(
        self, layers: Sequence[Layer], attrs: Mapping[str, Any], path: Path, overwrite: bool
    ) -> None:
        self._path = path
        if path.exists():
            if not overwrite or "format_version" not in open(path).attrs:
                raise InputError(f"{path} exists.")
            shutil.rmtree(path)
        coords = coordinates(layers)
        with warnings.catch_warnings(action="ignore"):
            xr.Dataset(coords=coords, attrs=dict(attrs)).to_zarr(path, consolidated=False)
        group = zarr.open_group(path)
        self._arrays = {
            layer.prefix + name: group.create_array(
                layer.prefix + name,
                shape=layer.space.shape + layer.inner_shape(name),
                chunks=layer.chunk + layer.inner_shape(name),
                dtype=layer.dtype_of(name),
                fill_value=layer.missing(name),
                dimension_names=dims_of(layer, name),
                attributes=attributes_of(layer, name),
            )
            for layer in layers
            for name in layer.variables
        }

    def missing(self, layer: Layer) -> Iterator[Region]:
        return layer.regions()

    def place(self, layer: Layer, region: Region) -> Arrays | None:
        return None

    def write(self, layer: Layer, region: Region, arrays: Arrays) -> None:
        for name, values in arrays.items():
            self._arrays[layer.prefix + name][(*region, ...)] = values

    def result(self) -> xr.Dataset:
        return open(self._path)
