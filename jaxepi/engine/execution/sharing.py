"""How a sweep is shared out among processes, and into what chunks that cuts it."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxepi.axes import whole_number
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.errors import InputError
from jaxepi.machine import free_memory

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
                "--part cannot go with --overwrite, as each part would wipe the others' work. "
                "Delete the old store first, or choose another path."
            )
        count = None if workers is None else whole_number("workers", workers, 1)
        if count and count > (most := max(free_memory() // _WORKER_BYTES, 1)):
            raise InputError(f"workers is {count:,}, but the free memory holds {most:,} at most.")
        return cls(count, client if scheduler is None else scheduler, share)

    @property
    def on_cluster(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    def cut(self, subsweeps: Sequence[Subsweep], chunk_size: Any) -> None:
        """Set the subsweeps' chunks. By default there are enough for every part and worker."""
        asked = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
        workers = self.workers or 4
        fewest = self.part[1] * (_CHUNKS_FOR_A_WORKER * workers if self.on_cluster else 1)
        for subsweep in subsweeps:
            points = asked or min(math.prod(subsweep.chunk), subsweep.space.size // fewest)
            if asked or fewest > 1:
                points = min(points, _LARGEST_CHUNK_BYTES // subsweep.point_bytes)
                subsweep.chunk = subsweep.chunk_of(max(points, 1))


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
