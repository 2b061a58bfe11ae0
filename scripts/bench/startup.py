"""Time small runs and a user's first calls from a cold start, against the bare imports."""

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
FIRST_CALL = """
import time
import numpy as np
import jaxepi as jx

def rates(s, p, t):
    new, mu = p.beta * s.S * s.I / 1e6, 1 / (70 * 365)
    return {{
        "S": mu * (1e6 - s.S) - new + p.w * s.R,
        "E": new - (p.k + mu) * s.E,
        "I": p.k * s.E - (p.g + mu) * s.I,
        "R": p.g * s.I - (p.w + mu) * s.R,
    }}

sweep, analysis = jx.sweep, jx.analyses.{analysis}
start = time.perf_counter()
seirs = jx.ODE(
    rates,
    state={{"S": 1e6 - 10, "E": 0, "I": 10, "R": 0}},
    params={{"beta": 0.5, "k": 0.25, "g": 0.2, "w": 0.01}},
    infected=["E", "I"],
)
ds = sweep(seirs, analysis, grid={{"g": np.linspace(0.1, 1, 64)}})
print(time.perf_counter() - start)
assert not ds["status"].any()
"""


def process(*arguments: str, cache: str | None = None) -> tuple[float, str]:
    """The time and output of a new Python, in an empty folder. The default cache is empty."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "small.toml").write_text(SPEC)
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache or f"{folder}/cache"}
        start = time.perf_counter()
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start, done.stdout.decode()


def seconds(*arguments: str, cache: str | None = None) -> float:
    return process(*arguments, cache=cache)[0]


def first_call(analysis: str) -> float:
    """From the model's definition to the result, without the imports. The target is 2× those."""
    return float(process("-c", FIRST_CALL.format(analysis=analysis))[1])


def main() -> None:
    run = "-m", "jaxepi", "run", "small.toml"
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            "imports": lambda: seconds("-c", "import jax, xarray, zarr, matplotlib.pyplot"),
            "run, nothing cached": lambda: seconds(*run),
            "run, compiled before": lambda: seconds(*run, cache=cache),
            "--help": lambda: seconds("-m", "jaxepi", "--help"),
            "sigma = 1..1000": lambda: seconds("-c", DELAYS),
            "first equilibrium": lambda: first_call("Equilibrium()"),
            "first boundary": lambda: first_call('Boundary("threshold", "beta", [0.01, 10])'),
        }
        best = {name: min(row() for _ in range(4)) for name, row in rows.items()}
    for name, taken in best.items():
        print(f"{name:22} {taken:5.2f} s  {taken / best['imports']:4.2f}× the imports")


if __name__ == "__main__":
    main()
