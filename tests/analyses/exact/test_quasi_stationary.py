"""Quasi-stationary laws, against reference values, closed forms and many-digit arithmetic."""

import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import binom

import jaxepi as jx
from jaxepi.errors import SweepWarning
from jaxepi.numerics.linear import perron
from jaxepi.status import Status

LIMIT = jx.analyses.QuasiStationary()
SIS = jx.JumpProcess(
    state={"x": "N - 1", "y": "1"},
    params={"beta": 2.0, "N": 100},
    infected="y",
    events=[
        jx.Event({"x": -1, "y": 1}, lambda s, p, t: p.beta * s.x * s.y / p.N),
        jx.Event({"x": 1, "y": -1}, lambda s, p, t: s.y),
    ],
)


def test_pairwise_sis_matches_the_reference():
    points = {"N": [20, 100, 100, 100], "p": [0.05, 0.005, 0.01, 0.03], "g": [0.5, 0.4, 0.4, 0.2]}
    ds = jx.sweep(jx.models.PairwiseSIS(), LIMIT, points=points)
    means = [7.28738787793, 14.2971486945, 48.9476189804, 82.0669562867]
    times = [2.32819925502, 2.23989496206, 14.4506898154, 73.0100379708]
    np.testing.assert_allclose(ds["y_mean"], means, rtol=1e-11)
    np.testing.assert_allclose(ds["log10_extinction_time"], times, rtol=1e-11)
    np.testing.assert_allclose(ds["y_pmf"] @ ds["infectives"], means, rtol=1e-11)


def test_open_si_matches_the_reference_to_its_printed_digits():
    points = {"x0": [10, 30, 100, 100, 100], "cbeta": [0.16, 0.16, 0.04, 0.16, 0.64]}
    ds = jx.sweep(jx.models.OpenSI(), LIMIT, points=points)
    means = [2.596387, 5.913246, 1.942660, 19.631065, 24.131869]
    times = [1.7009, 2.4113, 1.3894, 4.4633, 9.0433]
    np.testing.assert_allclose(ds["y_mean"], means, atol=5e-7, rtol=0)
    np.testing.assert_allclose(ds["log10_extinction_time"], times, atol=5e-5, rtol=0)
    assert ds["lost_mass"].max() <= 1e-10


def pairwise_in_many_digits(size, p, g):
    def binomial(n, chance):
        terms = [mpmath.binomial(n, k) * chance**k * (1 - chance) ** (n - k) for k in range(n + 1)]
        return np.array(terms, object)

    with mpmath.workdps(700):
        p, g = mpmath.mpf(p), mpmath.mpf(g)
        rows = [
            np.convolve(binomial(i, 1 - g), binomial(size - i, 1 - (1 - p) ** i))
            for i in range(1, size + 1)
        ]
        matrix = np.array(rows)[:, 1:]
        for _ in range(12):
            matrix = matrix @ matrix
        law = matrix.sum(axis=0) / matrix.sum()
        return law.astype(float), -float(mpmath.log10(law @ np.array(rows)[:, 0]))


@pytest.mark.parametrize(("p", "g"), [(0.3, 1e-70), (0.2, 1e-8), (0.3, 1.0), (1e-9, 1.0)])
def test_extreme_chains_match_many_digit_arithmetic(p, g):
    ds = jx.sweep(jx.models.PairwiseSIS(), LIMIT, params={"N": 7, "p": p, "g": g})
    law, log_time = pairwise_in_many_digits(7, p, g)
    np.testing.assert_allclose(ds["y_pmf"][1:], law, rtol=1e-8, atol=1e-13)
    assert ds["log10_extinction_time"].item() == pytest.approx(log_time, abs=1e-10)


def test_a_chain_whose_tails_underflow_matches_elimination_in_logarithms():
    size, p, g = 200, 0.02, 0.005
    logs = np.empty((size + 1, size + 1))
    for i in range(size + 1):
        stay, new = np.arange(i + 1), np.arange(size - i + 1)
        terms = np.full((i + 1, size + 1), -np.inf)
        both = binom.logpmf(stay, i, 1 - g), binom.logpmf(new, size - i, 1 - (1 - p) ** i)
        terms[stay[:, None], stay[:, None] + new] = np.add.outer(*both)
        logs[i] = logsumexp(terms, axis=0)
    # Take out the states one by one from the bottom, until only extinction and N are left.
    times = np.zeros(size + 1)
    for k in range(1, size):
        logs[k, k] = -np.inf
        entering = logs[k + 1 :, k] - logsumexp(logs[k])
        times[k + 1 :] = np.logaddexp(times[k + 1 :], entering + times[k])
        logs[k + 1 :] = np.logaddexp(logs[k + 1 :], entering[:, None] + logs[k])
        logs[:, k] = -np.inf
    expected = (times[size] - logs[size, 0]) / np.log(10)
    ds = jx.sweep(jx.models.PairwiseSIS(), LIMIT, params={"N": size, "p": p, "g": g})
    assert ds["log10_extinction_time"].item() == pytest.approx(expected, abs=1e-9)
    assert expected > 400


def test_times_far_beyond_the_largest_float():
    """So long a wait is the reciprocal of the flow out of the law that detailed balance gives."""
    ds = jx.sweep(SIS, LIMIT, grid={"N": [200, 3000]}, params={"beta": 5})
    for size in (200, 3000):
        y = np.arange(1, size)
        logs = np.append(0, np.cumsum(np.log(5 * (size - y) * y / size / (y + 1))))
        # From y = 1 the infection takes hold again with the chance 1 / Σ Π (down / up).
        odds = np.append(0, np.cumsum(np.log(size / 5 / (size - y[: size * 4 // 5]))))
        expected = (logsumexp(logs) + logsumexp(odds)) / np.log(10)
        assert ds["log10_extinction_time"].sel(N=size).item() == pytest.approx(expected, abs=1e-9)
    assert expected > 1000


def test_birth_and_death_below_the_threshold_has_a_geometric_law():
    process = jx.JumpProcess(
        state={"y": 1},
        params={"birth": 0.5},
        infected="y",
        events=[
            jx.Event({"y": 1}, lambda s, p, t: p.birth * s.y),
            jx.Event({"y": -1}, lambda s, p, t: s.y),
        ],
    )
    birth = np.array([0, 0.5, 0.9, 0.97])
    ds = jx.sweep(process, LIMIT, grid={"birth": birth})
    np.testing.assert_allclose(ds["y_mean"], 1 / (1 - birth), rtol=1e-6)
    np.testing.assert_allclose(10 ** ds["log10_extinction_time"], 1 / (1 - birth), rtol=1e-6)


def test_three_classes_need_no_factors_to_get_the_same_answer(monkeypatch):
    point = {"x0": 6, "cbeta": 1.5, "k": 0.0, "mu": 0.05, "waning": 0.5}
    limit = jx.analyses.QuasiStationary(tolerance=1e-7)
    monkeypatch.setattr(perron, "_MOST_FACTORISED", 100)
    swept = jx.sweep(jx.models.OpenSIRS(), limit, params=point)
    monkeypatch.setattr(perron, "_MOST_FACTORISED", 10**6)
    solved = jx.sweep(jx.models.OpenSIRS(), limit, params=point)
    for name in ("y_mean", "z_var", "log10_extinction_time"):
        assert swept[name].item() == pytest.approx(solved[name].item(), 1e-9)


def test_three_classes_at_thirty_agree_with_the_master_equation():
    point = {"x0": 30, "cbeta": 0.3, "mu": 0.1, "k": 0.02}
    limit = jx.sweep(jx.models.OpenSIR(), LIMIT, params=point)
    late = jx.analyses.Distribution(times=[150, 160], tolerance=1e-6)
    ds = jx.sweep(jx.models.OpenSIR(), late, params=point)
    decay = np.log((1 - ds["extinct"][0]) / (1 - ds["extinct"][1])) / 10
    assert ds["y_mean_surviving"][1].item() == pytest.approx(limit["y_mean"].item(), 1e-4)
    assert 1 / decay.item() == pytest.approx(10 ** limit["log10_extinction_time"].item(), 1e-3)


@pytest.mark.parametrize(
    ("model", "point"),
    [
        (jx.models.DelaySIS(), {"N": 6, "sigma": 3, "gamma": 0.8}),
        (jx.models.ContactSIS(min_contacts=2), {"N": 30, "m1": 5, "g": 0.5, "i0": 10}),
        (
            jx.ChainBinomial(
                state={"x": 5, "y": 1, "z": 0},
                infected="y",
                flows=[
                    jx.Flow("x", "y", lambda s, p, t: 1 - 0.9**s.y),
                    jx.Flow("y", "z", lambda s, p, t: 0.2),
                ],
            ),
            {},
        ),
    ],
    ids=["stay", "bistable", "no_way_back"],
)
def test_it_is_the_limit_of_the_law_among_survivors(model, point):
    limit = jx.sweep(model, LIMIT, params=point)
    ds = jx.sweep(model, jx.analyses.Distribution(times=[400, 401]), params=point)
    before, after = ds["y_pmf"].values[:, 1:]
    np.testing.assert_allclose(limit["y_pmf"][1:], after / after.sum(), atol=1e-10)
    time = before.sum() / (before.sum() - after.sum())
    assert 10 ** limit["log10_extinction_time"].item() == pytest.approx(time, 1e-7)


def test_the_edges_of_the_parameters_are_answers():
    grid = {"p": [0, 0.5], "g": [0.5, 1], "i0": [0, 3]}
    ds = jx.sweep(jx.models.PairwiseSIS(), LIMIT, grid=grid, params={"N": 3})
    assert not ds["status"].any()
    for i0, name in itertools.product(grid["i0"], ("y_mean", "log10_extinction_time")):
        lone = ds[name].sel(p=0, g=0.5, i0=i0).item()
        assert lone == pytest.approx(1 if name == "y_mean" else np.log10(2))
        assert ds[name].sel(p=0, g=1, i0=i0).isnull()
    assert (ds["y_mean"].sel(p=0.5, i0=0) == ds["y_mean"].sel(p=0.5, i0=3)).sel(g=0.5)


def test_an_infection_that_cannot_end_lasts_for_ever():
    flows = [jx.Flow("x", "y", lambda s, p, t: 0.1 * s.y)]
    ds = jx.sweep(jx.ChainBinomial(state={"x": 4, "y": 1}, flows=flows, infected="y"), LIMIT)
    assert (ds["status"], ds["y_mean"], ds["log10_extinction_time"]) == (0, 5, np.inf)


def test_invalid_probabilities_and_rates_give_a_status():
    chain = jx.ChainBinomial(
        state={"x": 4, "y": 1},
        params={"beta": 0.1},
        infected="y",
        flows=[
            jx.Flow("x", "y", lambda s, p, t: p.beta * s.y),
            jx.Flow("y", "x", lambda s, p, t: 0.5),
        ],
    )
    for model, beta, status in [
        (chain, 0.3, Status.INVALID_PROBABILITY),
        (SIS, -1, Status.INVALID_RATE),
    ]:
        with pytest.warns(SweepWarning, match="1 of 2"):
            ds = jx.sweep(model, LIMIT, grid={"beta": [0.25, beta]})
        assert ds["status"].values.tolist() == [0, status]
        assert ds["y_mean"].isnull().values.tolist() == [False, True]


def test_models_without_such_a_law_are_refused():
    flows = [jx.Flow("y", None, lambda s, p, t: jnp.sin(t) ** 2)]
    with pytest.raises(jx.InputError, match="who is ill"):
        jx.sweep(jx.ChainBinomial(state={"y": 3}, flows=flows), LIMIT)
    with pytest.raises(jx.InputError, match="changes with t"):
        jx.sweep(jx.ChainBinomial(state={"y": 3}, flows=flows, infected="y"), LIMIT)
    with pytest.raises(jx.InputError, match=r"states.*ensemble"):
        jx.sweep(jx.models.OpenSI(), LIMIT, params={"x0": 10**4})
