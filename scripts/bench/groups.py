"""How time, memory and compiling grow with the number of groups.

    python scripts/bench/groups.py [CASE]... [--points N]

Each case runs in a new process. `work` is the multiplications in one evaluation of the rates.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import own_models

import jaxepi as jx
from jaxepi.analyses import Equilibrium, Trajectory


class Case(NamedTuple):
    model: Callable[[], Any]
    analysis: Any
    work: int
    keep: str | None = None


PATH = Trajectory([200], rtol=1e-8)
CASES = {
    "16": Case(lambda: own_models.seir_by_age(16), PATH, 16 * (16 + 4)),
    "160": Case(lambda: own_models.seir_by_age(160), PATH, 160 * (160 + 4)),
    "18x20": Case(lambda: own_models.seir_by_age_and_place(18, 20), PATH, 360 * (18 + 20 + 4)),
    "r0": Case(lambda: own_models.seirs_by_age(18, 0.01), Equilibrium(), 18 * 23, "r0"),
    "endemic": Case(lambda: own_models.seirs_by_age(18, 0.01), Equilibrium(), 18 * 23),
    "final_size": Case(lambda: own_models.seirs_by_age(18, 0), Equilibrium(), 18 * 23),
}


def measure(name: str, points: int) -> None:
    case = CASES[name]
    grid = {"beta": np.linspace(0.2, 1, max(points // 8, 1)), "g": np.linspace(0.1, 0.3, 8)}
    model, seconds = case.model(), []
    for _ in range(2):
        start = time.perf_counter()
        ds = jx.sweep(model, case.analysis, grid=grid, keep=case.keep, progress=False)
        seconds.append(time.perf_counter() - start)
    assert not ds["status"].any()
    each = seconds[1] / ds["status"].size
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(
        f"{name:11} {case.work:7} {1e3 * each:9.3f} {1e9 * each / case.work:9.0f} "
        f"{seconds[0] - seconds[1]:10.1f} {peak:7.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time models with more and more groups.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--points", type=int, default=1024)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {name}")
    if arguments.here:
        return measure(*arguments.cases, arguments.points)
    print("case           work  ms/point   ns/work  compile s  peak MB", flush=True)
    for name in arguments.cases or CASES:
        with tempfile.TemporaryDirectory() as empty:
            command = [sys.executable, __file__, name, "--here", f"--points={arguments.points}"]
            subprocess.run(
                command, check=True, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": empty}
            )


if __name__ == "__main__":
    main()
