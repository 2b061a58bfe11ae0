"""Drive the chunks of a sweep through this machine's devices, and report on them."""

import sys
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np
import xarray as xr
from tqdm import tqdm

from jaxepi.chunks import Region
from jaxepi.engine.batches import Arrays, Computer
from jaxepi.engine.devices import Devices
from jaxepi.engine.layers import Layer
from jaxepi.errors import SweepWarning, listed
from jaxepi.status import Status

_CHUNKS_AT_ONCE = 3


class Sink(Protocol):
    def missing(self, layer: Layer) -> Iterator[Region]: ...
    def place(self, layer: Layer, region: Region) -> Arrays | None: ...
    def write(self, layer: Layer, region: Region, arrays: Arrays) -> None: ...
    def result(self) -> xr.Dataset: ...


def run_layers(layers: Sequence[Layer], sink: Sink, progress: bool) -> Counter[int]:
    """Compute what the sink lacks, and count the failures by their codes."""
    failures: Counter[int] = Counter()
    devices, pool = Devices(), ThreadPoolExecutor(_CHUNKS_AT_ONCE, "jaxepi-chunk")
    running: deque[Future[Counter[int]]] = deque()
    total = sum(layer.space.size for layer in layers)
    bar = tqdm(total=total, unit=" points", unit_scale=True, delay=2, leave=False,
               disable=not progress, file=sys.stderr)  # fmt: skip
    try:
        for layer in layers:
            computer = Computer(layer, devices)
            for region in sink.missing(layer):
                running.append(pool.submit(_one_chunk, computer, region, sink, bar.update))
                if len(running) > _CHUNKS_AT_ONCE:
                    failures += running.popleft().result()
        while running:
            failures += running.popleft().result()
    finally:
        devices.close()
        pool.shutdown(cancel_futures=True)
        bar.close()
    return failures


def _one_chunk(
    computer: Computer, region: Region, sink: Sink, progress: Callable[[float], Any]
) -> Counter[int]:
    arrays = computer.chunk(region, sink.place(computer.layer, region), progress)
    sink.write(computer.layer, region, arrays)
    status = arrays["status"]
    return Counter(status[status != 0].tolist()) if np.any(status) else Counter()


def warn_of_failures(failures: Counter[int], points: int) -> None:
    if failures:
        kinds = [f"{count:,} {Status(code).name.lower()}" for code, count in failures.most_common()]
        warnings.warn(
            f"{failures.total():,} of {points:,} points failed: {listed(kinds)}. "
            'The variable "status" says which.',
            SweepWarning,
            stacklevel=3,
        )
