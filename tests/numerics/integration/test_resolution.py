"""The solver steps over no feature of a rate's dependence on time, whatever its shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.special import beta, i0e

import jaxepi as jx
from jaxepi.analyses import Outcomes, Trajectory
from jaxepi.models.parameters import Named
from jaxepi.models.runs.initial_value_problem import InitialValueProblem

YEARS, YEAR = 5, 365
END = YEARS * YEAR
DRAW = np.random.default_rng(0)
POINTS = {"a": DRAW.uniform(30, 330, 16), "w": np.exp(DRAW.uniform(np.log(0.02), np.log(2), 16))}


def angle(t, a):
    return 2 * jnp.pi * (t - a) / YEAR


def kappa(w):
    return (YEAR / (2 * np.pi * w)) ** 2


def bell(t, a, w):
    return jnp.exp(-(((t - a) / w) ** 2))


def logistic(x):
    return 1 / (1 + jnp.exp(-x))


# Each is a shape at time a of width w, and its integral over the run.
SHAPES = {
    "von Mises": (
        lambda t, a, w: jnp.exp(kappa(w) * (jnp.cos(angle(t, a)) - 1)),
        lambda w: END * i0e(kappa(w)),
    ),
    "power of a wave": (
        lambda t, a, w: ((1 + jnp.cos(angle(t, a))) / 2) ** kappa(w),
        lambda w: END * beta(kappa(w) + 0.5, 0.5) / np.pi,
    ),
    "rational in a wave": (
        lambda t, a, w: 1 / (1 + kappa(w) * jnp.sin(angle(t, a) / 2) ** 2),
        lambda w: END / np.sqrt(1 + kappa(w)),
    ),
    "yearly bell": (lambda t, a, w: bell(t % YEAR, a, w), lambda w: YEARS * w * np.sqrt(np.pi)),
    "array of bells": (
        lambda t, a, w: bell(t, a + YEAR * np.arange(3), w).sum(),
        lambda w: 3 * w * np.sqrt(np.pi),
    ),
    "loop of windows": (
        lambda t, a, w: lax.fori_loop(0, 3, lambda i, x: x + (abs(t - a - i * YEAR) < w), 0.0),
        lambda w: 6 * w,
    ),
    "two logistic steps": (
        lambda t, a, w: logistic(4 * (t - a) / w) - logistic(4 * (t - a - w) / w),
        lambda w: w,
    ),
    "gamma density": (
        lambda t, a, w: jax.scipy.stats.gamma.pdf(t, (a / 9 / w) ** 2, scale=81 * w**2 / a),
        lambda w: 1 + 0 * w,
    ),
    "rise and fall": (
        lambda t, a, w: jnp.where(t > a, ((t - a) / w) ** 1.5 * jnp.exp((a - t) / w), 0),
        lambda w: w * 0.75 * np.sqrt(np.pi),
    ),
    "faint beside the seasons": (
        lambda t, a, w: 1e-3 * (1 + jnp.cos(angle(t, 0))) + 1e-5 * bell(t, a, w),
        lambda w: 1e-3 * END + 1e-5 * w * np.sqrt(np.pi),
    ),
}


def decay(shape):
    def rates(s, p, t):
        return {"S": -0.1 * shape(t, p.a, p.w) * s.S}

    return jx.ODE(rates, state={"S": 1e6}, params={"a": 100, "w": 1})


@pytest.mark.parametrize("name", SHAPES)
def test_no_pulse_is_stepped_over(name):
    shape, area = SHAPES[name]
    ds = jx.sweep(decay(shape), Trajectory([END]), points=POINTS)
    assert_allclose(-10 * np.log(ds.S[:, 0] / 1e6), area(POINTS["w"]), rtol=2e-7, atol=1e-7)


def test_the_implicit_method_and_derivatives_see_it_too():
    path = Trajectory([END], stiff=True, derivatives="w")
    ds = jx.sweep(decay(SHAPES["yearly bell"][0]), path, points=POINTS).squeeze("time")
    assert_allclose(ds.d_S_d_w / ds.S, -0.1 * YEARS * np.sqrt(np.pi), rtol=1e-5)


def test_a_pulse_may_be_timed_by_the_state():
    def rates(s, p, t):
        return {"doses": bell(t - s.since, 60, 0.1), "since": 0}

    note = jx.At(700, lambda s, p, t: {"since": t})
    model = jx.ODE(rates, state={"doses": 1, "since": 0}, actions=[note])
    assert jx.sweep(model, Trajectory([END])).doses[0] == pytest.approx(1 + 0.2 * np.sqrt(np.pi))


@pytest.mark.parametrize(
    ("history", "area"),
    [(lambda t: bell(t, -37, 0.02), 0.02 * np.sqrt(np.pi)), (lambda t: abs(t + 37) < 0.01, 0.02)],
)
def test_a_pulse_in_a_history_is_seen(history, area):
    model = jx.DelayODE(
        lambda s, lagged, p, t: {"x": lagged.y, "y": 0},
        state={"x": 1, "y": 0},
        delay=100,
        history=lambda p, t: {"y": history(t)},
    )
    assert jx.sweep(model, Trajectory([END])).x[0] == pytest.approx(1 + area, rel=1e-5)


def test_a_pulse_in_an_outcome_is_seen():
    asked = Outcomes({"area": "integral(exp(2e6 * (cos(2 * pi * (t - a) / 365) - 1)))"}, until=END)
    ds = jx.sweep(decay(lambda t, a, w: 0), asked, grid={"a": POINTS["a"]})
    assert_allclose(ds.area, END * i0e(2e6), rtol=1e-7)


def test_a_loop_that_cannot_be_seen_into_needs_max_step():
    model = decay(lambda t, a, w: lax.fori_loop(0, w.astype(int), lambda i, x: bell(t, a, w), 0.0))
    with pytest.raises(jx.InputError, match=r"test_resolution.py, line .* max_step"):
        jx.sweep(model, Trajectory([END]))
    ds = jx.sweep(model, Trajectory([END], max_step=0.5))
    assert ds.S[0] == pytest.approx(1e6 * np.exp(-0.1 * np.sqrt(np.pi)))


@pytest.mark.parametrize(
    "shape",
    [lambda t, a, w: w, lambda t, a, w: 1 + w * jnp.cos(angle(t, a)) - jnp.sin(2 * angle(t, a))],
)
def test_plain_seasons_cost_nothing(shape, x64):
    p = Named({"a": jnp.ones(()), "w": jnp.ones(()), "S0": jnp.ones(())})
    switches = InitialValueProblem(decay(shape), p).switches
    assert not (switches.has_features or switches.count)
