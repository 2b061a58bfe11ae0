"""Write chunks into a store, from any number of threads, processes and machines."""

import contextlib
import errno
import os
import uuid
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxepi.chunks import Region
from jaxepi.engine.output.store.arrays import METADATA, json_bytes, write_durably
from jaxepi.engine.output.store.contents import Contents


class Writer:
    """Needs no locks: a file appears only by renaming, and two runs would write the same bits."""

    def __init__(self, contents: Contents) -> None:
        self._path = Path(os.path.realpath(contents.path))
        self._staging = self._path / contents.staging
        self._subsweeps = contents.subsweeps

    def begin(self) -> None:
        """Copying a store may have dropped the staging folder, which is empty at rest."""
        self._staging.mkdir(exist_ok=True)

    def write(self, number: int, region: Region, values: Mapping[str, np.ndarray]) -> None:
        """One chunk of subsweep `number`. Its status appears last, and so marks it as done."""
        arrays = self._subsweeps[number]
        status = arrays[-1]
        prefix, index = status.name.removesuffix("status"), status.index_of(region)
        stem = ".".join([status.key(index).replace("/", "."), uuid.uuid4().hex])
        moves = {
            self._staging / f"{stem}-{place}": self._path / array.key(index)
            for place, array in enumerate(arrays)
        }
        try:
            for array, staged in zip(arrays, moves, strict=True):
                write_durably(staged, array.encoded(values[array.name.removeprefix(prefix)]))
            for target in moves.values():
                target.parent.mkdir(parents=True, exist_ok=True)
            for staged, target in moves.items():
                staged.replace(target)
        except OSError as error:
            for staged in moves:
                with contextlib.suppress(OSError):
                    staged.unlink()
            if not self._staging.exists():
                raise OSError(
                    errno.ESTALE,
                    "The store was removed or replaced during the run, or a worker does not see "
                    "it at this path",
                    str(self._path),
                ) from error
            finished_by_another = (self._path / status.key(index)).exists()
            if not (isinstance(error, FileNotFoundError) and finished_by_another):
                raise

    def relabel(self, contents: Contents) -> None:
        staged = self._staging / f"{METADATA}.{uuid.uuid4().hex}"
        try:
            write_durably(staged, json_bytes(contents.metadata()))
            with contextlib.suppress(FileNotFoundError):  # Another part has finished, and tidied.
                staged.replace(self._path / METADATA)
        finally:
            staged.unlink(missing_ok=True)

    def tidy(self) -> None:
        """Remove what killed runs left of labels, and of chunks that have since been finished."""
        with contextlib.suppress(OSError):
            for name in os.listdir(self._staging):
                if name.startswith(METADATA) or self._path.joinpath(*name.split(".")[:-1]).exists():
                    (self._staging / name).unlink(missing_ok=True)
