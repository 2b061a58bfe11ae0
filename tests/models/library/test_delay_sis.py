"""Histories, perturbations and imported cases, against the sum of cohorts in plain Python."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

import jaxepi as jx
from jaxepi.analyses import Attractor, Distribution, Ensemble, Equilibrium, Trajectory
from jaxepi.models import DelaySIS

pytestmark = pytest.mark.usefixtures("unoptimised")
PATH = Trajectory(times=range(30))


def by_hand(cohorts, sigma, extra=lambda y, t: 0, gamma=0.5, steps=30):
    cohorts, path = list(cohorts), []
    for t in range(steps):
        y = sum(cohorts[-sigma:])
        path.append(y)
        cohorts.append((1 - y) * -math.expm1(-gamma * y) + extra(y, t))
    return path


@pytest.mark.usefixtures("lowered_for_cuda")
def test_a_history_recovers_oldest_first_whether_it_is_shorter_or_longer_than_sigma():
    history = [0.2, 0, 0.05, 0.1, 0.01, 0, 0.03, 0.1, 0.02, 0.04]
    model, sigmas = DelaySIS(history=history), [1, 3, 8, 10, 14]
    ds = jx.sweep(model, PATH, grid={"sigma": sigmas})
    np.testing.assert_allclose(ds["y"], [by_hand(history, x) for x in sigmas], rtol=1e-13)
    # An attractor steps the cohorts themselves, and not their running sums.
    early = Attractor(transient=2, steps=8, samples=4, max_period=2, lyapunov=False)
    samples = jx.sweep(model, early, params={"sigma": 3})["y"].values
    assert np.abs(np.subtract.outer(samples, by_hand(history, 3))).min(axis=1).max() < 1e-14


@pytest.mark.parametrize(
    "perturbation",
    ["k * x * (1 + cos(t / 2))", lambda s, p, t: p.k * s.x * (1 + jnp.cos(t / 2))],
    ids=["formula", "function"],
)
def test_a_perturbation_reads_the_state_the_time_and_its_own_parameters(perturbation):
    model = DelaySIS(perturbation=perturbation, history=[0.1, 0], params={"k": 0.0})
    ds = jx.sweep(model, PATH, params={"k": 0.02})
    expected = by_hand([0.1, 0], 5, lambda y, t: 0.02 * (1 - y) * (1 + math.cos(t / 2)))
    np.testing.assert_allclose(ds["y"], expected, rtol=1e-13)
    with pytest.raises(jx.InputError, match="changes with t"):
        jx.sweep(model, Equilibrium())


def test_a_lasting_perturbation_moves_the_level_and_the_threshold():
    ds = jx.sweep(DelaySIS(perturbation="-0.1 * x * y"), Equilibrium(), grid={"gamma": [0.25, 0.5]})
    level = brentq(lambda y: 5 * (1 - y) * (-math.expm1(-0.5 * y) - 0.1 * y) - y, 0.01, 1)
    np.testing.assert_allclose(ds["y_star"], [0, level], atol=1e-10)
    np.testing.assert_allclose(ds["r0"], [0.75, 2])


def test_imported_cases_keep_a_disease_below_its_threshold_alive():
    ds = jx.sweep(DelaySIS(), Equilibrium(), params={"gamma": 0.1}, grid={"importation": [0, 0.01]})
    level = brentq(lambda y: 5 * (1 - y) * (1 - 0.99 * math.exp(-0.1 * y)) - y, 0, 1)
    np.testing.assert_allclose(ds["y_star"], [0, level], atol=1e-10)
    assert ds["case"][0] == 1 and ds["case"][1] != 1


def test_the_chain_with_imported_cases_has_its_binomial_transitions():
    params = {"N": 6, "i0": 0, "sigma": 1, "gamma": 1.5, "importation": 0.1}
    counts = np.arange(7)
    rows = [binom.pmf(counts, 6 - i, 1 - 0.9 * math.exp(-1.5 * i / 6)) for i in counts]
    pmf = np.linalg.matrix_power(rows, 4)[0]
    exact = jx.sweep(DelaySIS(), Distribution(times=[4]), params=params)
    np.testing.assert_allclose(exact["y_pmf"][0], pmf, atol=1e-14)
    runs = jx.sweep(DelaySIS(), Ensemble(replicates=4000, times=[4]), params=params)
    assert abs(runs["y_mean"] - pmf @ counts) < 4 * runs["y_se"]


def test_no_importation_is_the_same_sweep_whether_or_not_it_is_said(tmp_path):
    out, grid = tmp_path / "levels.zarr", {"gamma": [0.5, 1]}
    jx.sweep(DelaySIS(), Equilibrium(), grid=grid, out=out)
    assert "y_turning" in jx.sweep(
        DelaySIS(), Equilibrium(), grid=grid, params={"importation": 0}, out=out
    )
    with pytest.raises(jx.InputError, match="importation"):
        jx.sweep(DelaySIS(), Equilibrium(), grid=grid, params={"importation": 0.1}, out=out)


@pytest.mark.parametrize(
    ("options", "analysis", "params", "message"),
    [
        ({"history": [0.6, 0.6]}, PATH, {}, "sum to 1.2"),
        ({"history": [-0.1]}, PATH, {}, "oldest first"),
        ({"history": []}, PATH, {}, "oldest first"),
        ({"history": [0.1]}, PATH, {"y0": 0.2}, '"y0"'),
        ({"history": [0.1]}, Ensemble(), {}, "suits only the map"),
        ({"perturbation": "0.1 * x"}, Ensemble(), {}, "importation"),
        ({"perturbation": "k * x"}, PATH, {}, 'perturbation has "k"'),
        ({"perturbation": lambda t: 0}, PATH, {}, r"\(s, p, t\)"),
        ({"params": {"gamma": 0.3}}, PATH, {}, "jx.sweep"),
        ({}, PATH, {"importation": 2}, r"must lie in \[0, 1\]"),
    ],
)
def test_bad_input_is_named(options, analysis, params, message):
    with pytest.raises(jx.InputError, match=message):
        jx.sweep(DelaySIS(**options), analysis, params=params)
