"""Exact simulation, event by event, against exact moments."""

import functools
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxepi as jx
from jaxepi import Status
from jaxepi.analyses import Ensemble

RUNS, TIMES = 10_000, np.arange(1, 51)

# The Discrete Stochastic Models Test Suite of Evans, Gillespie and Wilkinson.
LINEAR = jx.JumpProcess(
    state={"X": 0},
    params={"birth": 0, "death": 0, "single": 0, "batch": 0},
    events=[
        jx.Event({"X": 1}, lambda s, p, t: p.single + p.birth * s.X),
        jx.Event({"X": 5}, lambda s, p, t: p.batch),
        jx.Event({"X": -1}, lambda s, p, t: p.death * s.X),
    ],
)
LINEAR_CASES = {
    "001": {"X0": 100, "birth": 0.1, "death": 0.11},
    "002": {"single": 1, "death": 0.1},
    "004": {"batch": 1, "death": 0.2},
}
DIMERS = jx.JumpProcess(
    state={"P": 100, "P2": 0},
    events=[
        jx.Event({"P": -2, "P2": 1}, lambda s, p, t: 0.001 * s.P * (s.P - 1) / 2),
        jx.Event({"P": 2, "P2": -1}, lambda s, p, t: 0.01 * s.P2),
    ],
)


@functools.cache
def simulated(case):
    model = DIMERS if case == "003" else LINEAR
    return jx.sweep(model, Ensemble(RUNS, TIMES), params=LINEAR_CASES.get(case))


def exact_moments(case):
    """Each class's mean and variance."""
    left = np.exp(-{"001": 0.01, "002": 0.1}.get(case, 0.2) * TIMES)
    if case == "001":
        return {"X": (100 * left, 2100 * left * (1 - left))}
    if case == "002":
        return {"X": (10 * (1 - left), 10 * (1 - left))}
    if case == "004":
        return {"X": (25 * (1 - left), 25 * (1 - left) + 50 * (1 - left**2))}
    pairs = np.arange(51)
    singles = 100 - 2 * pairs
    rates = np.diag((0.0005 * singles * (singles - 1))[:-1], 1) + np.diag(0.01 * pairs[1:], -1)
    step = expm(rates - np.diag(rates.sum(axis=1)))
    laws = np.array([np.linalg.matrix_power(step, t)[0] for t in TIMES])
    mean, variance = laws @ pairs, laws @ pairs**2 - (laws @ pairs) ** 2
    return {"P": (100 - 2 * mean, 4 * variance), "P2": (mean, variance)}


def assert_passes(ds, name, mean, variance):
    z = np.sqrt(RUNS / variance) * (ds[f"{name}_mean"].values - mean)
    y = np.sqrt(RUNS / 2) * (ds[f"{name}_var"].values / variance - 1)
    assert np.sum(~(abs(z) < 3)) <= 2 and np.sum(~(abs(y) < 5)) <= 2


@pytest.mark.parametrize("case", ["001", "002", "003", "004"])
def test_suite_against_exact_moments(case):
    for name, moments in exact_moments(case).items():
        assert_passes(simulated(case), name, *moments)


@pytest.mark.skipif("JAXEPI_DATA" not in os.environ, reason="JAXEPI_DATA is not set")
@pytest.mark.parametrize("case", ["001", "002", "003", "004"])
def test_suite_against_its_files(case):
    folder = Path(os.environ["JAXEPI_DATA"]) / "dsmts"
    mean, sd = (pd.read_csv(folder / f"dsmts-{case}-01-{kind}.csv")[1:] for kind in ("mean", "sd"))
    for name in exact_moments(case):
        assert_passes(simulated(case), name, mean[name].to_numpy(), sd[name].to_numpy() ** 2)


PULSE = jx.JumpProcess(
    state={"y": 20},
    params={"start": 1, "length": 1, "mu": 1, "least": -9, "drain": 0, "birth": 0},
    infected="y",
    breaks=["start + length", "start"],
    events=[
        jx.Event({"y": -1}, lambda s, p, t: p.mu * s.y * (t > p.start) * (t < p.start + p.length)),
        jx.Event({"y": -2}, lambda s, p, t: p.drain + 0 * jnp.sqrt(s.y - p.least)),
        jx.Event({"y": 1}, lambda s, p, t: p.birth * s.y),
    ],
)
WINDOWS = [(1, 1, 1), (0, 0.5, 1), (-1, 2.5, 2), (1.5, 0.001, 900), (2, 9, 1)]
STILL = [{"start": 5}, {"length": 0}, {"mu": 0}, {"y0": 0}]
FAULTS = [
    ({"mu": -1}, Status.INVALID_RATE),
    ({"least": 15}, Status.INVALID_RATE),
    ({"mu": 1e308}, Status.INVALID_RATE),
    ({"drain": 30, "y0": 21, "mu": 0}, Status.NEGATIVE_COUNT),
    ({"birth": 2}, Status.TOO_MANY_EVENTS),
]


@pytest.fixture(scope="module")
def pulses():
    rows = [dict(zip(["start", "length", "mu"], window, strict=True)) for window in WINDOWS]
    rows += STILL + [changed for changed, _ in FAULTS]
    points = {k: [row.get(k, v.default) for row in rows] for k, v in PULSE.parameters.items()}
    with pytest.warns(jx.SweepWarning, match=f"{len(FAULTS)} of {len(rows)} points"):
        return jx.sweep(PULSE, Ensemble(4000, [1, 2, 3], peak=True, max_events=500), points=points)


def test_deaths_come_only_between_the_breaks(pulses):
    ds = pulses.isel(point=slice(len(WINDOWS)))
    exposure = (np.minimum(ds.start + ds.length, ds.time) - ds.start.clip(0)).clip(0)
    alive = np.exp(-ds.mu * exposure)
    assert np.all(abs(ds.y_mean - 20 * alive) <= 4 * np.sqrt(20 * alive * (1 - alive) / 4000))
    assert np.all(abs(ds.extinct - (1 - alive) ** 20) <= 4 * 0.5 / np.sqrt(4000))
    assert np.all(ds.peak_height_mean == 20) and np.all(ds.peak_time_mean == 0)


def test_a_state_with_no_event_stays(pulses):
    ds = pulses.isel(point=slice(len(WINDOWS), -len(FAULTS)))
    assert np.all(ds.y_mean == ds.y0) and np.all(ds.y_var == 0) and not ds.status.any()


def test_each_failure_has_its_status(pulses):
    ds = pulses.isel(point=slice(-len(FAULTS), None))
    assert ds.status.values.tolist() == [status for _, status in FAULTS]
    assert ds.y_mean.isnull().all() and ds.peak_height_mean.isnull().all()
