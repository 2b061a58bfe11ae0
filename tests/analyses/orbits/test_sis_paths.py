"""Paths of the SIS maps and of mean fields, against plain loops."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxepi as jx
from jaxepi.analyses import Trajectory
from jaxepi.models import ContactSIS, DelaySIS, VerticalSIS


def delay_path(gamma, sigma, steps, y0=0.01, extra=()):
    cases, path = [y0], [y0]
    for t in range(steps):
        cases.append(
            (1 - path[-1]) * -math.expm1(-gamma * path[-1]) + (extra[t] if t < len(extra) else 0)
        )
        path.append(math.fsum(cases[-sigma:]))
    return np.array(path)


def test_delay_paths_and_peaks_for_short_and_long_delays():
    times, sigmas = [0, 1, 2, 7, 8, 9, 100, 1001, 2500], [1, 2, 5, 8, 9, 40, 1000]
    ds = jx.sweep(
        DelaySIS(),
        Trajectory(times, peak=True),
        grid={"r": [0.8, 3], "sigma": sigmas},
        derived={"gamma": "r / sigma"},
    )
    for r in (0.8, 3):
        for sigma in sigmas:
            right, found = delay_path(r / sigma, sigma, 2500), ds.sel(r=r, sigma=sigma)
            np.testing.assert_allclose(found.y, right[times], rtol=1e-11)
            assert found.peak_height == pytest.approx(right.max(), rel=1e-11)
            assert right[int(found.peak_time)] == pytest.approx(right.max(), rel=1e-11)
    assert 0 < ds.y.sel(r=0.8, sigma=1, time=2500) < 1e-240


def test_perturbation_and_derivative():
    extra = [0, 0.02, 0, 0.1]
    ds = jx.sweep(
        DelaySIS(perturbation=extra),
        Trajectory(range(30), derivatives="gamma"),
        grid={"gamma": [0.1, 0.6]},
    )
    for gamma in (0.1, 0.6):
        low, right, high = (delay_path(gamma + h, 5, 29, extra=extra) for h in (-1e-6, 0, 1e-6))
        np.testing.assert_allclose(ds.y.sel(gamma=gamma), right, rtol=1e-12)
        np.testing.assert_allclose(ds.d_y_d_gamma.sel(gamma=gamma), (high - low) / 2e-6, atol=1e-8)


def test_mass_action_keeps_its_values_when_it_leaves_its_bounds():
    with pytest.warns(jx.SweepWarning, match="1 of 2 points failed: 1 left_bounds"):
        ds = jx.sweep(
            DelaySIS("mass_action"),
            Trajectory([132, 133, 5000]),
            grid={"y0": [5.8e-7, 5.9e-7]},
            params={"gamma": 1.31},
        )
    assert ds.status.values.tolist() == [0, jx.Status.LEFT_BOUNDS]
    assert ds.y[0, -1] == pytest.approx(0.847328, abs=5e-7)
    assert 0 <= ds.y[1, 0] <= 1 and abs(ds.y[1, 1] - 0.5) > 0.5


CONTACTS = [
    ("poisson", {"m1": 4}, stats.poisson(4).pmf),
    ("geometric", {"m1": 4}, stats.nbinom(1, 0.2).pmf),
    ("binomial", {"m1": 4, "trials": 6}, stats.binom(6, 4 / 6).pmf),
    ("negative_binomial", {"m1": 4, "k": 0.5}, stats.nbinom(0.5, 1 / 9).pmf),
    ("fractional_linear", {"m1": 1.5, "c": 0.5}, lambda n: np.where(n, 0.75 * 0.5**n, 0.25)),
    ([0.1, 0.2, 0, 0.3, 0.4], {}, lambda n: np.pad([0.1, 0.2, 0, 0.3, 0.4], (0, n.size - 5))),
]


@pytest.mark.parametrize(("contacts", "params", "pmf"), CONTACTS, ids=[str(c[0]) for c in CONTACTS])
def test_three_contacts_needed_with_a_saturating_response(contacts, params, pmf):
    y, n = np.array([1e-30, 1e-5, 0.1, 0.6, 0.99]), np.arange(600)
    model = ContactSIS(contacts, "saturating", min_contacts=3)
    ds = jx.sweep(
        model, Trajectory([1]), grid={"y0": y}, params={"g": 1, "phi": 0.9, "b": 3, **params}
    )
    infection = stats.binom.sf(2, n, (0.9 * 3 * y / (2 + y))[:, None]) @ pmf(n)
    np.testing.assert_allclose(ds.y[:, 0], (1 - y) * infection, rtol=1e-11)


@pytest.mark.parametrize("model", [ContactSIS(), DelaySIS(), VerticalSIS()], ids=lambda m: m.name)
def test_a_chains_limit_is_the_map_that_it_pairs_with(model):
    path, start = Trajectory(range(25)), {"N": 200, "i0": 6}
    limit = jx.sweep(model.stochastic().proportions(), path, params=start)
    np.testing.assert_allclose(limit.y, jx.sweep(model, path, params=start).y, rtol=1e-12)
    assert limit.y[0] == 0.03


def test_a_mean_field_with_impossible_probabilities_gets_a_status():
    flows = [jx.Flow("x", "y", lambda s, p, t: p.a), jx.Flow("x", None, lambda s, p, t: 0.5)]
    chain = jx.ChainBinomial(state={"x": 100, "y": 0}, params={"a": 0.1}, flows=flows)
    with pytest.warns(jx.SweepWarning, match="2 invalid_probability"):
        ds = jx.sweep(chain, Trajectory([2]), grid={"a": [-0.1, 0.25, 0.6]})
    np.testing.assert_allclose(ds.y[:, 0], [np.nan, 31.25, np.nan])
