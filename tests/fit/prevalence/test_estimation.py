import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest

import jaxepi as jx

COUNTS = {"positive": "k", "examined": "n"}
FIVE = {"sigma": 5}


def closed_form(y, sigma):
    return -np.log1p(-y / (sigma * (1 - y))) / y


def test_gamma_matches_the_closed_form_from_end_to_end():
    sigma = np.array([[1], [5], [40], [1000]])
    y = np.array([1e-12, 1e-4, 0.3, 0.9, 0.9999]) * sigma / (sigma + 1)
    assert_allclose(jx.gamma_from_prevalence(y, sigma), closed_form(y, sigma), rtol=1e-10)


def test_levels_that_no_gamma_gives_are_nan():
    with pytest.warns(jx.fit.FitWarning, match="3 of 5"):
        gamma = jx.gamma_from_prevalence([0, 5 / 6, 1, np.nan, 0.3], 5)
    assert np.isnan(gamma).tolist() == [True] * 4 + [False]
    with pytest.raises(jx.InputError, match="proportion"):
        jx.gamma_from_prevalence(30, 5)


def test_interval_is_clopper_pearson_through_the_inverse():
    sites = jx.fit.endemic(positive=[30, 60], examined=100, params=FIVE, confidence=0.9)
    ends = np.array([binomtest(k, 100).proportion_ci(0.9) for k in (30, 60)])
    assert_allclose(sites[["gamma_low", "gamma_high"]], closed_form(ends, 5), rtol=1e-9)
    assert_allclose(sites["r0"], 5 * closed_form(np.array([0.3, 0.6]), 5))
    assert sites["case"].tolist() == [2, 3]


def test_intervals_cover():
    rng = np.random.default_rng(0)
    y, n = rng.uniform(0.01, 0.82, 1300), rng.integers(50, 500, 1300)
    sites = jx.fit.endemic(positive=rng.binomial(n, y), examined=n, params=FIVE)
    gamma = closed_form(y, 5)
    assert 0.94 < np.mean((sites["gamma_low"] <= gamma) & (gamma <= sites["gamma_high"])) < 0.975


def test_rows_without_an_answer_stay_and_say_why():
    rows = [
        (0, 50, "nobody positive"),
        (90, 100, "at least 10"),
        (5, 6, "at least 6"),
        (9, 9, "no sigma"),
        (0, 0, "nobody examined"),
        (None, 9, "missing"),
        (7, 5, "more positive than examined"),
        (-1, 5, "negative"),
        (1.5, 5, "whole"),
    ]
    data = pd.DataFrame(rows, columns=["k", "n", "why"], index=range(10, 19))
    sites = jx.fit.endemic(data, **COUNTS, params=FIVE)
    assert sites.index.equals(data.index)
    assert sites[["gamma", "r0", "case"]].isna().all(axis=None)
    assert all(why in note for why, note in zip(sites["why"], sites["note"], strict=True))
    assert sites["gamma_high"][10] == pytest.approx(closed_form(1 - 0.025 ** (1 / 50), 5))


def test_pooling_adds_counts_and_says_what_it_leaves_out():
    data = {"area": ["a", "b", "a", "a"], "k": [10, 5, 20, np.nan], "n": [40, 50, 60, 70]}
    sites = jx.fit.endemic(data, **COUNTS, by="area", params=FIVE)
    assert sites[["area", "k", "n"]].values.tolist() == [["a", 30, 100], ["b", 5, 50]]
    assert_allclose(sites["gamma"], closed_form(np.array([0.3, 0.1]), 5))
    assert sites["note"].tolist() == ["1 of 3 rows left out (a missing value)", ""]


def test_sigma_from_a_column_or_a_list():
    data = {"y": [20, 40], "weeks": [3, 8]}
    own = jx.fit.endemic(data, prevalence="y", percent=True, params={"sigma": "weeks"})
    assert_allclose(own["gamma"], closed_form(np.array([0.2, 0.4]), np.array([3, 8])))
    each = jx.fit.endemic(data, prevalence="y", percent=True, params={"sigma": [3, 8]})
    assert each[["y", "sigma"]].values.tolist() == [[20, 3], [20, 8], [40, 3], [40, 8]]
    assert_allclose(each["gamma"], closed_form(each["y"] / 100, each["sigma"]))


def test_a_parameter_that_lowers_the_level():
    model = jx.models.ContactSIS("geometric")
    sites = jx.fit.endemic(None, model, positive=60, examined=100, params={"m1": 2}, solve_for="g")
    y = np.array([0.6, *binomtest(60, 100).proportion_ci()[::-1]])
    assert_allclose(sites[["g", "g_low", "g_high"]].iloc[0], 2 * (1 - y) / (1 + 2 * y), rtol=1e-9)


def test_any_model_with_an_equilibrium():
    sites = jx.fit.endemic(None, jx.models.Logistic(), prevalence=[0.3, 0.6], solve_for="r")
    assert_allclose(sites["r"], [1 / 0.7, 1 / 0.4], rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positive": "k"}, "examined="),
        ({"positive": "pos", "examined": "n"}, 'It has "k" and "n"'),
        ({"prevalence": "k"}, 'row 1, column "k".*percent='),
        (COUNTS | {"params": {"sigma": 2.5}}, "whole number"),
        (COUNTS | {"params": {"gamma": 1}}, "solved for"),
        (COUNTS | {"solve_for": "gama"}, 'Did you mean "gamma"'),
        (COUNTS | {"confidence": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.fit.endemic({"k": [3], "n": [10]}, **{"params": FIVE} | options)


def test_other_shapes_of_a_survey_give_the_same_answers():
    def answers(data, **roles):
        found = jx.fit.endemic(data, params={"sigma": 5}, **roles)
        return found[["gamma", "gamma_low", "gamma_high"]].to_numpy()

    expected = answers(None, positive=[1, 2], examined=[3, 4])
    results = ["pos", "Neg", "neg", "yes", "1", "0", "negative", "X"]
    people = {"village": list("AAABBBBB"), "result": results}
    pairs = {"year": [1, 2, 2], "pos": [9, 1, 2], "neg": [9, 2, 2]}
    for found in (
        answers(people, positive="result", examined=1, by="village", missing="X"),
        answers(pairs, positive="pos", negative="neg", where="year=2"),
    ):
        np.testing.assert_allclose(found, expected)
    found = answers({"p": [0.5], "n": [None]}, prevalence="p", examined="n")
    np.testing.assert_allclose(found[0], [expected[1, 0], np.nan, np.nan])


def test_each_setting_gets_its_own_curve():
    sites = jx.fit.endemic(positive=[30], examined=[100], params={"sigma": [2, 5]})
    curves = jx.fit.endemic_curve(sites)["curve"].sel(level=0.5)
    np.testing.assert_allclose(curves, -2 * np.log(1 - 1 / np.array([2, 5])))


def test_a_users_model_in_counts_and_groups_has_the_prevalence_of_everyone():
    def step(s, p, t):
        change = p.beta * s.S * s.I / p.N - p.g * s.I
        return {"S": s.S - change, "I": s.I + change}

    model = jx.Map(
        step,
        state={"S": "N - 10", "I": 10},
        params={"beta": jx.Parameter(0.4, low=0.25, high=1), "g": [0.1, 0.2], "N": [1e6, 3e6]},
        coords={"age": ["young", "old"]},
        dims=dict.fromkeys(["S", "I", "g", "N"], "age"),
        infected="I",
    )
    sites = jx.fit.endemic(prevalence=[0.65], model=model, solve_for="beta")
    assert sites["beta"][0] == pytest.approx((0.1 + 3 * 0.2) / 4 / 0.35)
