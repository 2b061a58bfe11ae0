"""Ensembles against exact laws, and the promises about their random numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxepi as jx
from jaxepi import Status
from jaxepi.analyses import Distribution, Ensemble
from jaxepi.models import DelaySIS, OpenSI, PairwiseSIS, ReedFrost, VerticalSIS

RUNS = Ensemble(20_000, [0, 1, 5, 30], paths=20_000, quantiles=[0.1, 0.5], peak=True)
SCALED = {"derived": {"p": "0.7 / N"}, "params": {"g": 0.4, "i0": 2}}


def assert_within_errors(sampled, exact, names=("y_mean", "extinct", "y_mean_surviving")):
    for name in names:
        error = sampled[f"{name.removesuffix('_mean')}_se"]
        assert np.all(abs(sampled[name] - exact[name]) <= 4.5 * error + 2e-4), name


@pytest.fixture(scope="module")
def pairwise():
    """Populations on both sides of each change of method."""
    return jx.sweep(PairwiseSIS(), RUNS, grid={"N": [2, 30, 31, 126, 255, 600]}, **SCALED)


def test_ensembles_follow_the_transition_matrix(pairwise):
    for n in pairwise.N.values:
        k = np.arange(n + 1)
        staying = stats.binom.pmf(k, k[:, None], 0.6)
        joining = stats.binom.pmf(k, n - k[:, None], 1 - (1 - 0.7 / n) ** k[:, None])
        step = np.array([np.convolve(a, b)[: n + 1] for a, b in zip(staying, joining, strict=True)])
        for t in (1, 5, 30):
            law = np.linalg.matrix_power(step, t)[2]
            drawn = np.bincount(pairwise.y_paths.sel(N=n, time=t).astype(int), minlength=n + 1)
            assert np.abs(np.cumsum(drawn) / 20_000 - np.cumsum(law)).max() < 2.2 / 20_000**0.5


def test_summaries_are_those_of_the_paths(pairwise):
    paths = pairwise.y_paths
    surviving = paths.where(paths > 0)
    spread = surviving.std("replicate", ddof=1)
    right = {
        "y_mean": paths.mean("replicate"),
        "y_var": paths.var("replicate", ddof=1),
        "y_se": paths.std("replicate", ddof=1) / 20_000**0.5,
        "x_mean": pairwise.N - paths.mean("replicate"),
        "extinct": (paths == 0).mean("replicate"),
        "y_mean_surviving": surviving.mean("replicate"),
        "y_mean_surviving_se": spread / surviving.count("replicate") ** 0.5,
        "y_quantile": paths.quantile([0.1, 0.5], "replicate").transpose("N", ...),
        "peak_time_mean": pairwise.peak_time_paths.mean("replicate"),
    }
    for name, values in right.items():
        np.testing.assert_allclose(pairwise[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


def test_a_point_is_the_same_alone_and_in_any_chunk(pairwise):
    shuffled = jx.sweep(PairwiseSIS(), RUNS, points={"N": [600, 7, 30]}, chunk_size=1, **SCALED)
    for point, n in [(0, 600), (2, 30)]:
        for name in ("y_paths", "y_var"):
            assert np.array_equal(shuffled[name][point], pairwise[name].sel(N=n))
    other_seed = jx.sweep(PairwiseSIS(), RUNS, points={"N": [600, 7, 30]}, seed=1, **SCALED)
    assert not np.array_equal(other_seed.y_paths, shuffled.y_paths)


@pytest.mark.parametrize("n", [30, 600])
def test_one_run_can_be_replayed_alone_with_other_times(pairwise, n):
    number = int(pairwise.y_paths.sel(N=n, time=30).argmax("replicate"))
    one = Ensemble(1, range(31), paths=1, first_replicate=number)
    path = jx.sweep(PairwiseSIS(), one, params={"N": n, "p": 0.7 / n, "g": 0.4, "i0": 2}).y_paths[0]
    original = pairwise.sel(N=n, replicate=number)
    assert np.array_equal(path.sel(time=[0, 1, 5, 30]), original.y_paths)
    assert (path.max(), path.argmax("time")) == (
        original.peak_height_paths,
        original.peak_time_paths,
    )


def test_common_random_numbers_couple_the_scenarios():
    runs = Ensemble(500, [10], paths=500, common_random_numbers=True)
    ds = jx.sweep(PairwiseSIS(), runs, grid={"p": [0.01, 0.0101]}, params={"i0": 10})
    assert np.corrcoef(ds.y_paths[..., 0])[0, 1] > 0.8


def test_fixed_stays_agree_with_the_exact_law():
    where = {"grid": {"sigma": [1, 3]}, "params": {"N": 8, "i0": 2, "gamma": 0.9}}
    sampled = jx.sweep(DelaySIS(), Ensemble(20_000, [1, 2, 3, 12]), **where)
    assert_within_errors(sampled, jx.sweep(DelaySIS(), Distribution([1, 2, 3, 12]), **where))
    assert sampled.extinct.sel(sigma=3, time=2) == 0 < sampled.extinct.sel(sigma=3, time=3)


def test_reed_frost_with_infection_from_outside():
    params = {"n": 2, "a": 0, "p": 0.5, "community": 0.2}
    ds = jx.sweep(ReedFrost(), Ensemble(20_000, [5]), params=params)
    assert abs(ds.z_mean - (0.32 * 1.5 + 0.04 * 2)) < 4.5 * ds.z_se


def test_branching_process_tends_to_its_map_until_it_overflows():
    with pytest.warns(jx.SweepWarning, match="1 count_overflow"):
        ds = jx.sweep(
            VerticalSIS(),
            Ensemble(2000, [1, 15]),
            grid={"m": [1, 20]},
            params={"N": 10**6, "i0": 10**5},
        )
    limit = jx.sweep(VerticalSIS(), jx.analyses.Trajectory([1, 15]), params={"y0": 0.1})
    np.testing.assert_allclose(ds.prevalence_mean[0], limit.y, atol=5e-5)
    np.testing.assert_allclose((ds.x_mean + ds.y_mean)[0], [2e6, 2**15 * 1e6], rtol=1e-4)
    assert ds.status[1] == Status.COUNT_OVERFLOW and ds.y_mean[1].isnull().all()


@pytest.mark.parametrize("x0", [10, 1000])
def test_impossible_probabilities_fail_only_where_they_are_met(x0):
    flows = [
        jx.Flow("x", "y", lambda s, p, t: jnp.where(s.y > 0, p.later, p.first)),
        jx.Flow("x", "y", lambda s, p, t: p.first),
    ]
    chain = jx.ChainBinomial(state={"x": x0, "y": 0}, params={"first": 0, "later": 0}, flows=flows)
    points = {"first": [0.3, 0.6, 0.3, 0, 0.5], "later": [0.1, 0.1, -0.1, 7, 7]}
    with pytest.warns(jx.SweepWarning, match="2 invalid_probability"):
        ds = jx.sweep(chain, Ensemble(50, [3]), points=points)
    assert ds.status.values.tolist() == [0, 5, 5, 0, 0]
    np.testing.assert_array_equal(ds.y_mean[1:, 0], [np.nan, np.nan, 0, x0])


def test_more_infectives_than_people_and_none_at_all():
    with pytest.warns(jx.SweepWarning, match="1 impossible_parameters"):
        ds = jx.sweep(PairwiseSIS(), Ensemble(8, [0, 9]), grid={"i0": [0, 100, 101]})
    assert ds.status.values.tolist() == [0, 0, 1]
    assert np.all(ds.extinct[0] == 1) and ds.y_mean_surviving[0].isnull().all()


def test_open_si_agrees_with_its_master_equation():
    ds = jx.sweep(
        OpenSI(),
        Ensemble(20_000, [10, 50, 200]),
        params={"x0": 10, "cbeta": 0.16, "mu": 0.02, "k": 0.06},
    )
    exact = {
        "extinct": [0.358226287845, 0.617676797002, 0.978908090538],
        "y_mean": [1.7249512302, 1.17248198557, 0.0547625529568],
        "x_mean": [8.33345485839, 6.15731419882, 9.31817870374],
    }
    assert_within_errors(ds, exact, exact)


ARRIVALS = jx.JumpProcess(
    state={"y": 0},
    params={"stop": 1, "rate": 3, "leave": 0},
    events=[
        jx.Event({"y": 1}, lambda s, p, t: jnp.where(t <= p.stop, p.rate, 0)),
        jx.Event({"y": -1}, lambda s, p, t: p.leave),
    ],
    breaks=["stop"],
    infected="y",
)


def test_rates_change_at_breaks_and_stops_change_no_path():
    grid = {"stop": [0, 0.5, 2, 9]}
    ds = jx.sweep(ARRIVALS, Ensemble(5000, [1, 2, 4], paths=50, peak=True), grid=grid)
    assert_within_errors(ds, {"y_mean": 3 * np.minimum(ds.stop, ds.time)}, ["y_mean"])
    # The last arrival before time 2 comes about 1/3 earlier.
    assert ds.peak_time_mean.sel(stop=2) == pytest.approx(2 - (1 - np.exp(-6)) / 3, abs=0.02)
    few = jx.sweep(ARRIVALS, Ensemble(50, [0.3, 4], paths=50), grid=grid)
    xr.testing.assert_equal(few.y_paths.sel(time=4), ds.y_paths.sel(time=4))


def test_failures_of_a_jump_process():
    points = {"rate": [3, -1, 0, 1e6, 0], "leave": [0, 0, 5, 0, 0]}
    with pytest.warns(jx.SweepWarning, match="2 of 5 points"):
        ds = jx.sweep(ARRIVALS, Ensemble(20, [1], max_events=1000), points=points)
    failures = [Status.INVALID_RATE, 0, Status.TOO_MANY_EVENTS]
    assert ds.status.values.tolist() == [0, *failures, 0]


DEATH = jx.JumpProcess(
    state={"I": 100}, params={"g": 0.5}, events=[jx.Event({"I": -1}, lambda s, p, t: p.g * s.I)]
)


def one_run(common=False, **where):
    run = Ensemble(1, [0.5, 1], paths=1, common_random_numbers=common)
    return jx.sweep(DEATH, run, **where)["I_paths"].squeeze().values


@pytest.mark.parametrize("table", ["points", "grid"])
def test_equal_rows_are_independent_draws(table):
    left = one_run(**{table: {"g": np.full(2000, 0.5)}})[:, 1]
    drawn = np.cumsum(np.bincount(left.astype(int), minlength=101)) / 2000
    assert np.abs(drawn - stats.binom.cdf(range(101), 100, np.exp(-0.5))).max() < 2 / 2000**0.5
    assert abs(stats.pearsonr(left[1:], left[:-1]).statistic) < 4 / 2000**0.5
    assert np.ptp(one_run(common=True, **{table: {"g": [0.5] * 9}}), axis=0).max() == 0


def test_a_run_depends_only_on_the_rank_among_equal_rows(tmp_path):
    rows = {"g": [0.5, 1, 0.5, 0.5, 1, 0.5], "I0": [100, 100, 90, 100, 100, 100]}
    whole = one_run(points=rows)
    np.testing.assert_array_equal(whole[0], one_run())
    np.testing.assert_array_equal(whole[2], one_run(params={"I0": 90}))
    np.testing.assert_array_equal(whole[[0, 3, 5]], one_run(points={"g": [0.5] * 3}))
    for part in ("2/2", "1/2"):
        stored = one_run(points=rows, chunk_size=1, part=part, out=tmp_path / "x.zarr")
    np.testing.assert_array_equal(stored, whole)
    crossed = one_run(points={"g": [0.5] * 3}, grid={"I0": [90, 100]}, chunk_size=2)
    np.testing.assert_array_equal(crossed[:, 1], whole[[0, 3, 5]])
