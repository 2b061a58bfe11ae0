"""Open a store lazily, such that damage gives a message and never a number."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import LocalStore

from jaxepi.engine.output.store.arrays import METADATA, StoredArray, checksum_holds
from jaxepi.engine.output.store.contents import (
    BOOKKEEPING,
    INDICES,
    RECOMPUTE,
    Contents,
    checked_attributes,
    damaged,
    is_store,
)
from jaxepi.errors import InputError


def open(path: str | os.PathLike[str], *, indices: bool = True) -> xr.Dataset:
    """A stored result, finished or not, read lazily. No code is run.

    A finished sensitivity analysis gives its `indices`, or else the results at its points.
    """
    folder = store_path("The store", path)
    if indices and is_store(folder / INDICES):
        folder /= INDICES
    checked_attributes(folder)
    if not is_store(folder):
        # A result that its owner saved with xarray.
        return xr.open_zarr(folder, chunks=None, consolidated=False)
    contents = Contents.read(folder)
    _check_files_exist(contents)
    try:
        ds = xr.open_zarr(_CheckedFiles(contents), chunks=None, zarr_format=3)
        names = [array.name for array in contents.arrays]
        ds = ds[list(dict.fromkeys([*names, *ds.variables]))]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise damaged(folder, f"its metadata cannot be understood ({error})") from error
    for name in (array.name for array in contents.coordinates if array.dtype.kind == "U"):
        # NumPy's older type of text, as in memory: netCDF cannot hold the newer.
        ds.coords[name] = ds[name].dims, np.array(ds[name].values.tolist()), ds[name].attrs
    ds.attrs = {key: value for key, value in ds.attrs.items() if key not in BOOKKEEPING}
    return ds


def store_path(what: str, path: Any) -> Path:
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text.strip() or "\0" in text or "://" in text:
        raise InputError(f'{what} is {path!r}, but must be a path on a disk, such as "x.zarr".')
    return Path(os.path.expanduser(text))


def _check_files_exist(contents: Contents) -> None:
    """Zarr would read a lost file as NaN, beside a status that says all is well."""
    path = contents.path
    for array in contents.coordinates:
        for key in map(array.key, np.ndindex(array.counts)):
            if not os.path.exists(path / key):
                raise damaged(path, f"{key} is missing")
    for *variables, status in contents.subsweeps:
        for index in status.written(path):
            for key in (variable.key(index) for variable in variables):
                if not os.path.exists(f"{path}/{key}"):
                    raise damaged(path, f"{key} is missing", RECOMPUTE)


class _CheckedFiles(LocalStore):
    """The store's files, checked as they are read. An unfinished chunk has none."""

    def __init__(self, contents: Contents) -> None:
        super().__init__(contents.path.absolute(), read_only=True)
        self._shown = contents.path
        # Its staging folder tells this store from another that takes its place.
        own = self.root / contents.staging
        self._mark = own if own.exists() else self.root
        self._coordinates = {array.name for array in contents.coordinates}
        self._status: dict[str, StoredArray] = {
            array.name: subsweep[-1] for subsweep in contents.subsweeps for array in subsweep
        }

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        name, *place = key.split("/")
        status = self._status.get(name)
        if key.endswith(METADATA) or byte_range or not (status or name in self._coordinates):
            return await super().get(key, prototype, byte_range)
        if not self._mark.exists():
            raise InputError(f"{self._shown} was removed or replaced after it was opened.")
        if status:
            index = tuple(map(int, place[1 : 1 + len(status.shape)]))
            if not (self.root / status.key(index)).exists():
                return None
        found = await super().get(key, prototype)
        if found is None or not checksum_holds(found.as_numpy_array()):
            problem = f"{key} {'is missing' if found is None else 'fails its checksum'}"
            raise damaged(self._shown, problem, *[RECOMPUTE] * bool(status))
        return found
