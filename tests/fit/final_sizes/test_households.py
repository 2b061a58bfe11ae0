import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

import jaxepi as jx

COUNTS = np.array([40, 30, 130])


def triples(counts):
    start = {"initial_infectives": 1, "initial_susceptibles": 2}
    return start | {"further_cases": [0, 1, 2], "households": counts}


def reed_frost_law(p):
    return np.array([(1 - p) ** 2, 2 * p * (1 - p) ** 2, p**2 * (3 - 2 * p)])


def sir_law(beta):
    """With mu = 1 and alpha = 0, an infection comes next with the odds beta x."""
    none, stop = 1 / (1 + 2 * beta), 1 / (1 + beta)
    return np.array([none, (1 - none) * stop**2, (1 - none) * (1 - stop**2)])


@pytest.mark.parametrize(
    ("model", "params", "law", "most"),
    [("ReedFrost", {}, reed_frost_law, 0.999), ("GeneralSIR", {"alpha": 0}, sir_law, 50)],
)
def test_estimate_interval_and_expected_counts_match_the_closed_form(model, params, law, most):
    def log_likelihood(x):
        return COUNTS @ np.log(law(x))

    best = minimize_scalar(lambda x: -log_likelihood(x), bounds=(0, most), options={"xatol": 1e-9})
    limit = -best.fun - chi2.ppf(0.95, 1) / 2
    ends = [brentq(lambda x: log_likelihood(x) - limit, best.x, end) for end in (0.01, most)]
    found = jx.fit.outbreaks(triples(COUNTS), getattr(jx.models, model)(), params=params)
    assert_allclose(*found.estimates.values(), [best.x, *ends], rtol=1e-6)
    assert found.log_likelihood == pytest.approx(-best.fun)
    assert_allclose(found.table["expected"], 200 * law(best.x), rtol=1e-5)
    assert found.table["observed"].tolist() == COUNTS.tolist()


def test_a_row_for_each_outbreak_is_the_same_as_a_tally():
    rows = {"Further cases": [*np.repeat([0, 1, 2], COUNTS), np.nan]}
    with pytest.warns(jx.fit.FitWarning, match="row 201"):
        found = jx.fit.outbreaks(rows, params={"n": 2, "a": 1})
    assert found.estimates == jx.fit.outbreaks(triples(COUNTS)).estimates


def test_a_maximum_on_the_end_of_the_range():
    found = jx.fit.outbreaks(triples([25, 0, 0]))
    assert_allclose(found.estimates["p"], [0, 0, -np.expm1(-chi2.ppf(0.95, 1) / 100)], rtol=1e-5)
    assert found.converged


@pytest.mark.filterwarnings("ignore::jaxepi.fit.FitWarning")
def test_intervals_cover_for_simulated_chains():
    rng, sizes, hits = np.random.default_rng(0), np.repeat([2, 3, 5], 80), []
    for _ in range(35):
        ill = rng.binomial(sizes, 0.15)
        left = sizes - ill
        while ill.any():
            ill = rng.binomial(left, 1 - 0.7**ill)
            left -= ill
        data = {"initial_susceptibles": sizes, "further_cases": sizes - left}
        found = jx.fit.outbreaks(data, fit=["p", "community"], params={"a": 0}, starts=1).estimates
        hits += [x.low < true < x.high for x, true in zip(found.values(), (0.3, 0.15), strict=True)]
    assert 0.9 <= np.mean(hits) < 1


def test_says_when_the_law_does_not_fit():
    with pytest.warns(jx.fit.FitWarning, match="far from the expected"):
        jx.fit.outbreaks(triples([10, 100, 10]))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"further_cases": [0, 1, 3]}, {}, "row 3.*more than there were"),
        ({"households": [1, 2.5, 3]}, {}, "row 2.*whole number"),
        ({"households": [0, 0, 0]}, {}, "no outbreak"),
        ({"initial_infectives": 0}, {}, "fit=.*community"),
        ({}, {"fit": "n"}, "part of the data"),
        ({}, {"params": {"n": 2}}, "cannot also be set"),
        ({}, {"households": "homes"}, 'no column "homes"'),
        ({}, {"model": jx.models.DelaySIS()}, "no exact final-size distribution"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.fit.outbreaks(triples(COUNTS) | changes, **options)
