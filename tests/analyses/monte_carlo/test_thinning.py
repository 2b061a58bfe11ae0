"""Exact simulation with actions and with rates that depend on time."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import jaxepi as jx
from jaxepi import Status
from jaxepi.analyses import Distribution, Ensemble

RUNS, TIMES = 10_000, np.arange(1, 51)
pytestmark = pytest.mark.usefixtures("unoptimised")


def assert_moments(ds, name, mean, variance):
    """The criteria of Evans, Gillespie and Wilkinson's Discrete Stochastic Models Test Suite."""
    certain = variance < 1e-9
    np.testing.assert_allclose(ds[f"{name}_mean"].values[certain], mean[certain], atol=1e-9)
    variance = np.where(certain, np.inf, variance)
    z = np.sqrt(RUNS / variance) * (ds[f"{name}_mean"].values - mean)
    y = np.sqrt(RUNS / 2) * (ds[f"{name}_var"].values / variance - 1)[~certain]
    assert np.sum(~(abs(z) < 3)) <= 3 and np.sum(~(abs(y) < 5)) <= 2


@functools.cache
def immigration_and_death():
    model = jx.JumpProcess(
        state={"X": 0},
        params={"day": 25, "level": 50},
        events=[
            jx.Event({"X": 1}, lambda s, p, t: 1.0),
            jx.Event({"X": -1}, lambda s, p, t: 0.1 * s.X),
        ],
        actions=[jx.At("day", lambda s, p, t: {"X": p.level})],
    )
    return jx.sweep(model, Ensemble(RUNS, TIMES), points={"day": [25, 22.5], "level": [50, 20]})


def test_immigration_and_death_with_a_reset():
    ds = immigration_and_death()
    for point, (day, level) in enumerate([(25, 50), (22.5, 20)]):
        left = np.exp(-0.1 * np.where(day > TIMES, TIMES, TIMES - day))
        survivors = np.where(day > TIMES, 0, level) * left
        moments = survivors + 10 * (1 - left), (survivors + 10) * (1 - left)
        assert_moments(ds.isel(point=point), "X", *moments)


@functools.cache
def dimers():
    def restore(s, p, t):
        return {"P": 100, "P2": 0}

    model = jx.JumpProcess(
        state={"P": 100, "P2": 0},
        params={"day": 25, "most": 30},
        events=[
            jx.Event({"P": -2, "P2": 1}, lambda s, p, t: 0.001 * s.P * (s.P - 1) / 2),
            jx.Event({"P": 2, "P2": -1}, lambda s, p, t: 0.01 * s.P2),
        ],
        actions=[jx.At("day", restore), jx.When(lambda s, p, t: p.most < s.P2, restore)],
    )
    return jx.sweep(model, Ensemble(RUNS, TIMES), points={"day": [25, 99], "most": [50, 30]})


def test_dimers_that_are_restored_at_a_time_or_at_a_count():
    ds = dimers()
    for point, (day, most) in enumerate([(25, 50), (99, 30)]):
        pairs = np.arange(most + 1)
        joining = 0.0005 * (100 - 2 * pairs) * (99 - 2 * pairs)
        rates = np.diag(joining[:-1], 1) + np.diag(0.01 * pairs[1:], -1)
        rates[most, 0] += joining[most]
        step = expm(rates - np.diag(rates.sum(axis=1)))
        pmfs = np.array([np.linalg.matrix_power(step, t - day * (t >= day))[0] for t in TIMES])
        mean = pmfs @ pairs
        assert_moments(ds.isel(point=point), "P2", mean, pmfs @ pairs**2 - mean**2)
    np.testing.assert_allclose(ds["P_mean"] + 2 * ds["P2_mean"], 100)


@pytest.mark.skipif("JAXEPI_DATA" not in os.environ, reason="JAXEPI_DATA is not set")
@pytest.mark.parametrize(
    ("case", "simulated", "point"),
    [
        ("002-09", immigration_and_death, 0),
        ("002-10", immigration_and_death, 1),
        ("003-03", dimers, 0),
        ("003-04", dimers, 1),
    ],
)
def test_resets_against_the_suites_files(case, simulated, point):
    folder = Path(os.environ["JAXEPI_DATA"]) / "dsmts"
    mean, sd = (pd.read_csv(folder / f"dsmts-{case}-{kind}.csv")[1:] for kind in ("mean", "sd"))
    for name in mean.columns[1:]:
        moments = mean[name].to_numpy(), sd[name].to_numpy() ** 2
        assert_moments(simulated().isel(point=point), name, *moments)


WEEKLY = np.array([3.0, 0.0, 40.0, 1.0, 9.0])
RATES = {
    "season": lambda t, xp: 10 * (1 + xp.cos(2 * np.pi * t / 3)),
    "campaign": lambda t, xp: xp.where((t - 4.2 > 0) & (t - 4.2 < 1e-4), 3e5, 0.0),
    "bump": lambda t, xp: 400 * xp.exp(-(((t - 7) / 0.02) ** 2)),
    "table": lambda t, xp: xp.asarray(WEEKLY)[xp.asarray(t // 2).astype(int)],
    "line": lambda t, xp: xp.interp(t, 2.5 * np.arange(5), WEEKLY),
    "term": lambda t, xp: xp.where(t % 2.5 < 1, 8.0, 1.0),
}
KINKS = [0, 1, 2, 2.5, 3.5, 4, 4.2, 4.2001, 5, 6, 6.8, 7.2, 7.5, 8, 8.5, 10]


def arrivals(rate):
    return lambda s, p, t: rate(t, jnp)


@pytest.mark.parametrize("names", [list(RATES)[:3], list(RATES)[3:]])
def test_arrivals_are_poisson_with_the_integral_of_their_rate(names):
    events = [jx.Event({name: 1}, arrivals(RATES[name])) for name in names]
    model = jx.JumpProcess(state=dict.fromkeys(names, 0), events=events)
    ds = jx.sweep(model, Ensemble(2000, KINKS[1:], paths=8))
    for name in names:
        parts = [quad(RATES[name], *KINKS[k : k + 2], args=(np,))[0] for k in range(15)]
        mean = np.cumsum(parts)
        assert np.all(abs(ds[f"{name}_mean"] - mean) <= 4 * np.sqrt(mean / 2000) + 1e-9)
        assert ds[f"{name}_var"][-1] == pytest.approx(mean[-1], rel=0.15)
    if "season" in names:
        alone = jx.sweep(model, Ensemble(8, [10], paths=8))
        np.testing.assert_array_equal(alone["season_paths"][:, 0], ds["season_paths"][:, -1])


def test_a_seasonal_rate_at_one_point_of_many():
    arrival = jx.Event({"x": 1}, lambda s, p, t: 10 * (1 + p.swing * jnp.sin(t)))
    model = jx.JumpProcess(state={"x": 0}, params={"swing": 0}, events=[arrival])
    points = {"swing": np.r_[np.zeros(17), 1, np.zeros(30)]}
    with pytest.warns(jx.SweepWarning, match="1 of 48"):
        exact = jx.sweep(model, Distribution([np.pi]), points=points)
    assert exact["status"][17] == Status.INVALID_RATE
    assert exact["x_mean"][0] == pytest.approx(10 * np.pi)
    with pytest.warns(jx.SweepWarning, match="1 of 3"):
        ds = jx.sweep(model, Ensemble(1000, [np.pi, 2 * np.pi]), grid={"swing": [0, 1, 1.05]})
    assert np.all(abs(ds["x_mean"][:2, 0] - 10 * np.pi - np.array([0, 20])) < 4 * ds["x_se"][:2, 0])
    assert ds["status"][2] == Status.INVALID_RATE


@pytest.mark.parametrize("analysis", [Ensemble(4000, [9]), Distribution([9])])
def test_a_comparison_with_time_needs_no_break(analysis):
    death = jx.Event({"y": -1}, lambda s, p, t: s.y * ((t > p.start) & (t < p.start + 0.5)))
    model = jx.JumpProcess(state={"y": 20}, params={"start": 8}, events=[death])
    ds = jx.sweep(model, analysis)
    assert (
        abs(ds["y_mean"].item() - 20 * np.exp(-0.5)) < 4 * ds.get("y_se", np.float64(1e-9)).item()
    )


def test_an_operation_without_bounds_is_refused():
    arrival = jx.Event({"x": 1}, lambda s, p, t: jax.lax.fori_loop(0, 9, lambda _, x: x / 2, t))
    with pytest.raises(jx.InputError, match="no bounds are known"):
        jx.sweep(jx.JumpProcess(state={"x": 0}, events=[arrival]), Ensemble())


def test_a_lockdown_ends_a_fixed_time_after_it_began():
    """The third arrival, at a gamma time, stops all arrivals for two units of time."""
    model = jx.JumpProcess(
        state={"x": 0, "closed": 0, "since": 0, "opened": 0},
        events=[jx.Event({"x": 1}, lambda s, p, t: 5 * (1 - s.closed))],
        actions=[
            jx.When(lambda s, p, t: s.x >= 3, lambda s, p, t: {"closed": 1, "since": t}),
            jx.When(
                lambda s, p, t: (s.closed == 1) & (t > s.since + 2),
                lambda s, p, t: {"closed": 0, "opened": t},
            ),
        ],
    )
    ds = jx.sweep(model, Ensemble(2000, [9], paths=2000)).squeeze()
    np.testing.assert_allclose(ds["opened_paths"] - ds["since_paths"], 2, atol=1e-10)
    assert abs(ds["since_mean"] - 0.6) < 4 * ds["since_se"]
    assert abs(ds["x_mean"] - 35) < 4 * ds["x_se"]


def vaccinate(s, p, t):
    return {
        "S": (1 - p.cover) * s.S,
        "T": (1 - p.cover) * s.T,
        "V": s.V + 0.75 * p.cover * s.S,
        "W": s.W + 0.25 * p.cover * s.S,
        "U": s.U + p.cover * s.T,
        "contact": 0.3,
    }


PULSED = jx.JumpProcess(
    state={"S": 7, "T": 5, "V": 0, "U": 0, "W": 0, "contact": 1},
    params={"cover": 0.3, "gap": 0.1, "flip": 0},
    events=[jx.Event({"S": -1, "T": 1}, lambda s, p, t: 0.0)],
    observables={"first": lambda s, p, t: s.S + s.V + s.W, "second": lambda s, p, t: s.T + s.U},
    actions=[
        jx.At(0, vaccinate, every="gap"),
        jx.When(lambda s, p, t: (s.contact < 1) & (p.flip > 0), lambda s, p, t: {"contact": 1}),
        jx.When(lambda s, p, t: (s.contact > 0.5) & (p.flip > 0), lambda s, p, t: {"contact": 0}),
    ],
)


@pytest.mark.parametrize("model", [PULSED, PULSED.stepped(0.1)])
def test_fractions_of_people_are_rounded_without_bias_or_loss(model):
    points = {"cover": [0.3, 0.3, 0.3, 1.5], "gap": [0.1, 0, 0.1, 0.1], "flip": [0, 0, 1, 0]}
    with pytest.warns(jx.SweepWarning, match="3 of 4"):
        ds = jx.sweep(model, Ensemble(8, [0, 0.3]), points=points)
    failures = [Status.ENDLESS_ACTION, Status.ENDLESS_ACTION, Status.NEGATIVE_COUNT]
    assert ds["status"].values.tolist() == [0, *failures]
    ds, left = jx.sweep(model, Ensemble(4000, [0, 0.3], paths=4000)), 0.7 ** np.array([1, 4])
    for name, mean in {"S": 7 * left, "W": 1.75 * (1 - left), "U": 5 * (1 - left)}.items():
        assert np.all(abs(ds[f"{name}_mean"] - mean) < 4 * ds[f"{name}_se"])
        assert np.all(ds[f"{name}_paths"] % 1 == 0)
    assert np.all(ds["first_paths"] == 7) and np.all(ds["second_paths"] == 5)
    assert np.all(ds["contact_paths"] == 0.3)


def test_an_action_thins_every_cohort_of_a_chain_alike():
    chain = jx.ChainBinomial(
        state={"I": 5, "R": 0},
        params={"stay": 4},
        flows=[jx.Flow("I", "R", after="stay")],
        actions=[
            jx.At(1, lambda s, p, t: {"I": s.I + 2}),
            jx.At(2, lambda s, p, t: {"I": 0.3 * s.I}),
        ],
    )
    ds = jx.sweep(chain, Ensemble(4000, range(6)))
    assert np.all(abs(ds["I_mean"] - np.array([5, 7, 2.1, 2.1, 0.6, 0])) <= 4 * ds["I_se"])
