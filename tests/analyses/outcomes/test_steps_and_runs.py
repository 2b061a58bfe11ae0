import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as jx
from jaxepi.analyses import Ensemble, Outcomes, Trajectory

pytestmark = pytest.mark.usefixtures("unoptimised")

ALL = {
    "end": "final(y * t)",
    "top": "max(y)",
    "low": "min(y)",
    "average": "mean(y)",
    "area": "integral(y * t)",
    "day": "time_of_max(y)",
    "alarm": "first_time(y > {})",
    "days": "duration(y > {})",
}


def asked(limit):
    return {name: text.format(limit) for name, text in ALL.items()}


def reduced(y, t, limit):
    """ALL, from paths that lie along the last axis."""
    step, over = t[1] - t[0], y > limit
    return [
        y[..., -1] * t[-1],
        y.max(-1),
        y.min(-1),
        y[..., :-1].mean(-1),
        (y * t)[..., :-1].sum(-1) * step,
        t[y.argmax(-1)],
        np.where(over.any(-1), t[over.argmax(-1)], np.nan),
        over[..., :-1].sum(-1) * step,
    ]


DELAYED = jx.DelayMap(
    lambda s, lagged, p, t: {"y": 2.1 * s.y * (1 - lagged.y)},
    state={"y": 0.1},
    params={"tau": 1},
    delay="tau",
    actions=[jx.At(9, lambda s, p, t: {"y": s.y / 2})],
)


@pytest.mark.parametrize(
    ("model", "grid", "step", "limit"),
    [
        (DELAYED, {"tau": [0, 1], "y0": [0.1, 0.2]}, 1, 0.6),
        (jx.models.DelaySIS(), {"sigma": [2, 5], "gamma": [0.1, 2]}, 1, 0.5),
        (jx.models.GeneralSIR().stepped(0.25), {"n": [20, 500]}, 0.25, 30),
    ],
    ids=["delay map", "built in", "stepped"],
)
def test_maps_agree_with_their_stored_paths(model, grid, step, limit):
    times = step * np.arange(3, 21)
    path = jx.sweep(model, Trajectory(times), grid=grid)["y"].values
    ds = jx.sweep(model, Outcomes(asked(limit), since=times[0], until=times[-1]), grid=grid)
    assert_allclose([ds[name] for name in ALL], reduced(path, times, limit), rtol=1e-12)
    assert_array_equal(ds.top_at_end, path.argmax(-1) == times.size - 1)


@pytest.mark.parametrize("n", [20, 400], ids=["by tables", "by draws"])
def test_a_chain_gives_the_statistics_of_the_same_runs_as_ensemble(n):
    model, times = jx.models.PairwiseSIS(), np.arange(2, 13)
    options = {"params": {"N": n, "p": 0.7 / n}, "grid": {"g": [0.3, 1]}, "seed": 3}
    paths = jx.sweep(model, Ensemble(5000, times, paths=5000), **options).y_paths.values
    analysis = Outcomes(asked(4), since=2, until=12, replicates=5000, quantiles=[0.1, 0.5])
    ds = jx.sweep(model, analysis, **options)
    for name, runs in zip(ALL, reduced(paths, times, 4), strict=True):
        assert_allclose(ds[f"{name}_mean"], np.nanmean(runs, -1), rtol=1e-12)
        assert_allclose(ds[f"{name}_var"], np.nanvar(runs, -1, ddof=1), rtol=1e-10)
        assert_allclose(ds[f"{name}_quantile"], np.nanquantile(runs, [0.1, 0.5], -1).T)
    assert_allclose(ds.alarm_reached, (paths > 4).any(-1).mean(-1))
    assert_allclose(ds.alarm_se**2 * 5000 * ds.alarm_reached, ds.alarm_var)
    assert_allclose(ds.top_at_end, (paths.argmax(-1) == 10).mean(-1))


def assert_near(ds, name, right):
    assert abs(ds[f"{name}_mean"] - right) <= 4 * ds[f"{name}_se"] + 1e-9, name


def test_a_jump_process_is_followed_between_its_events():
    # One person, who recovers at a time T with an exponential distribution.
    one = jx.JumpProcess(state={"I": 1}, events=[jx.Event({"I": -1}, lambda s, p, t: s.I)])
    of = {
        "end": "first_time(I == 0)",
        "ill": "integral(I)",
        "same": "integral(I * cos(t)) - sin(duration(I > 0))",
        "top": "max(I * t) - integral(I)",
        "late": "first_time(I > 0 and t > 1)",
        "survives": "final(I) > 0",
    }
    ds = jx.sweep(one, Outcomes(of, until=2, replicates=4000))
    ended = -np.expm1(-2)
    assert ds.end_reached == pytest.approx(ended, abs=0.025)
    assert_near(ds, "end", 1 - 2 * np.exp(-2) / ended)
    assert_near(ds, "ill", ended)
    assert_near(ds, "survives", 1 - ended)
    assert_allclose([ds.same_mean, ds.same_var, ds.top_mean, ds.top_var], 0, atol=1e-10)
    assert ds.late_mean == pytest.approx(1) and abs(ds.late_reached - np.exp(-1)) < 0.03


def test_a_jump_process_with_actions_and_a_rate_that_changes():
    arrivals = jx.JumpProcess(
        state={"x": 0},
        params={"rate": 1.0},
        events=[jx.Event({"x": 1}, lambda s, p, t: p.rate * t * jnp.ones(()))],
        actions=[jx.At(2, lambda s, p, t: {"x": 0})],
    )
    analysis = Outcomes({"area": "integral(x)", "left": "final(x)"}, 3, since=1, replicates=3000)
    grid = jx.sweep(arrivals, analysis, grid={"rate": [5.0, 2.0]})
    assert_near(grid.sel(rate=2), "area", 26 / 3 - 4)
    assert_near(grid.sel(rate=2), "left", 5)
    assert jx.sweep(arrivals, analysis, params={"rate": 2.0}).area_mean == grid.area_mean[1]


def test_an_outcome_that_some_run_lacks_is_not_averaged_over_the_rest():
    analysis = Outcomes({"ratio": "final(1 / y)", "ill": "final(y)"}, until=3, replicates=200)
    with pytest.warns(jx.SweepWarning):
        ds = jx.sweep(jx.models.PairwiseSIS(), analysis, params={"g": 0.5, "p": 0.001})
    assert ds.status == jx.Status.NOT_FINITE and np.isnan(ds.ratio_mean) and ds.ill_mean > 0


def test_random_runs_in_groups():
    recovery = jx.JumpProcess(
        state={"I": np.array([1, 3])},
        params={"g": np.array([1.0, 2.0])},
        events=[jx.Event({"I": -1}, lambda s, p, t: p.g * s.I)],
        coords={"age": ["young", "old"]},
        dims={"I": "age", "g": "age"},
    )
    of = {"ill": "integral(I)", "old": "first_time(I[old] < 3)", "top": "max(sum(I))"}
    ds = jx.sweep(recovery, Outcomes(of, until=50, replicates=2000, quantiles=0.5))
    assert ds.ill_quantile.dims == ("quantile", "age") and ds.top_mean == 4
    assert_near(ds.sel(age="young"), "ill", 1)
    assert_near(ds.sel(age="old"), "ill", 1.5)
    assert_near(ds, "old", 1 / 6)
