"""Sweeps that keep every thread busy come to an end, and the threads do not mix up their points.

A deadlock cannot be broken from inside, so this file also runs as a child process. The child reads
the name of a sweep, runs it under a watchdog and answers in one line. One child serves all tests,
and is replaced only if it dies.

A new kind of model is a row of KINDS, and a new analysis is a row of OPTIONS.
"""

import faulthandler
import functools
import json
import subprocess
import sys
import traceback
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as jx
from jaxepi.engine.execution.devices import usable_cores
from jaxepi.models.base import Model

PATIENCE = 240
"""Seconds, for a sweep that takes a few."""
CHUNKS = 2 * max(usable_cores(), 2)


class Kind(NamedTuple):
    model: Model
    analyses: str
    axis: str = "g"
    params: dict | None = None


def infections(s, p):
    return s.S * -jnp.expm1(-p.beta * s.I)


def sirs_step(s, p, t):
    new, waned = infections(s, p), 0.1 * (1 - s.S - s.I)
    return {"S": s.S - new + waned, "I": (1 - p.g) * s.I + new}


RATES = {"beta": 0.8, "g": 0.3}
MAP = jx.Map(sirs_step, state={"S": 0.99, "I": 0.01}, params=RATES, infected="I")
DELAY_MAP = jx.DelayMap(
    lambda s, lagged, p, t: {"I": (1 - p.g) * s.I + p.beta * lagged.I * (1 - s.I)},
    state={"I": 0.01},
    params=RATES | {"tau": 2},
    delay="tau",
    bounds={"I": (0, 1)},
    infected="I",
)
CHAIN = jx.ChainBinomial(
    state={"S": 8, "I": 2},
    params=RATES,
    infected="I",
    flows=[
        jx.Flow("S", "I", lambda s, p, t: -jnp.expm1(-p.beta * s.I / 10)),
        jx.Flow("I", "S", lambda s, p, t: p.g),
    ],
)
JUMPS = jx.JumpProcess(
    state={"S": 8, "I": 2},
    params=RATES,
    infected="I",
    events=[
        jx.Event({"S": -1, "I": 1}, lambda s, p, t: p.beta * s.S * s.I / 10),
        jx.Event({"S": 1, "I": -1}, lambda s, p, t: p.g * s.I),
    ],
)
ODE = jx.ODE(
    lambda s, p, t: {"I": p.beta * s.I * (1 - s.I) - p.g * s.I},
    state={"I": 0.01},
    params=RATES,
    infected="I",
)
DELAY_ODE = jx.DelayODE(
    lambda s, lagged, p, t: {"I": p.beta * lagged.I * (1 - s.I) - p.g * s.I},
    state={"I": 0.01},
    params=RATES | {"tau": 1.5},
    delay="tau",
    infected="I",
)

DETERMINISTIC = "trajectory outcomes equilibrium boundary fixed_points attractor"
CHANCE = "ensemble distribution quasi_stationary"
KINDS = {
    "map": Kind(MAP, f"{DETERMINISTIC} optimum branches curves"),
    "delay_map": Kind(DELAY_MAP, DETERMINISTIC),
    "ode": Kind(ODE, DETERMINISTIC),
    "delay_ode": Kind(DELAY_ODE, DETERMINISTIC),
    "chain": Kind(CHAIN, f"{DETERMINISTIC} {CHANCE}"),
    "jumps": Kind(JUMPS, f"{DETERMINISTIC} {CHANCE}"),
    # These have analyses, or ways through an analysis, of their own.
    "sis_map": Kind(jx.models.ContactSIS(), "equilibrium boundary endemic_bounds"),
    "branching": Kind(jx.models.VerticalSIS("bernoulli"), "extinction_bounds", "b", {"m": 0.5}),
    "reed_frost": Kind(jx.models.ReedFrost(), "final_size", "p", {"n": 4}),
    "general_sir": Kind(jx.models.GeneralSIR(), "final_size", "beta", {"n": 4}),
}
OPTIONS = {
    "trajectory": {"times": [0, 20]},
    "outcomes": {"of": {"peak": "max(I)", "burden": "integral(I)"}, "until": 20},
    "equilibrium": {},
    "boundary": {"bracket": [0.01, 1]},
    "optimum": {"of": "max(I)", "over": {"beta": [0.1, 1]}, "until": 5, "starts": 1},
    "branches": {"vary": "beta", "bracket": [0.01, 1]},
    "curves": {"vary": {"beta": [0.01, 1], "I0": [1, 9]}},
    "fixed_points": {"max_roots": 2},
    "attractor": {"transient": 50, "steps": 64, "max_period": 4},
    "ensemble": {"replicates": 8, "times": [0, 3], "common_random_numbers": True},
    "distribution": {"times": [0, 3]},
    "quasi_stationary": {},
    "endemic_bounds": {},
    "extinction_bounds": {},
    "final_size": {},
}
ANALYSES = {cls.name: cls for cls in (getattr(jx.analyses, name) for name in jx.analyses.__all__)}
ON_THE_HOST = {"distribution", "quasi_stationary"}
"""These take one point at a time, so a few points fill a thread."""


def repeated_points(kind, name):
    """Seven values recur, so each falls in every chunk, and in lanes all over a tile."""
    model, _, axis, params = KINDS[kind]
    options = dict(OPTIONS[name])
    if name == "boundary":
        options["solve_for"] = model.transmission or "beta"
    chunk = 8 if name in ON_THE_HOST else 256
    which = np.arange(CHUNKS * chunk) % 7
    points = {axis: np.linspace(0.15, 0.45, 7)[which]}
    analysis = ANALYSES[name](**options)
    ds = jx.sweep(model, analysis, points=points, params=params, chunk_size=chunk)
    assert not ds.status.any()
    results = [x.transpose("point", ...).values for x in ds.values()]
    for values in results:
        np.testing.assert_allclose(values, values[which], rtol=1e-9, atol=1e-13)
    assert any(np.ptp(np.nan_to_num(values * 1.0), axis=0).any() for values in results)


def a_step_that_solves_linear_systems():
    """LAPACK hands a costly batch to XLA's pool of threads, and waits for it.

    Systems that do not depend on each other are solved from inside that pool, and can fill it.
    """
    n, spreads, steps = 16, (1, 2, 3), 3
    ring = 2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)

    def step(s, p, t):
        systems = (jnp.eye(n) + (k + s.x) * p.d * ring for k in spreads)
        return {"x": sum(jnp.linalg.solve(system, np.eye(n)[0])[0] for system in systems)}

    model = jx.Map(step, state={"x": 1.0}, params={"d": 0.1})
    d = np.linspace(0, 1, 50_000)
    ds = jx.sweep(model, jx.analyses.Trajectory([steps]), grid={"d": d})
    x, modes = 1.0, 2 - 2 * np.cos(2 * np.pi * np.arange(n) / n)
    for _ in range(steps):
        x = sum((1 / (1 + np.outer((k + x) * d, modes))).mean(1) for k in spreads)
    np.testing.assert_allclose(ds.x[:, 0], x, rtol=1e-10)


def the_flip_curve_of_henon():
    b = np.linspace(0, 0.3, 256)
    ds = jx.sweep(jx.models.Henon(), jx.analyses.Boundary("flip", "a", [0, 2]), grid={"b": b})
    np.testing.assert_allclose(ds.a, 3 * (1 - b) ** 2 / 4, rtol=1e-10)


SWEEPS = {
    f"{kind}-{name}": functools.partial(repeated_points, kind, name)
    for kind in KINDS
    for name in KINDS[kind].analyses.split()
} | {run.__name__: run for run in (a_step_that_solves_linear_systems, the_flip_curve_of_henon)}


def serve():
    """The answer is a traceback, which is empty if all is well."""
    for line in sys.stdin:
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        try:
            SWEEPS[line.strip()]()
            fault = ""
        except Exception:
            fault = traceback.format_exc()
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(fault), flush=True)


class Child:
    def __init__(self, log):
        self.log, self.process = log, None

    def fault_in(self, name):
        if self.process is None:
            with self.log.open("w") as log:
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
                self.process = subprocess.Popen([sys.executable, __file__], text=True, **pipes)
        print(name, file=self.process.stdin, flush=True)
        if answer := self.process.stdout.readline():
            return json.loads(answer)
        self.stop()
        return f"The sweep hung or crashed.\n{self.log.read_text()}"

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.communicate()
        self.process = None


@pytest.fixture(scope="module")
def child(tmp_path_factory):
    child = Child(tmp_path_factory.mktemp("child") / "stderr")
    yield child
    child.stop()


@pytest.mark.thorough
@pytest.mark.parametrize("name", SWEEPS)
def test_it_ends_with_the_right_numbers(name, child):
    if fault := child.fault_in(name):
        pytest.fail(fault, pytrace=False)


def test_no_analysis_and_no_kind_is_left_out():
    assert {name for kind in KINDS.values() for name in kind.analyses.split()} == set(ANALYSES)
    exported = (getattr(jx, name) for name in jx.__all__)
    kinds = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, Model)}
    assert kinds - {Model} <= {type(kind.model) for kind in KINDS.values()}


if __name__ == "__main__":
    serve()
