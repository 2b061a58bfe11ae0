"""Show that memory is flat, that time is linear, and that writing overlaps computing.

    python scripts/bench/scale.py [--small] [--folder DIR]

The full run takes 10^7 and 10^8 points through the real command, and needs 5 GB of disk.
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

SPEC = "poisson_phase"
MEMORY_TARGET = 1.5e9


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def jaxepi(*words: object) -> Cost:
    started = time.perf_counter()
    command = [sys.executable, "-m", "jaxepi", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(command)}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - started, usage.ru_maxrss * unit)


def run(points: int, store: Path) -> Cost:
    """The whole command, with its summary and picture."""
    side = round(math.sqrt(points))
    sizes = [f"--set=grid.{axis}.num={side}" for axis in ("m1", "g")]
    shutil.rmtree(store, ignore_errors=True)
    return jaxepi("run", SPEC, "-o", store, *sizes)


def report(command: str, sizes: list[int], costs: list[Cost], start_up: float) -> None:
    for points, (seconds, peak) in zip(sizes, costs, strict=True):
        print(f"{command:7} {points:>12,} points {seconds:8.1f} s {peak / 1e9:6.2f} GB")
    few, many = costs
    net = "start-up hides the work"
    if few.seconds > 1.1 * start_up:
        net = f"{(many.seconds - start_up) / (few.seconds - start_up):.1f}× without start-up"
    print(
        f"{command:7} {sizes[1] // sizes[0]}× the points: {many.seconds / few.seconds:.1f}× the "
        f"time ({net}), {many.peak_bytes / few.peak_bytes:.2f}× the "
        f"memory, {many.peak_bytes / MEMORY_TARGET:.2f} of the 1.5 GB allowed\n",
        flush=True,
    )


def commands(largest: int, folder: Path) -> None:
    """A CSV file is many times its store, so `export` gets a tenth of the points."""
    tiny, sizes = 64, [largest // 100, largest // 10, largest]
    stores = {points: folder / f"{points}.zarr" for points in (tiny, *sizes)}
    for points, store in stores.items():
        run(points, store)  # Fills the cache of compiled kernels.
    measures = {
        "run": (lambda points: run(points, stores[points]), sizes[1:]),
        "show": (lambda points: jaxepi("show", stores[points]), sizes[1:]),
        "plot": (lambda points: jaxepi("plot", stores[points]), sizes[1:]),
        "export": (lambda n: jaxepi("export", stores[n], "-o", folder / "table.csv"), sizes[:2]),
    }
    for command, (measure, two) in measures.items():
        report(command, two, [measure(points) for points in two], measure(tiny).seconds)


def overlap(points: int, folder: Path) -> None:
    """Time a sweep with nothing written, with nothing computed, and whole."""
    import numpy as np

    import jaxepi as jx
    from jaxepi.engine.execution.batches import Computer
    from jaxepi.engine.output.store.writer import Writer

    side = 1024
    grid = {"m1": np.linspace(0.01, 6, points // side), "g": np.linspace(0.001, 1, side)}
    compute, write = Computer.chunk, Writer.write
    examples: dict[Any, Any] = {}
    spans: dict[Any, list[tuple[float, float]]] = {compute: [], write: []}

    def seconds(chunk: Any, writing: Any) -> float:
        store = folder / "overlap.zarr"
        shutil.rmtree(store, ignore_errors=True)
        with (
            mock.patch.object(Computer, "chunk", chunk),
            mock.patch.object(Writer, "write", writing),
        ):
            started = time.perf_counter()
            model, analysis = jx.models.ContactSIS(), jx.analyses.Equilibrium()
            jx.sweep(model, analysis, grid=grid, out=store, progress=False)
            return time.perf_counter() - started

    def remembered(self: Computer, region: Any, *others: Any) -> Any:
        shape = tuple(part.stop - part.start for part in region)
        if shape not in examples:
            examples[shape] = compute(self, region, *others)
        return examples[shape]

    def timed(step: Any) -> Any:
        def noted(*arguments: Any) -> Any:
            started, result = time.perf_counter(), step(*arguments)
            spans[step].append((started, time.perf_counter()))
            return result

        return noted

    def skipped(*arguments: Any) -> None:
        pass

    seconds(remembered, skipped)
    computing, writing = seconds(compute, skipped), seconds(remembered, write)
    both = seconds(timed(compute), timed(write))
    moments = np.linspace(np.min(spans[compute]), np.max(spans[write]), 10_000)[:, None]
    busy = {
        step: np.any((starts < moments) & (moments < ends), axis=1)
        for step, (starts, ends) in ((step, np.transpose(found)) for step, found in spans.items())
    }
    print(
        f"overlap {points:,} points: computing alone {computing:.2f} s, writing alone "
        f"{writing:.2f} s, together {both:.2f} s: {both / (computing + writing):.2f} of their sum\n"
        f"overlap a chunk was being computed during {busy[compute][busy[write]].mean():.0%} of "
        "the time spent writing"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="10^5 points, to see that it runs")
    parser.add_argument("--folder", help="where to write (default: the temporary folder)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        commands(10**5 if arguments.small else 10**8, Path(folder))
        overlap(2**20 if arguments.small else 2**25, Path(folder))


if __name__ == "__main__":
    main()
