"""A table read outside its ends fails the point, a sound read does not, and chance is refused."""

import itertools
import random
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as jx
from jaxepi.analyses import Distribution, Ensemble, Trajectory
from jaxepi.models.tracing.gateway import call

TABLE = np.array([0.1, 0.2, 0.3])
KNOTS = np.arange(3.0)
OUTSIDE = jx.Status.OUTSIDE_TABLE


def table():
    return jnp.asarray(TABLE)


def summed(read):
    return jx.Map(lambda s, p, t: {"x": s.x + read(t)}, state={"x": 0})


OVERRUNNING = {
    "index": lambda t: table()[t],
    "take": lambda t: jnp.take(TABLE, t),
    "take of whole numbers": lambda t: jnp.take(np.array([1, 2, 3]), t) / 10,
    "slice": lambda t: lax.dynamic_slice(table(), (t,), (1,))[0],
    "before the start": lambda t: table()[::-1][2 - t],
    "take before the start": lambda t: jnp.take(TABLE[::-1], 2 - t),
    "slice before the start": lambda t: lax.dynamic_slice(table()[::-1], (2 - t,), (1,))[0],
    "several before the start": lambda t: table()[::-1][2 - t + np.array([0, 0])].mean(),
    "clip, which JAX takes after counting back": lambda t: table().at[2 - t].get(mode="clip"),
    "loop before the start": lambda t: lax.fori_loop(0, 1, lambda i, x: table()[2 - t - i], 0.0),
    "interp": lambda t: jnp.interp(t, KNOTS, TABLE),
    "interp with left": lambda t: jnp.interp(t, KNOTS, TABLE, left=0.0),
    "row": lambda t: jnp.asarray(np.outer(TABLE, [0.5, 0.5]))[t].sum(),
    "several": lambda t: table()[t + np.array([0, 0])].mean(),
    "jit": jax.jit(lambda t: table()[t]),
    "cond": lambda t: lax.cond(t < 9, lambda: table()[t], lambda: 0.0),
    "scan": lambda t: lax.fori_loop(0, 2, lambda i, x: x + table()[t] / 2, 0.0),
    "while": lambda t: lax.fori_loop(0, t + 1, lambda i, x: table()[i], 0.0),
    "condition": lambda t: jnp.where(table()[t] > 0, (t + 1) / 10, 0),
}
SOUND = {
    "where": (lambda t: jnp.where(t < 3, table()[t], 1), 2.6),
    "where of take": (lambda t: jnp.where(t < 3, jnp.exp(jnp.log(jnp.take(TABLE, t))), 1), 2.6),
    "select": (lambda t: jnp.select([t < 3], [table()[t]], 1), 2.6),
    "cond": (lambda t: lax.cond(t < 3, lambda: table()[t], lambda: 1.0), 2.6),
    "mask": (lambda t: (t < 3) * table()[t], 0.6),
    "and": (lambda t: (t < 3) & (table()[t] > 0), 3),
    "window": (lambda t: jnp.where(t + np.arange(2) < 3, table()[t + np.arange(2)], 0).sum(), 1.1),
    "lagged window": (
        lambda t: jnp.where(1 - t + np.arange(2) >= 0, table()[1 - t + np.arange(2)], 0).sum(),
        0.9,
    ),
    "constant from the end": (lambda t: table()[jnp.arange(2) - 1].sum() + table()[-1], 3.5),
    "minimum": (lambda t: table()[jnp.minimum(t, 2)], 1.2),
    "wrap": (lambda t: table()[t % 3], 0.9),
    "take clip": (lambda t: jnp.take(TABLE, t, mode="clip"), 1.2),
    "get clip": (lambda t: table().at[t].get(mode="clip"), 1.2),
    "fill": (lambda t: table().at[t].get(mode="fill", fill_value=0), 0.6),
    "right": (lambda t: jnp.interp(t, KNOTS, TABLE, right=1.0), 2.6),
    "extrapolate": (lambda t: jnp.interp(t, KNOTS, TABLE, right="extrapolate"), 1.5),
    "period": (lambda t: jnp.interp(t, KNOTS, TABLE, period=3), 0.9),
    "searchsorted": (lambda t: table()[jnp.searchsorted(np.array([1.5, 3.5]), t)], 0.9),
}


@pytest.mark.parametrize("read", OVERRUNNING.values(), ids=OVERRUNNING)
def test_a_read_is_right_up_to_the_last_entry_and_fails_after_it(read):
    assert jx.sweep(summed(read), Trajectory(times=[3]))["x"].item() == pytest.approx(0.6)
    with pytest.warns(jx.SweepWarning, match=r"reads a table \(.*test_table_reads.py, line"):
        assert jx.sweep(summed(read), Trajectory(times=[4]))["status"] == OUTSIDE


@pytest.mark.parametrize(("read", "total"), SOUND.values(), ids=SOUND)
def test_a_sound_read_raises_no_alarm(read, total):
    assert jx.sweep(summed(read), Trajectory(times=[5]))["x"].item() == pytest.approx(total)


def test_only_the_points_that_overrun_fail_even_if_later_steps_hide_it():
    def step(s, p, t):
        return {"x": jnp.where(t == 0, p.k * table()[p.day.astype(int)], jnp.fmax(s.x, 0))}

    model = jx.Map(step, state={"x": 0}, params={"day": 0, "k": 1})
    with pytest.warns(jx.SweepWarning, match="2 of 4"):
        ds = jx.sweep(model, Trajectory(times=[5], derivatives="k"), grid={"day": [-1, 0, 2, 3]})
    np.testing.assert_allclose(ds["d_x_d_k"].values.ravel(), [np.nan, 0.1, 0.3, np.nan])


def daily(s, p, t):
    return table()[jnp.floor(t).astype(int)]


CHAIN = jx.ChainBinomial(state={"y": 9}, flows=[jx.Flow("y", None, daily)])
PROCESS = jx.JumpProcess(
    state={"y": 9},
    events=[jx.Event({"y": -1}, lambda s, p, t: daily(s, p, t) * s.y)],
    breaks=[1, 2, 3],
)
DELAYED = jx.DelayMap(
    lambda s, lagged, p, t: {"y": lagged.y * (1 - daily(s, p, t))},
    state={"y": 9},
    params={"tau": 0},
    delay="tau",
)
IN_STEPS, IN_TIME = 9 * np.prod(1 - TABLE), 9 * np.exp(-0.6)


def ensemble(times):
    return Ensemble(times=times, replicates=2000)


@pytest.mark.parametrize(
    ("model", "analysis", "mean"),
    [
        (DELAYED, Trajectory, IN_STEPS),
        *((CHAIN, analysis, IN_STEPS) for analysis in (Trajectory, ensemble, Distribution)),
        *((PROCESS, analysis, IN_TIME) for analysis in (Trajectory, ensemble, Distribution)),
        (PROCESS.stepped(0.5), Trajectory, IN_TIME),
    ],
)
def test_every_kind_runs_to_the_end_of_its_table_and_no_further(model, analysis, mean):
    ds = jx.sweep(model, analysis(times=[3]))
    found = ds["y" if analysis is Trajectory else "y_mean"].item()
    assert found == pytest.approx(mean, rel=0.03 if analysis is ensemble else 1e-7)
    with pytest.warns(jx.SweepWarning, match="reads a table"):
        assert jx.sweep(model, analysis(times=[4]))["status"] == OUTSIDE


@pytest.mark.parametrize("analysis", [ensemble, Distribution])
def test_an_observable_that_overruns_fails_the_point(analysis):
    flows = [jx.Flow("y", None, lambda s, p, t: 0.1)]
    model = jx.ChainBinomial(state={"y": 9}, flows=flows, observables={"seen": daily})
    assert jx.sweep(model, analysis(times=[2]))["seen_mean"].item() == pytest.approx(0.3)
    with pytest.warns(jx.SweepWarning, match="reads a table"):
        assert jx.sweep(model, analysis(times=[2, 3]))["status"] == OUTSIDE


def test_a_table_that_ends_between_breaks_is_not_held():
    model = jx.JumpProcess(state={"y": 9}, events=PROCESS.events, breaks=[1, 2])
    with pytest.raises(jx.InputError, match="past its end"):
        jx.sweep(model, Distribution(times=[4]))
    with pytest.warns(jx.SweepWarning, match="reads a table"):
        assert jx.sweep(model, ensemble(times=[4]))["status"] == OUTSIDE


@pytest.mark.filterwarnings("ignore::jaxepi.SweepWarning")
@pytest.mark.parametrize(
    "analysis",
    [
        Trajectory([2]),
        ensemble([2]),
        Distribution([2]),
        jx.analyses.Outcomes({"left": "final(y)"}, until=2, replicates=8),
    ],
)
def test_another_cause_keeps_its_own_status(analysis):
    def chance(s, p, t):
        return p.k * table()[t - p.lag.astype(int)]

    flows, params = [jx.Flow("y", None, chance)], {"k": 1, "lag": 0}
    model = jx.ChainBinomial(state={"y": 9}, params=params, flows=flows)
    ds = jx.sweep(model, analysis, points={"k": [1, 1, 20], "lag": [0, 1, 0]})
    assert ds["status"].values.tolist() == [0, OUTSIDE, jx.Status.INVALID_PROBABILITY]


def test_a_condition_that_overruns_fails_the_point():
    reset = jx.When(lambda s, p, t: table()[t] > 1, lambda s, p, t: {"x": 0})
    model = jx.Map(lambda s, p, t: {"x": s.x}, state={"x": 1}, actions=[reset])
    assert jx.sweep(model, Trajectory([2]))["x"] == 1
    with pytest.warns(jx.SweepWarning, match="1 outside_table"):
        jx.sweep(model, Trajectory([3]))


def test_a_history_may_count_back_from_the_end_of_its_table():
    model = jx.DelayMap(
        lambda s, lagged, p, t: {"x": lagged.x},
        state={"x": 0},
        params={"tau": 3},
        delay="tau",
        history=lambda p, t: {"x": table()[t]},
    )
    np.testing.assert_allclose(jx.sweep(model, Trajectory([1, 2, 3]))["x"], TABLE)


def test_a_function_without_tables_gains_no_operation():
    def rate(x):
        return jx.exp(x) * jnp.cos(x)

    assert str(jax.make_jaxpr(lambda x: call(rate, x))(1.0)) == str(jax.make_jaxpr(rate)(1.0))


GENERATOR, COUNTER = np.random.default_rng(1), itertools.count()


@pytest.mark.parametrize(
    "draw",
    [
        lambda t: np.random.normal(),
        lambda t: 1.0 * (random.random() < 1e-9),
        lambda t: 1.0 * (GENERATOR.random() < 1e-9),
        lambda t: np.random.default_rng().normal(),
        lambda t: float(time.perf_counter_ns()),
        lambda t: next(COUNTER),
        lambda t: jax.pure_callback(lambda: GENERATOR.random(), jax.ShapeDtypeStruct((), float)),
    ],
)
def test_chance_is_refused_and_generators_are_left_as_they_were(draw):
    def states():
        legacy = np.random.get_state()
        return legacy[1].tolist(), legacy[2:], random.getstate(), GENERATOR.bit_generator.state

    before = states()
    with pytest.raises(jx.InputError, match="random numbers"):
        jx.sweep(summed(draw), Trajectory(times=[2]))
    assert states() == before


def test_a_table_drawn_from_a_fixed_seed_is_a_constant():
    model = summed(lambda t: jnp.asarray(np.random.default_rng(3).random(4))[t])
    total = jx.sweep(model, Trajectory(times=[4]))["x"].item()
    assert total == pytest.approx(np.random.default_rng(3).random(4).sum())


def test_continuous_time_as_an_index_is_told_the_remedy():
    model = jx.ODE(lambda s, p, t: {"x": jnp.ones(9)[t]}, state={"x": 0.0})
    with pytest.raises(jx.InputError, match=r"table\[t.astype\(int\)\]"):
        jx.sweep(model, jx.analyses.Trajectory([5]))
