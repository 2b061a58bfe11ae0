"""Check and time the GPU rows: our CUDA target against XLA, the CPU, Diffrax and hand-written code.

    python scripts/bench/gpu.py [ROW]...

Each side is a process of its own. It runs once to compile, and its best of three more counts.
Every time includes the copies to the card and back.
"""

import argparse
import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import own_models
from races import flat

import jaxepi as jx
from jaxepi.analyses import Ensemble, Trajectory

Work = Callable[[], np.ndarray]
OUTBREAKS = {"beta": np.linspace(0.2, 1, 1024), "g": np.linspace(0.1, 0.3, 1024)}
CONTACTS = {"m1": np.linspace(0.01, 6, 2048), "g": np.linspace(0.001, 1, 2048)}
CHAINS, RUNS = np.linspace(0.15, 0.5, 64), 2**15
END, RTOL, MAP_STEPS, CHAIN_STEPS = 200.0, 1e-8, 1000, 100
ROWS = {"seir": "2²⁰ points", "contact": "2²² points", "chain": "2²¹ runs"}
SETTINGS = {"xla": {"JAXEPI_COMPILER": "xla"}, "cpu": {"JAX_PLATFORMS": "cpu"}}
SIDES = ("cuda", "xla", "cpu", "diffrax", "by hand")


def by_jaxepi(row: str, compiler: str) -> Work:
    model, analysis, grid, names = {
        "seir": (own_models.SEIR, Trajectory([END], rtol=RTOL), OUTBREAKS, "SEI"),
        "contact": (jx.models.ContactSIS(), Trajectory([MAP_STEPS]), CONTACTS, "y"),
        "chain": (
            own_models.SIR_CHAIN,
            Ensemble(RUNS, [CHAIN_STEPS]),
            {"beta": CHAINS},
            ["z_mean", "z_var"],
        ),
    }[row]

    def run() -> Any:
        ds = jx.sweep(model, analysis, grid=grid, progress=False)
        if ds.attrs["compiler"] != compiler:
            print(f"{row}: computed by {ds.attrs['compiler']}, not {compiler}", file=sys.stderr)
        return [ds[name].values.ravel() for name in names]

    return run


def by_diffrax() -> Work:
    import diffrax

    def rates(t: Any, y: Any, p: Any) -> Any:
        new = p[0] * y[0] * y[2]
        return jnp.stack([-new, new - 0.25 * y[1], 0.25 * y[1] - p[1] * y[2]])

    def one(p: Any) -> Any:
        control, start = (
            diffrax.PIDController(rtol=RTOL, atol=1e-30),
            jnp.array([0.9998, 1e-4, 1e-4]),
        )
        term, method = diffrax.ODETerm(rates), diffrax.Dopri8()
        return diffrax.diffeqsolve(
            term, method, 0.0, END, 1e-5 * END, start, p, stepsize_controller=control
        ).ys[0]

    jax.config.update("jax_enable_x64", True)
    solve, params = jax.jit(jax.vmap(one)), np.stack(flat(OUTBREAKS), axis=1)
    return lambda: np.asarray(solve(params)).T


def by_hand(row: str) -> Work:
    import cuda_baselines

    if row == "seir":
        return lambda: cuda_baselines.seir(*OUTBREAKS.values(), END, RTOL).T
    if row == "contact":
        return lambda: cuda_baselines.contact(*CONTACTS.values(), MAP_STEPS)[None]
    run = cuda_baselines.chain(CHAINS, RUNS, CHAIN_STEPS)
    return lambda: run().T


def measured(side: str, row: str) -> tuple[float, np.ndarray] | None:
    if side == "diffrax" and row != "seir":
        return None
    make = {"diffrax": lambda row: by_diffrax(), "by hand": by_hand}
    work = make.get(side, functools.partial(by_jaxepi, compiler=side))(row)
    found, times = np.array(work()), []
    for _ in range(3):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times), found


def in_a_process(side: str, rows: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        command = [sys.executable, __file__, *rows, "--side", side, "--into", str(answer)]
        if subprocess.run(command, env=os.environ | SETTINGS.get(side, {})).returncode:
            sys.exit(f"The side {side} failed. The benchmarks need the extras bench and cuda.")
        return pickle.loads(answer.read_bytes())


def check(row: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    if row == "chain":
        error = np.sqrt((ours[1] + theirs[1]) / RUNS)
        assert np.all(abs(ours[0] - theirs[0]) <= 5 * error)
    else:
        np.testing.assert_allclose(theirs, ours, rtol=1e-6 * (row == "seir"), atol=1e-11)


def main() -> None:
    parser = argparse.ArgumentParser(description="Check and time the GPU rows.")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    rows = arguments.rows or list(ROWS)
    if unknown := set(rows) - set(ROWS):
        parser.error(f"there is no row {unknown.pop()}")
    if arguments.side:
        arguments.into.write_bytes(pickle.dumps({x: measured(arguments.side, x) for x in rows}))
        return
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if jax.default_backend() != "gpu":
        sys.exit('JAX finds no GPU. "jaxepi doctor" says why.')
    found = {side: in_a_process(side, rows) for side in SIDES}
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}")
    print(f"{'':20}{'cuda':>10}" + "".join(f"{'against ' + side:>22}" for side in SIDES[1:]))
    for row in rows:
        seconds, ours = found["cuda"][row]
        cells = []
        for theirs in (found[side][row] for side in SIDES[1:]):
            if theirs:
                check(row, ours, theirs[1])
            cells.append(f"{theirs[0] / seconds:.2f}× ({1e3 * theirs[0]:.0f} ms)" if theirs else "")
        print(f"{row:8}{ROWS[row]:12}{1e3 * seconds:7.1f} ms" + "".join(f"{x:>22}" for x in cells))


if __name__ == "__main__":
    main()
