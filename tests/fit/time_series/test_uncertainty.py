import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as jx

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.fit.FitWarning")
LINE = jx.Map(lambda s, p, t: {"x": s.x + p.b}, state={"x": 10.0}, params={"b": 1.0})
DECAY = jx.Map(
    lambda s, p, t: {"x": p.k * s.x},
    state={"x": jx.Parameter(100, low=0)},
    params={"k": jx.Parameter(0.5, low=0)},
)
DAYS = np.arange(12)


def fit(model, seen, names, **options):
    data = {"day": DAYS, "seen": seen}
    return jx.fit.series(data, model, time="day", observe={"x": "seen"}, fit=names, **options)


def test_a_straight_line_has_the_covariance_and_bands_of_regression():
    seen = 20 + 0.1 * DAYS + np.random.default_rng(0).normal(0, 2, DAYS.size)
    found = fit(LINE, seen, ["b", "x0"], noise="normal", forecast=5)
    design = np.vander(np.arange(17), 2)
    best, (squares,), *_ = np.linalg.lstsq(design[:12], seen)
    covariance = squares / 10 * np.linalg.inv(design[:12].T @ design[:12])
    assert_allclose(found.covariance.loc[["b", "x0"], ["b", "x0"]], covariance, rtol=1e-5)
    variance = np.einsum("ti,ij,tj->t", design, covariance, design)
    for name, extra in (("fit", 0), ("predicted", squares / 10)):
        half = stats.t.ppf(0.975, 10) * np.sqrt(variance + extra)
        assert_allclose(found.table[f"{name}_high"] - design @ best, half, rtol=0.12)
        assert_allclose(design @ best - found.table[f"{name}_low"], half, rtol=0.12)
    slopes = (found.draws(4000)["b"] - best[0]) / covariance[0, 0] ** 0.5
    assert stats.kstest(slopes, stats.t(10).cdf).statistic < 0.01


def test_draws_go_into_a_sweep_and_keep_to_their_ranges():
    seen = np.random.default_rng(1).poisson(200 * 0.8**DAYS)
    found = fit(DECAY, seen, ["k", "reporting"], params={"x0": 200})
    every = found.draws(500, observation=True)
    assert every["reporting"].between(0, 1).all()
    draws = found.draws(500)
    assert draws.equals(every[["k"]]) and not draws.equals(found.draws(500, seed=1))
    paths = jx.sweep(DECAY, jx.analyses.Trajectory(times=[3]), points=draws, params=found.params)
    assert_allclose(paths["x"].squeeze(), 200 * draws["k"] ** 3)


def test_what_is_not_determined_has_no_draws_and_no_forecast_intervals():
    found = fit(DECAY, 200 * 0.8**DAYS, ["k", "x0", "reporting"], forecast=1)
    assert np.isinf(np.diag(found.covariance)).tolist() == [False, True, True]
    assert found.table["predicted_high"].isna().tolist() == [False] * 12 + [True]
    with pytest.raises(jx.InputError, match="do not determine x0 and reporting"):
        found.draws(10)


def test_bands_and_forecasts_cover():
    rng, means, hits = np.random.default_rng(2), 200 * 0.9 ** np.arange(16), []
    for _ in range(30):
        seen = rng.poisson(means)
        table = fit(
            DECAY, seen[:12], ["k", "x0"], forecast=4, confidence=0.8, starts=1, noise="poisson"
        ).table
        in_band = (table["fit_low"] <= means) & (means <= table["fit_high"])
        ahead = stats.poisson.cdf([table["predicted_low"] - 1, table["predicted_high"]], means)
        hits.append([in_band.mean(), np.diff(ahead, axis=0)[0, 12:].mean()])
    band, forecast = np.mean(hits, axis=0)
    assert 0.68 < band < 0.92
    assert 0.77 < forecast < 0.87
