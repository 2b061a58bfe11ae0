"""Fits of differential equations and of models with groups, to courses that SciPy or NumPy made."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxepi as jx
from jaxepi.cli.fit.inputs import comma_list

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.fit.FitWarning")
AGES = ["child", "adult", "old"]
CONTACTS = np.array([[9.0, 5.0, 0.5], [2.0, 7.0, 1.0], [0.7, 3.3, 2.0]])
PEOPLE, COVER = np.array([2e5, 5e5, 1.5e5]), np.array([0.1, 0.0, 0.4])


def step(s, p, t):
    new = s.S * -jnp.expm1(-p.beta * (p.C @ (s.I / p.N)))
    return {"S": s.S - new, "I": new}


AGED = jx.Map(
    step,
    state={"S": "N * (1 - cover) - 10", "I": 10},
    params={
        "beta": 0.1,
        "C": np.ones((3, 3)),
        "N": PEOPLE,
        "cover": jx.Parameter(0.2, low=0, high=0.9),
    },
    coords={"age": AGES},
    dims={"S": "age", "I": "age", "N": "age", "cover": "age", "C": ("age", "age")},
    infected="I",
)


def cases_by_age():
    left, cases = PEOPLE * (1 - COVER) - 10, [np.full(3, 10.0)]
    for _ in range(15):
        cases.append(left * (1 - np.exp(-0.18 * CONTACTS @ (cases[-1] / PEOPLE))))
        left = left - cases[-1]
    return np.array(cases)


CASES = cases_by_age()
WIDE = pd.DataFrame(CASES, columns=AGES).assign(t=range(16), everyone=CASES.sum(1))
LONG = WIDE.melt(["t", "everyone"], var_name="age", value_name="cases")


def fit(data, **options):
    usual = {"time": "t", "fit": ["beta", "cover[old]"], "starts": 2}
    params = {"C": CONTACTS, "cover": [0.1, 0, 0.2]} | options.pop("params", {})
    return jx.fit.series(data, AGED, params=params, **usual | options)


def assert_exact(found):
    assert_allclose([x.value for x in found.estimates.values()], [0.18, 0.4], rtol=1e-5)


def test_rows_of_each_group_are_fitted_together_and_the_draws_go_into_a_sweep():
    shuffled = LONG.sample(frac=1, random_state=0).assign(
        people=lambda x: x["age"].map(dict(zip(AGES, PEOPLE, strict=True)))
    )
    found = fit(shuffled, change={"S": "cases"}, params={"N": "people"}, forecast=1)
    assert_exact(found)
    old = found.table[found.table["series"] == "cases, old"]
    assert_allclose(old["expected"][1:16], CASES[1:, 2], rtol=1e-4)
    assert found.to_dict()["held"]["N"] == PEOPLE.tolist() and "3 × 3" in str(found)
    draws = found.draws(8)
    start = jx.sweep(AGED, jx.analyses.Trajectory([0]), points=draws, params=found.params)["S"]
    assert_allclose(start.sel(age="old").squeeze(), 1.5e5 * (1 - draws["cover[old]"]) - 10)
    assert_allclose(start.sel(age="child"), 1.8e5 - 10)


def test_the_column_of_groups_may_have_any_name_and_rows_may_be_absent_or_split():
    named = LONG.rename(columns={"age": "Band"}).drop(index=[5, 40])
    assert_exact(fit(named, change={"S": "cases"}, gaps="missing"))
    with pytest.raises(jx.InputError, match=r'no row for "cases, child".*gaps='):
        fit(named, change={"S": "cases"})
    halves = pd.concat([LONG, LONG]).assign(cases=lambda x: x["cases"] / 2)
    assert_exact(fit(halves, change={"S": "cases"}, sum=True))
    with pytest.raises(jx.InputError, match='several values of "cases, child"'):
        fit(halves, change={"S": "cases"})


def test_columns_observe_one_group_and_the_total():
    found = fit(WIDE, observe={"I[old]": "old", "I": "everyone"})
    assert_exact(found)
    assert any("sum(I)" in note for note in found.notes)


def test_a_sample_is_from_its_own_group():
    waning = jx.ChainBinomial(
        state={"I": [100, 50], "R": [0, 350]},
        flows=[jx.Flow("I", "R", lambda s, p, t: p.g)],
        params={"g": jx.Parameter(0.5, low=0, high=1)},
        coords={"age": ["young", "old"]},
        dims={"I": "age", "R": "age"},
    )
    tested = np.array([200, 200, 80, 80])
    data = {"t": [1, 2, 1, 2], "age": ["young"] * 2 + ["old"] * 2, "n": tested}
    data["ill"] = tested * np.array([0.8, 0.64, 0.1, 0.08])
    options = {"time": "t", "start_time": 0, "examined": "n", "fit": "g", "noise": "binomial"}
    found = jx.fit.series(
        data, waning, observe={"I": "ill"}, starts=1, method="deterministic", **options
    )
    assert_allclose(found.table["expected"], data["ill"], rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONG.replace("old", "all"), {"change": {"S": "cases"}}, 'has "all", but the model'),
        (LONG, {"change": {"S": "cases"}, "by": "age"}, "Leave out by=.age"),
        (WIDE, {"observe": {"I / N": "old"}}, "ratio in each group"),
        (WIDE, {"observe": {"I[older]": "old"}}, 'Did you mean "old"'),
    ],
)
def test_what_does_not_suit_the_groups_is_refused(data, options, message):
    with pytest.raises(jx.InputError, match=message):
        fit(data, **options)


def test_an_element_of_a_matrix_is_one_name_in_a_list():
    assert comma_list(["beta,C[child, old], g"]) == ["beta", "C[child, old]", "g"]


def test_the_times_of_a_break_and_of_an_action_are_fitted():
    model = jx.ODE(
        lambda s, p, t: {"x": jnp.where(t < p.lockdown, 0.3, -0.1) * s.x},
        state={"x": 100.0},
        params={
            "lockdown": jx.Parameter(8, low=5, high=12),
            "day": jx.Parameter(15.2, low=15, high=16),
        },
        breaks=["lockdown"],
        actions=[jx.At("day", lambda s, p, t: {"x": s.x + 500})],
    )
    t = np.arange(25.0)
    x = 100 * np.exp(0.3 * np.minimum(t, 9.4) - 0.1 * (t - 9.4).clip(0))
    x += 500 * np.exp(-0.1 * (t - 15.7)) * (t > 15.7)
    options = {"time": "t", "observe": {"x": "x"}, "fit": ["lockdown", "day"], "starts": 2}
    found = jx.fit.series({"t": t, "x": x}, model, **options)
    assert_allclose([x.value for x in found.estimates.values()], [9.4, 15.7], rtol=1e-5)


def test_a_delay_is_fitted():
    model = jx.DelayODE(
        lambda s, lagged, p, t: {"x": p.r * lagged.x},
        state={"x": 100.0},
        params={"r": jx.Parameter(0.3, low=0, high=1), "tau": 2.0},
        delay="tau",
    )
    past, pieces = (lambda t: [100.0]), []
    for start in 2.6 * np.arange(4):
        past = solve_ivp(
            lambda t, x, past=past: [0.5 * past(t - 2.6)[0]],
            (start, start + 2.6),
            past(start),
            dense_output=True,
            rtol=1e-10,
        ).sol
        pieces.append(past)
    data = {"t": np.arange(11), "x": [pieces[int(t / 2.6)](t)[0] for t in range(11)]}
    found = jx.fit.series(data, model, time="t", observe={"x": "x"}, fit=["r", "tau"], starts=2)
    assert_allclose([x.value for x in found.estimates.values()], [0.5, 2.6], rtol=1e-4)


def test_a_model_that_the_vector_compiler_cannot_take_is_fitted():
    def implicit(s, p, t):
        return {"x": jnp.linalg.solve(jnp.array([[1 + p.g, 0], [-p.g, 1]]), s.x * jnp.ones(2))[0]}

    model = jx.Map(implicit, state={"x": 1000.0}, params={"g": jx.Parameter(0.5, low=0)})
    data = {"t": np.arange(6), "x": 1000 / 1.25 ** np.arange(6)}
    found = jx.fit.series(data, model, time="t", observe={"x": "x"}, fit="g", starts=1)
    assert found.estimates["g"].value == pytest.approx(0.25, rel=1e-6)
