"""Time a small run from a cold start against the bare imports, and a sweep over many delays."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SPEC = """
[model]
name = "contact_sis"
[grid]
m1 = { start = 0.01, stop = 6, num = 128 }
g = { start = 0.001, stop = 1, num = 128 }
[analysis]
name = "equilibrium"
"""
DELAYS = """
import jaxepi as jx
jx.sweep(jx.models.DelaySIS(), jx.analyses.Trajectory([2000]), grid={"sigma": range(1, 1001)})
"""


def seconds(*arguments: str, cache: str | None = None) -> float:
    """One new Python process, in an empty folder and, unless given one, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "small.toml").write_text(SPEC)
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache or f"{folder}/cache"}
        start = time.perf_counter()
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def main() -> None:
    run = "-m", "jaxepi", "run", "small.toml"
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            "imports": lambda: seconds("-c", "import jax, xarray, zarr, matplotlib.pyplot"),
            "run, nothing cached": lambda: seconds(*run),
            "run, compiled before": lambda: seconds(*run, cache=cache),
            "--help": lambda: seconds("-m", "jaxepi", "--help"),
            "sigma = 1..1000": lambda: seconds("-c", DELAYS),
        }
        best = {name: min(row() for _ in range(4)) for name, row in rows.items()}
    for name, taken in best.items():
        print(f"{name:22} {taken:5.2f} s  {taken / best['imports']:4.2f}× the imports")


if __name__ == "__main__":
    main()
