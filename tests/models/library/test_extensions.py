"""What the papers add to their own models in theorems, remarks and conclusions."""

import functools

import numpy as np
import pytest

import jaxepi as jx
from jaxepi import models
from jaxepi.analyses import Distribution, Ensemble, Equilibrium, FinalSize, Trajectory

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.usefixtures("lowered_for_cuda")
def test_iterating_from_either_side_of_each_interval_does_what_theorem_4_says():
    grid = {"m1": [0.1, 1.2, 2.3, 3, 8, 1e4], "g": [0.15, 0.3, 0.6, 0.9, 1]}
    ds = jx.sweep(models.ContactSIS(), Equilibrium(intervals=True), grid=grid)
    assert (ds["status"] == 0).all()
    kinds = set()
    for row in ds.to_dataframe().reset_index().itertuples():

        def f(y, row=row):
            return (1 - row.g) * y - (1 - y) * np.expm1(-row.m1 * y)

        if row.case == 1:
            assert np.isnan([row.y_enter, row.y_leave]).all()
            continue
        kinds.add((row.case, row.y_leave < 1))
        assert f(row.y_enter) == pytest.approx(row.y_star, rel=1e-12)
        below = row.y_enter * np.linspace(0.01, 0.999, 50)
        assert np.all((below < f(below)) & (f(below) < row.y_star))
        inside = np.linspace(row.y_enter, row.y_leave, 50)[1:-1]
        assert np.all(f(inside) > row.y_enter)
        side = 1 if row.case == 2 else -1
        assert np.all(side * (f(inside) - row.y_star) * (inside - row.y_star) > 0)
        if row.y_leave < 1:
            assert f(row.y_leave) == pytest.approx(row.y_enter, rel=1e-9)
    assert kinds == {(2, False), (2, True), (3, False), (3, True)}


def test_geometric_intervals_and_their_derivatives_have_a_closed_form():
    # With g = 1, f = A y (1 − y)/(1 + A y), and the two roots of f = y* have the product y*/A.
    analysis = Equilibrium(intervals=True, derivatives="m1")
    ds = jx.sweep(models.ContactSIS("geometric"), analysis, params={"m1": 8, "g": 1})
    assert (ds["y_enter"], ds["d_y_enter_d_m1"]) == pytest.approx((1 / 8, -1 / 64))


def test_intervals_are_given_only_for_concave_maps():
    intervals = Equilibrium(intervals=True)
    ds = jx.sweep(
        models.ContactSIS(response="power"), intervals, params={"m1": 9}, grid={"a": [0.5, 2]}
    )
    assert (ds["y_star"] > 0).all() and ds["y_enter"].isnull().values.tolist() == [False, True]
    for model in (models.ContactSIS(min_contacts=2), models.DelaySIS(), models.OpenSI()):
        with pytest.raises(jx.InputError, match="intervals"):
            jx.sweep(model, intervals)


WOMB = {"q_utero": 0.4, "p_newborn": 0.25, "m": 0.8, "p": 0.1, "a": 0.9}


def test_infection_in_the_womb_only_changes_p_and_q():
    plain = {"m": 0.8, "a": 0.9, "p": 0.1 + 0.8 * 0.6 * 0.25, "q": 0.4 * 0.7}
    womb, same = (jx.sweep(models.VerticalSIS(), Equilibrium(), params=x) for x in (WOMB, plain))
    for name in ("y_star", "B", "slope"):
        assert womb[name].item() == pytest.approx(same[name].item(), rel=1e-12)


def test_a_newborn_of_an_ill_mother_escapes_in_the_womb_and_at_birth_or_recovers():
    params = WOMB | {"N": 1, "i0": 1}
    runs = Ensemble(replicates=20_000, times=[1])
    ds = jx.sweep(models.VerticalSIS("bernoulli"), runs, params=params)
    ill = 0.8 * (1 - 0.4 * 0.7 * 0.3 - 0.6 * 0.25)
    assert abs(ds["y_mean"] - (0.9 + ill)) < 4 * ds["y_se"]
    assert abs(ds["extinct"] - 0.1 * (1 - ill)) < 4 * ds["extinct_se"]


def final_size_by_recursion(n, a, infection, removal):
    @functools.cache
    def onward(x, y):
        if x == 0 or y == 0:
            return np.eye(n + 1)[n - x]
        up, down = infection(x, y), removal(x, y)
        return (up * onward(x - 1, y + 1) + down * onward(x, y - 1)) / (up + down)

    return onward(n, a)


@pytest.mark.parametrize(
    "removal", ["mu * y / (1 + c * y) + y / (1 + x)", lambda x, y: y / (1 + 0.3 * y) + y / (1 + x)]
)
def test_the_final_size_follows_a_removal_rate_of_ones_own(removal):
    model = models.GeneralSIR(removal=removal, params={"c": 0.3})
    ds = jx.sweep(model, FinalSize(), params={"n": 12, "a": 2})
    expected = final_size_by_recursion(
        12, 2, lambda x, y: 2 * x * y / (x + y), lambda x, y: y / (1 + 0.3 * y) + y / (1 + x)
    )
    np.testing.assert_allclose(ds["pmf"], expected, rtol=1e-12)
    assert ds["p_minor"] == pytest.approx(((1 / 1.3 + 1 / 13) / (24 / 13)) ** 2)
    assert ds["p_within"] <= ds["whittle_upper"]


def test_a_linear_removal_rate_gives_the_theorems_of_that_mu():
    own = jx.sweep(models.GeneralSIR("beta * x * y / 30", removal="1.5 * y"), FinalSize(0.2))
    usual = jx.sweep(models.GeneralSIR("beta * x * y / 30"), FinalSize(0.2), params={"mu": 1.5})
    for name in usual.data_vars:
        np.testing.assert_allclose(own[name], usual[name], rtol=1e-11)


@pytest.mark.parametrize(("model", "leaving"), [(models.OpenSI, 0.08), (models.OpenSIR, 0.1)])
def test_the_mean_grows_as_equation_30_says(model, leaving):
    exact = Distribution(times=[0, 9.99, 10, 10.01])
    ds = jx.sweep(model(), exact, params={"x0": 6, "y0": 2})
    y, xi = ds["y_mean"].values, ds["xi"].values
    assert (xi[0], ds["xi_y_mean"][0]) == pytest.approx((6 / 7, 12 / 7))
    assert (y[3] - y[1]) / 0.02 == pytest.approx((0.16 * xi[2] - leaving) * y[2], abs=1e-7)


def test_xi_is_a_ratio_of_means_in_runs_and_one_over_r0_where_the_ode_rests():
    runs = Ensemble(replicates=50, paths=50, times=[30])
    ds = jx.sweep(models.OpenSI(), runs, params={"x0": 20})
    x, y = ds["x_paths"], ds["y_paths"]
    assert ds["xi"].item() == pytest.approx(float((x * y / (x + y - 1)).sum() / y.sum()))
    assert jx.sweep(models.OpenSI(), Trajectory(times=[3000]))["xi"].item() == pytest.approx(0.5)


@pytest.mark.parametrize("name", models.__all__)
def test_numbers_given_to_a_built_in_model_are_sent_to_params(name):
    kind = getattr(models, name)
    first = next(iter(kind().parameters))
    with pytest.raises(jx.InputError, match=f'params={{"{first}": 0.3}}'):
        kind(**{first: 0.3})


def test_unpacking_the_state_says_how_to_read_it():
    def rates(s, p, t):
        S, I = s  # noqa: E741
        return {"S": -S * I, "I": S * I}

    with pytest.raises(jx.InputError, match=r"S, I = s.*\n.*read by name.*s\.S, s\.I"):
        jx.sweep(jx.ODE(rates, state={"S": 0.9, "I": 0.1}), Trajectory())
