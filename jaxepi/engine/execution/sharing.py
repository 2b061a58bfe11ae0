"""How a sweep is shared out among processes, and into what chunks that cuts it."""

import math
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import jax

from jaxepi.axes import whole_number
from jaxepi.engine.execution.devices import (
    hardware_of,
    host_devices,
    share_of,
    start_without_reserving,
)
from jaxepi.engine.execution.tiles import points_in_gpu_chunk
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.engine.planning.widths import GPU_CHUNK_BYTES
from jaxepi.errors import InputError
from jaxepi.machine import free_memory
from jaxepi.options import option

_LARGEST_CHUNK_BYTES = 2**28
_CHUNKS_FOR_A_WORKER = 4
_WORKER_BYTES = 3 * 10**8


@dataclass(frozen=True)
class Sharing:
    """`scheduler` is an address or a Dask Client. `part` is (I, N), with I from 1."""

    workers: int | None
    scheduler: Any
    part: tuple[int, int]

    @classmethod
    def checked(
        cls, workers: Any, scheduler: Any, client: Any, part: Any, stored: bool, overwrite: bool
    ) -> "Sharing":
        clusters = {"workers": workers, "scheduler": scheduler, "client": client}
        given = [name for name, value in clusters.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} each name a cluster. Give only one.")
        if part is not None and not stored:
            raise InputError('part needs a store that all the parts share: give out="x.zarr".')
        share = (1, 1) if part is None else _part(part)
        if overwrite and share[1] > 1:
            raise InputError(
                f"{option('part')} cannot go with {option('overwrite')}, as each part would wipe "
                "the others' work. Delete the old store first, or choose another path."
            )
        count = None if workers is None else whole_number("workers", workers, 1)
        if count and count > (most := max(free_memory() // _WORKER_BYTES, 1)):
            raise InputError(f"workers is {count:,}, but the free memory holds {most:,} at most.")
        return cls(count, client if scheduler is None else scheduler, share)

    @property
    def on_cluster(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    def gpus(self) -> Sequence[Any]:
        """Those of this part, which its workers share out in turn."""
        devices = jax.local_devices()
        return (
            []
            if devices[0].platform == "cpu"
            else share_of(devices, self.part[0] - 1, self.part[1])
        )

    def own_devices(self) -> Sequence[Any]:
        """A cluster's caller leaves the GPUs to the workers."""
        return host_devices() if self.on_cluster else self.gpus() or jax.local_devices()

    def planning(self) -> AbstractContextManager[Any]:
        """Plan inside this, to take no memory on a GPU that is another process's."""
        if not self.on_cluster and self.part[1] == 1:
            return nullcontext()
        start_without_reserving()
        return jax.default_device(host_devices()[0])

    def cut(self, subsweeps: Sequence[Subsweep], chunk_size: Any) -> None:
        """Set the subsweeps' chunks. By default there are enough for every part and worker."""
        asked = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
        gpus = self.gpus()
        processes = self.part[1] * ((self.workers or 4) if self.on_cluster else 1)
        for subsweep in subsweeps:
            if gpus and not subsweep.plan.on_host:
                usual = min(points_in_gpu_chunk(x, hardware_of(gpus, 1)) for x in subsweep.layers())
                points = asked or min(usual, -(-subsweep.space.size // processes))
                largest = GPU_CHUNK_BYTES
            else:
                fewest = processes * (_CHUNKS_FOR_A_WORKER if self.on_cluster else 1)
                if not asked and fewest == 1:
                    continue
                points = asked or min(math.prod(subsweep.chunk), subsweep.space.size // fewest)
                largest = _LARGEST_CHUNK_BYTES
            subsweep.chunk = subsweep.chunk_of(max(min(points, largest // subsweep.point_bytes), 1))


def _part(part: Any) -> tuple[int, int]:
    pair = part
    if isinstance(part, str) and (
        found := re.fullmatch(r"\s*(\d{1,15})\s*/\s*(\d{1,15})\s*", part)
    ):
        pair = int(found[1]), int(found[2])
    try:
        own, parts = (whole_number("part", value, 1) for value in pair)
        if own <= parts:
            return own, parts
    except (TypeError, ValueError):
        pass
    raise InputError(f'part is {part!r}, but must be I/N with I from 1 to N, such as "3/8".')
