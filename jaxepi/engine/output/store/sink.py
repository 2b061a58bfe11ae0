"""A sweep's dealings with its store: make or resume it, find what is missing, and stop safely."""

import dataclasses
import json
import math
import os
import shutil
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.chunks import region_size
from jaxepi.engine.execution.kernels.arguments import Arrays
from jaxepi.engine.output.datasets import coordinates
from jaxepi.engine.output.sinks import Report, Sink, Task, failures_in, readable_bytes
from jaxepi.engine.output.store import creation
from jaxepi.engine.output.store.arrays import Index
from jaxepi.engine.output.store.contents import Contents, damaged
from jaxepi.engine.output.store.reading import open, store_path
from jaxepi.engine.output.store.writer import Writer
from jaxepi.engine.planning.fingerprint import CODE, differences, fingerprint
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.errors import InputError, SweepWarning
from jaxepi.options import option
from jaxepi.results import POINT_NAMES

_LABELS = ("title", "spec", POINT_NAMES)
_BLOCK_BYTES = 4096
_LARGEST_FILE = 2**31 - 2**10  # Blosc's limit


class StoreSink(Sink):
    """Making one only reads and checks. Nothing is written before `begin`."""

    def __init__(
        self,
        subsweeps: Sequence[Subsweep],
        attrs: Mapping[str, Any],
        out: Any,
        overwrite: bool,
        part: tuple[int, int],
    ) -> None:
        super().__init__(subsweeps)
        path = store_path("out", out)
        self._path, self._attrs, self._overwrite, self._part = path, attrs, overwrite, part
        self._fingerprint = fingerprint(subsweeps)
        self._done: list[set[Index]] = [set() for _ in subsweeps]
        self._writes, self._stopped = 0, False
        self._writing = threading.Condition()
        self._is_new = overwrite or creation.is_vacant(path)
        if self._is_new:
            folder = creation.check_place(path)
            self._coords = coordinates(subsweeps)
            self._contents = creation.planned(
                path, subsweeps, self._coords, attrs, self._fingerprint
            )
            self._check_room(
                folder, [math.prod(each[-1].counts) for each in self._contents.subsweeps]
            )
        else:
            self._adopt()
            missing = Counter(task.subsweep for task in self.missing())
            self._check_room(path, [missing[number] for number in range(len(subsweeps))])

    def begin(self, rehearse: Callable[[], None]) -> None:
        if self._is_new:
            rehearse()
            creation.create(self._contents, self._coords, self._overwrite)
            # Another part may have been first, with its own chunks or another sweep altogether.
            self._adopt()
        self.writer = Writer(self._contents)
        self.points = sum(region_size(task.region) for task in self._share())
        self.done = self.points - sum(region_size(task.region) for task in self.missing())
        retitled = _looks(self._contents.attrs) != _looks(self._attrs)
        if self.done < self.points or retitled:
            self.writer.begin()
            self._warn_of_other_software()
        if retitled:
            attrs = {k: x for k, x in self._contents.attrs.items() if k not in _LABELS}
            attrs |= {k: x for k, x in self._attrs.items() if k in _LABELS}
            self._contents = dataclasses.replace(self._contents, attrs=attrs)
            self.writer.relabel(self._contents)
        # A run may have been stopped between its first chunk and its note of the compiler.
        if self._done[0] and self._contents.attrs["compiler"] != "none":
            self.compiler = self._contents.attrs["compiler"]

    def missing(self) -> Iterator[Task]:
        for task in self._share():
            if self._index(task) not in self._done[task.subsweep]:
                yield task

    def write(self, task: Task, arrays: Arrays) -> None:
        with self._writing:
            if self._stopped or self.writer is None:
                return
            self._writes += 1
        try:
            self.writer.write(*task, arrays)
        finally:
            with self._writing:
                self._writes -= 1
                self._writing.notify_all()

    def count(self, report: Report) -> None:
        super().count(report)
        if self.writer and self.compiler not in (None, self._contents.attrs["compiler"]):
            attrs = {**self._contents.attrs, "compiler": self.compiler}
            self._contents = dataclasses.replace(self._contents, attrs=attrs)
            self.writer.relabel(self._contents)

    def stop(self) -> str:
        with self._writing:
            self._stopped = True
            self._writing.wait_for(lambda: not self._writes, timeout=5)
        if self.writer is None:
            return "Nothing was computed yet. Run the same command again to go on."
        again = f"again, without {option('overwrite', True)}," if self._overwrite else "again"
        return (
            f"Finished chunks are kept in {self._path}. Run the same command {again} to resume: "
            "it computes only what is missing."
        )

    def result(self) -> xr.Dataset:
        if self.writer:
            self.writer.tidy()
        creation.remove_leftovers(self._path)
        return open(self._path, indices=False)

    def _share(self) -> Iterator[Task]:
        """Chunks are dealt out in turn, so that the parts share a slow region of the grid."""
        own, parts = self._part
        return (task for turn, task in enumerate(super().missing()) if turn % parts == own - 1)

    def _index(self, task: Task) -> Index:
        return self._contents.subsweeps[task.subsweep][-1].index_of(task.region)

    def _adopt(self) -> None:
        """Take over the store that is there, with its chunks, if it holds this very sweep."""
        creation.check_is_store(self._path)
        contents = self._contents = Contents.read(self._path)
        self._check_code()
        if changes := differences(contents.fingerprint, self._fingerprint):
            raise InputError(
                "\n".join(
                    [f"{self._path} holds a different sweep, and is left as it is:", *changes]
                )
                + "\nChoose another path, or replace the store with "
                f"{option('overwrite', True)}."
            )
        for subsweep, arrays in zip(self.subsweeps, contents.subsweeps, strict=True):
            subsweep.chunk = arrays[-1].chunk
        planned = creation.planned(self._path, self.subsweeps, {}, {}, {})
        if _forms(planned.subsweeps) != _forms(contents.subsweeps):
            raise damaged(self._path, "its variables are not those that this sweep gives")
        for array in contents.coordinates:
            for index in np.ndindex(array.counts):
                if not array.is_sound(self._path, index):
                    raise damaged(self._path, f"{array.key(index)} is missing or corrupt")
        self._find_done()

    def _check_code(self) -> None:
        """Other code may use another algorithm, whose results must not pass for this one's."""
        release = json.loads(self._contents.attrs["versions"])["jaxepi"]
        then, now = self._contents.fingerprint.get(CODE, release), self._fingerprint[CODE]
        if then != now:
            raise InputError(
                f"{self._path} was computed by jaxepi {then}, and this is jaxepi {now}, whose "
                "numbers may differ. The store is left as it is, and can still be opened, shown, "
                "plotted and exported. To finish it, use the jaxepi that began it. To compute it "
                "afresh, choose another path, or replace the store with "
                f"{option('overwrite', True)}."
            )

    def _find_done(self) -> None:
        """A chunk is done if it has a status, and every one of its files passes its checksum."""
        subsweeps, spoilt = self._contents.subsweeps, 0
        written = [set(arrays[-1].written(self._path)) for arrays in subsweeps]
        for task in self._share() if any(written) else ():
            arrays, index = subsweeps[task.subsweep], self._index(task)
            if index not in written[task.subsweep]:
                continue
            if all(array.is_sound(self._path, index) for array in arrays):
                self._done[task.subsweep].add(index)
                self.failures += failures_in(arrays[-1].numbers_in(self._path, index))
            else:
                spoilt += 1
        if spoilt:
            warnings.warn(
                f"{self._path} is damaged in {spoilt:,} of its chunks. They are computed again.",
                SweepWarning,
                stacklevel=5,
            )

    def _check_room(self, folder: Path, chunks: Sequence[int]) -> None:
        """Refuse to begin unless that many `chunks` of each subsweep would fit uncompressed."""
        contents, points = self._contents, self.subsweeps[0].space.size
        for array in contents.arrays:
            if array.chunk_bytes > _LARGEST_FILE:
                raise InputError(
                    f"The smallest chunk of {array.name} takes {readable_bytes(array.chunk_bytes)}"
                    ", but a store's limit is 2 GB. Ask for fewer times, samples or paths."
                )
        needed = sum(
            count * (array.chunk_bytes + _BLOCK_BYTES)
            for count, arrays in zip(chunks, contents.subsweeps, strict=True)
            for array in arrays
        )
        if needed and not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{self._path} is unfinished, but may not be written to.")
        if self._is_new:
            needed += sum(coord.nbytes for coord in self._coords.values())
        free = shutil.disk_usage(folder).free
        if needed > free and self._overwrite:
            free += sum(file.stat().st_size for file in self._path.rglob("*") if file.is_file())
        if needed > free:
            raise InputError(
                f"{'The' if self._is_new else 'The rest of the'} result for {points:,} points "
                f"takes up to {readable_bytes(needed)}, but the disk of {self._path} has "
                f"{readable_bytes(free)} free. Make room, choose another disk, or ask for less."
            )

    def _warn_of_other_software(self) -> None:
        then, now = (
            json.loads(attrs["versions"]) | {"device": attrs["device"]}
            for attrs in (self._contents.attrs, self._attrs)
        )
        changed = [key for key in ("jax", "numpy", "device") if then.get(key) != now[key]]
        if changed:
            changes = ", ".join(f"{key} {then.get(key)} (now {now[key]})" for key in changed)
            warnings.warn(
                f"{self._path} was begun with {changes}. Its remaining chunks may differ from an "
                "unbroken run's in their last digits.",
                SweepWarning,
                stacklevel=4,
            )


def _looks(attrs: Mapping[str, Any]) -> list[Any]:
    """What decides the picture but no number, and so may change in a finished store."""
    plot = json.loads(attrs.get("spec", "{}")).get("plot")
    return [attrs.get("title"), attrs.get(POINT_NAMES), plot]


def _forms(subsweeps: Sequence[Sequence[Any]]) -> list[Any]:
    return [[(a.name, a.shape, a.chunk, a.dtype) for a in arrays] for arrays in subsweeps]
