"""The two names of an initial value, the clash with R₀, and counts that rounding has touched."""

import numpy as np
import pytest

import jaxepi as jx
from jaxepi.analyses import Boundary, Distribution, Ensemble, FinalSize, Trajectory
from jaxepi.cli.settings import with_settings
from jaxepi.io.spec import Spec

PATH = Trajectory(times=[1])
HALVING = jx.Map(lambda s, p, t: {"x": p.k * s.x}, state={"x": 1.0}, params={"k": 0.5})


@pytest.mark.parametrize(
    "given",
    [
        {"params": {"x_initial": 6}},
        {"grid": {"x_initial": [6]}},
        {"points": {"x_initial": [6]}},
        {"derived": {"x_initial": "12 * k"}},
        {"params": {"x0": 3}, "derived": {"k": "x_initial / 3"}},
    ],
)
def test_either_name_sets_the_start(given):
    ds = jx.sweep(HALVING, PATH, **given)
    assert ds["x"].item() == 3
    assert set(given.get("grid", ())) <= set(ds.dims)


@pytest.mark.parametrize("axis", ["x0", "x_initial"])
@pytest.mark.parametrize("by", ["x0", "x_initial"])
def test_derivatives_by_either_name(axis, by):
    slopes = Trajectory(times=[1], derivatives=by)
    ds = jx.sweep(HALVING, slopes, grid={axis: [3]}, derived={"k": f"2 * {axis}"})
    assert ds[f"d_x_d_{by}"].item() == 12


def test_a_setting_replaces_the_other_name():
    tables = {"model": {"name": "logistic"}, "analysis": {"name": "trajectory", "times": [0]}}
    spec = with_settings(Spec(tables | {"params": {"x0": 0.2}}), ["x_initial=0.3"])
    assert spec.run()["x"].item() == 0.3


def test_a_formula_of_the_users_may_tie_the_two_names():
    ds = jx.sweep(HALVING, PATH, grid={"x_initial": [600]}, derived={"x0": "x_initial / 100"})
    assert ds["x"].item() == 3


def test_both_names_at_once_are_refused():
    with pytest.raises(jx.InputError, match="two names"):
        jx.sweep(HALVING, PATH, params={"x0": 1}, grid={"x_initial": [2]})


def test_a_start_is_solved_for_and_fitted_by_its_other_name():
    model = jx.Map(
        lambda s, p, t: {"y": p.x0 * s.y / 4, "x": s.x / 2}, state={"x": 1, "y": 0.1}, infected="y"
    )
    threshold = Boundary("threshold", solve_for="x_initial", bracket=[1, 9])
    assert jx.sweep(model, threshold)["x_initial"].item() == pytest.approx(4)
    counts = {"day": [0, 1, 2], "seen": [800, 400, 200]}
    found = jx.fit.series(counts, HALVING, time="day", observe={"x": "seen"}, fit="x_initial")
    assert found.estimates["x_initial"][0] == pytest.approx(800)


def sir(start=None, **params):
    events = [
        jx.Event({"S": -1, "I": 1}, lambda s, p, t: p.beta * s.S * s.I / 100),
        jx.Event({"I": -1, "R": 1}, lambda s, p, t: 1.0 * s.I),
    ]
    state = start or {"S": "100 - I_initial", "I": 1, "R": 0}
    return jx.JumpProcess(state=state, params={"beta": 2, **params}, events=events, infected="I")


def test_a_declared_r0_is_not_the_start_of_r():
    given = {"params": {"R0": 3, "R_initial": 5}, "derived": {"beta": "R0"}}
    assert jx.sweep(sir(R0=2), Trajectory(times=[0]), **given)["R"].item() == 5


def test_an_axis_r0_leaves_the_class_r_alone():
    """The peak is Kermack and McKendrick's."""
    r0, peak = np.array([2.0, 3.5]), jx.analyses.Outcomes({"peak": "max(I)"}, until=99)
    ds = jx.sweep(sir(), peak, grid={"R0": r0}, derived={"beta": "R0", "I0": "R0 / 2"})
    np.testing.assert_allclose(ds.peak, 100 - 100 * (1 + np.log(r0 * (1 - r0 / 200))) / r0)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: jx.sweep(sir(), Trajectory(), params={"R0": 4}),
        lambda: jx.sweep(sir(R0=2), Trajectory(), grid={"R0": [2, 4]}),
        lambda: jx.sweep(sir(), Trajectory(), scenarios={"a": {"R0": 4}}),
        lambda: jx.sweep(sir(), Trajectory(derivatives="R0")),
        lambda: jx.sweep(sir(), Boundary(solve_for="R0", bracket=[0, 9])),
        lambda: jx.sweep(sir(), jx.analyses.Outcomes({"v": "final(R) - R0"}, until=1)),
        lambda: sir({"S": "100 - R0", "I": 1, "R": 9}),
        lambda: jx.sweep(jx.Map(lambda s, p, t: {"R": p.R0}, state={"R": 0}), Trajectory()),
    ],
)
def test_r0_as_the_start_of_r_is_refused_with_the_right_name(mistake):
    with pytest.raises(jx.InputError, match="R starts at R_initial"):
        mistake()


@pytest.mark.parametrize("analysis", [Ensemble(times=[0], replicates=2), Distribution(times=[0])])
def test_shares_of_a_population_are_whole_people(analysis):
    shares, people = np.array([0.07, 0.29, 0.57, 0.58]), [7, 29, 57, 58]
    model = sir({"S": "100 * (1 - f)", "I": "100 * f", "R": 0}, f=0.1)
    for ds in (
        jx.sweep(model, analysis, grid={"f": shares}),
        jx.sweep(model.stepped(1), analysis, grid={"f": shares}),
        jx.sweep(sir(), analysis, grid={"I0": 100 * shares}),
    ):
        assert ds["I_mean"].values.ravel().tolist() == people
    with pytest.warns(jx.SweepWarning, match="impossible_parameters"):
        jx.sweep(model, analysis, params={"f": 0.075})


def test_final_sizes_and_large_populations_start_whole():
    rounded = jx.sweep(sir({"S": "100 * f", "I": "100 * 0.07", "R": 0}, f=0.29), FinalSize())
    exact = jx.sweep(sir({"S": 29, "I": 7, "R": 0}), FinalSize())
    np.testing.assert_allclose(rounded["pmf"], exact["pmf"])
    model = sir({"S": "N * f", "I": "N * (1 - f)", "R": 0}, N=1e9, f=0.999999)
    assert jx.sweep(model, Ensemble(times=[0], replicates=2))["I_mean"].item() == 1000
