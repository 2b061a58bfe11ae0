"""What a run in a lane must do: pause and branch, count, take noise, and refuse hopeless work."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as jx
from jaxepi.analyses import Distribution, Ensemble, Outcomes, Trajectory
from jaxepi.analyses.monte_carlo.replicates import simulation_of
from jaxepi.compiler.function import over_rows
from jaxepi.models.parameters import Named
from jaxepi.numerics.sampling.streams import bits

ARRIVALS = jx.JumpProcess(
    state={"x": 0}, events=[jx.Event({"x": 1}, lambda s, p, t: 2 + 2 * jnp.cos(t))]
)


@pytest.mark.usefixtures("x64")
def test_a_copy_goes_on_by_itself_from_where_it_was_made():
    def twins(stream, _):
        method = simulation_of(ARRIVALS.stochastic(), (3.0,), False, 999).method(
            Named({"x0": 0.0}), 0
        )
        run = method.advance(method.start(stream), 0.0, 1.0)
        both = run, method.branched(run, bits(stream, -2), 1.0)
        return [method.advance(x, 1.0, 3.0).counts["x"] - run.counts["x"] for x in both]

    streams = np.asarray(bits(jnp.uint64(1), jnp.arange(40_000)))
    first, second = over_rows(twins, streams, ())(streams, ())
    mean = 4 + 2 * (np.sin(3) - np.sin(1))
    for drawn in (first, second):
        assert abs(drawn.mean() - mean) < 4 * np.sqrt(mean / drawn.size)
    assert stats.pearsonr(first, second).pvalue > 1e-4


def test_many_events_under_one_bound_are_exact(ours):
    """A seasonal death process, in which each window holds hundreds of events."""
    death = jx.Event({"y": -1}, lambda s, p, t: s.y * (1 + 0.9 * jnp.sin(5 * t)))
    times = np.array([0.3, 0.8, 1.5])
    ds = jx.sweep(jx.JumpProcess(state={"y": 5000}, events=[death]), Ensemble(4000, times))
    left = np.exp(-times - 0.18 * (1 - np.cos(5 * times)))
    assert np.all(abs(ds.y_mean - 5000 * left) < 4 * ds.y_se) and ds.attrs["compiler"] == ours
    np.testing.assert_allclose(ds.y_var, 5000 * left * (1 - left), rtol=0.09)


def test_an_empty_class_loses_nobody_in_any_analysis():
    model = jx.JumpProcess(
        state={"S": 3, "I": 2, "doses": 4},
        infected="I",
        events=[
            jx.Event({"S": -1, "I": 1}, lambda s, p, t: 2 * s.S * s.I / (s.S + s.I)),
            jx.Event({"I": -1}, lambda s, p, t: s.I),
            jx.Event({"doses": -1}, lambda s, p, t: 1.0),
        ],
    )
    runs, exact = (jx.sweep(model, x) for x in (Ensemble(20_000, [3, 6]), Distribution([3, 6])))
    left = [(4 - np.arange(4)) @ stats.poisson.pmf(np.arange(4), t) for t in (3, 6)]
    np.testing.assert_allclose(exact.doses_mean, left)
    for name in model.state:
        assert np.all(abs(runs[f"{name}_mean"] - exact[f"{name}_mean"]) < 4 * runs[f"{name}_se"])
    path = jx.sweep(model, Trajectory([3, 6]))
    np.testing.assert_allclose(path.doses, [1, 0], atol=1e-9)
    assert not path.status


def test_count_is_how_often_a_condition_turns_true():
    asked = {"up": "count(x > 0.5)", "down": "count(x < 0.999)", "never": "count(x > 2)"}
    wave = jx.ODE(lambda s, p, t: {"x": jnp.cos(t)}, state={"x": 0.0})
    steps = jx.Map(lambda s, p, t: {"x": jnp.sin((t + 1) / 50)}, state={"x": 0.0})
    for model, until in [(wave, 21), (steps, 1050)]:
        ds = jx.sweep(model, Outcomes(asked, until=until))
        assert [ds[name].item() for name in asked] == [4, 4, 0]
    # In a queue with room for all, the 1s that leave it empty come at the rate P(x = 1).
    events = [jx.Event({"x": 1}, lambda s, p, t: 2.0), jx.Event({"x": -1}, lambda s, p, t: s.x)]
    emptied = Outcomes({"n": "count(x == 0)"}, since=20, until=50, replicates=4000)
    ds = jx.sweep(jx.JumpProcess(state={"x": 0}, events=events), emptied)
    assert abs(ds.n_mean - 30 * stats.poisson.pmf(1, 2)) < 4 * ds.n_se


def test_gamma_noise_makes_poisson_arrivals_negative_binomial():
    arrival = jx.Event({"x": 1}, lambda s, p, t: 50 * p.xi)
    process = jx.JumpProcess(state={"x": 0}, params={"sigma": 0.3}, events=[arrival])
    model, sigma = process.stepped(0.25, noise={"xi": "sigma"}), np.array([0, 0.3, 1])
    ds = jx.sweep(model, Ensemble(40_000, [2]), grid={"sigma": sigma}).squeeze()
    assert np.all(abs(ds.x_mean - 100) < 4 * ds.x_se)
    np.testing.assert_allclose(ds.x_var, 100 + 2 * 50**2 * sigma**2, rtol=0.05)
    assert jx.sweep(model, Trajectory([2])).x.item() == pytest.approx(100)
    with pytest.raises(jx.InputError, match="cannot follow the noise"):
        jx.sweep(model, Distribution([1]))
    with pytest.raises(jx.InputError, match='"sigmas"'):
        process.stepped(0.25, noise={"xi": "sigmas"})


def test_noise_reaches_a_parameter_that_is_derived_from_it():
    births = [jx.Birth(None, "x", lambda s, p, t: p.rate)]
    params = {"rate": 1, "sigma": 0.5}
    chain = jx.ChainBinomial(state={"x": 0}, params=params, births=births, noise={"xi": "sigma"})
    ds = jx.sweep(chain, Ensemble(40_000, [1]), derived={"rate": "50 * xi"})
    np.testing.assert_allclose(ds.x_var, 50 + 25**2, rtol=0.05)


def test_a_run_that_needs_too_many_events_is_refused_and_one_that_dies_out_is_not():
    sis = jx.JumpProcess(
        state={"S": "N - 10", "I": 10},
        params={"N": 1e6, "beta": 2},
        infected="I",
        events=[
            jx.Event({"S": -1, "I": 1}, lambda s, p, t: p.beta * s.S * s.I / p.N),
            jx.Event({"S": 1, "I": -1}, lambda s, p, t: s.I),
        ],
    )
    with pytest.raises(jx.InputError, match=r"about 9\.9e\+08 events, but max_events.*stepped"):
        jx.sweep(sis, Ensemble(8, [1000]))
    ds = jx.sweep(sis, Ensemble(8, [1e6]), points={"N": [1e6, 20], "beta": [0.5, 1.2]})
    assert np.all(ds.extinct == 1)


def test_a_variance_keeps_its_digits_beside_a_huge_mean():
    chain = jx.ChainBinomial(
        state={"x": 1e15 - 1e3}, births=[jx.Birth(None, "x", lambda s, p, t: 2)]
    )
    ds = jx.sweep(chain, Ensemble(10_001, [1], paths=10_001))
    assert ds.x_var.item() == pytest.approx(np.var(ds.x_paths.values - 1e15, ddof=1), rel=1e-12)
