"""Equilibria, r0 and thresholds of maps, mean fields and ODEs, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import jaxepi as jx
from jaxepi.analyses import Boundary, Equilibrium
from jaxepi.models import Logistic, OpenSI

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_a_map_without_infection():
    r = np.array([0.5, 1, 1.5, 2.5, 3.5, 4.5])
    ds = jx.sweep(Logistic(), Equilibrium(), grid={"r": r})
    assert ds.x_star.values == pytest.approx(np.maximum(1 - 1 / r, 0), abs=1e-14)
    assert ds.slope.values == pytest.approx(np.minimum(r, 2 - r))
    assert ds.case.values.tolist() == [1, 1, 2, 3, 5, 5]


def test_a_backward_bifurcation_in_a_users_map():
    def new(s, p, t):
        return p.beta * s.y * (1 + 4 * s.y) * (1 - s.y)

    model = jx.Map(
        lambda s, p, t: {"y": 0.9 * s.y + new(s, p, t)},
        state={"y": 0.01},
        params={"beta": 0.1},
        bounds={"y": (0, 1)},
        infected="y",
        new_infections=new,
    )
    beta = np.array([0.06, 0.0641, 0.08, 0.1, 0.2])
    ds = jx.sweep(model, Equilibrium(derivatives="beta"), grid={"beta": beta})
    root = np.sqrt(25 - 1.6 / beta[1:])
    assert ds.y_star.values == pytest.approx([0, *(3 + root) / 8], abs=1e-13)
    assert ds.d_y_star_d_beta.values == pytest.approx([0, *0.1 / (root * beta[1:] ** 2)])
    assert ds.r0.values == pytest.approx(10 * beta) and ds.d_r0_d_beta.values == pytest.approx(10)
    assert ds.case.values.tolist() == [1, 4, 4, 4, 2]


def test_seirs_ode_at_any_population_and_right_at_its_threshold(lowered_for_cuda):
    seirs = jx.JumpProcess(
        state={"x": "N - 1", "e": 0, "y": "1", "z": 0},
        params={"N": 1000, "beta": 0.5, "nu": 0.25, "g": 0.2, "w": 0.01},
        infected=["e", "y"],
        events=[
            jx.Event({"x": -1, "e": 1}, lambda s, p, t: p.beta * s.x * s.y / p.N),
            jx.Event({"e": -1, "y": 1}, lambda s, p, t: p.nu * s.e),
            jx.Event({"y": -1, "z": 1}, lambda s, p, t: p.g * s.y),
            jx.Event({"z": -1, "x": 1}, lambda s, p, t: p.w * s.z),
        ],
    )
    r0 = np.array([0, 1 - 1e-7, 1, 1 + 1e-6, 1.001, 2.5, 100])
    ds = jx.sweep(seirs, Equilibrium(), grid={"N": [10, 1e4, 1e9], "beta": 0.2 * r0})
    share = 1 / np.maximum(r0, 1)
    for row in range(3):
        found = ds.isel(N=row)
        assert found.r0.values == pytest.approx(r0, rel=1e-12)
        assert (found.x_star / found.N).values == pytest.approx(share, rel=1e-10)
        assert (found.y_star / found.N).values == pytest.approx((1 - share) / 21.8, rel=1e-8, abs=0)
        assert found.case.values[:6].tolist() == [1, 1, 1, 2, 2, 3]


def test_open_si_threshold_has_the_factor_of_the_finite_population():
    ds = jx.sweep(OpenSI(), Boundary("threshold", "cbeta"), grid={"x0": [2, 10, 100, 1e6]})
    assert ds.cbeta.values == pytest.approx(0.08 * (1 - 1 / ds.x0.values), rel=1e-12)


def test_a_closed_sir_ends_at_the_final_size_or_where_a_break_stops_it():
    sir = jx.JumpProcess(
        state={"x": 10_000, "y": 1, "z": 0},
        params={"beta": 2, "g": 1, "stop": 1e4},
        infected="y",
        breaks=["stop"],
        events=[
            jx.Event({"x": -1, "y": 1}, lambda s, p, t: p.beta * (t < p.stop) * s.x * s.y / 1e4),
            jx.Event({"y": -1, "z": 1}, lambda s, p, t: jnp.where(t < p.stop, p.g, 1) * s.y),
        ],
    )
    rows = {"beta": [0.5, 1, 1.5, 8, 2], "g": [1, 1, 1, 1, 0], "stop": [4e3] * 4 + [4]}
    ds = jx.sweep(sir, Equilibrium(), points=rows)
    spared = [-1e4 / r * lambertw(-r * np.exp(-r * 1.0001)).real for r in rows["beta"][:4]]
    logistic = 10_001 / (1 + np.exp(2 * 1.0001 * 4) / 1e4)
    assert ds.x_star.values == pytest.approx([*spared, logistic], rel=1e-7)
    assert (ds.y_star == 0).all() and (ds.case == 1).all()


def test_a_mean_field_with_a_fixed_stay_is_the_delay_map():
    chain = jx.ChainBinomial(
        state={"x": 990, "y": 10},
        params={"gamma": 0.5, "sigma": 5},
        infected="y",
        flows=[
            jx.Flow("x", "y", lambda s, p, t: -jnp.expm1(-p.gamma * s.y / 1000)),
            jx.Flow("y", "x", after="sigma"),
        ],
    )
    sigma, y = np.array([1, 3, 8, 5]), np.array([0.2, 0.7, 1e-3, 0])
    gamma = np.append(-np.log1p(-y[:3] / (sigma[:3] * (1 - y[:3]))) / y[:3], 0.19)
    ds = jx.sweep(chain, Equilibrium(), points={"sigma": sigma, "gamma": gamma})
    assert ds.y_star.values == pytest.approx(1000 * y, rel=1e-8)
    assert ds.r0.values == pytest.approx(gamma * sigma, rel=1e-12)


def test_the_threshold_of_a_forced_map_is_that_of_its_whole_cycle():
    def new(s, p, t):
        return p.beta * (1 + p.epsilon * (-1.0) ** t) * s.y * (1 - s.y)

    model = jx.Map(
        lambda s, p, t: {"y": 0.5 * s.y + new(s, p, t)},
        state={"y": 0.01},
        params={"beta": 1, "epsilon": 0, "year": 2},
        infected="y",
        new_infections=new,
        cycle="year",
    )
    epsilon = np.array([0, 0.5, 0.9])
    ds = jx.sweep(model, Boundary("threshold", "beta", [0, 5]), grid={"epsilon": epsilon})
    beta = ds.beta.values
    assert (0.5 + beta) ** 2 - (beta * epsilon) ** 2 == pytest.approx(1, abs=1e-12)


def test_rates_that_never_stop_changing_are_refused():
    seasonal = jx.JumpProcess(
        state={"y": 1}, events=[jx.Event({"y": -1}, lambda s, p, t: (2 + jnp.sin(t)) * s.y)]
    )
    with pytest.raises(jx.InputError, match="keeps changing with t"):
        jx.sweep(seasonal, Equilibrium())


@pytest.mark.parametrize("kind", [jx.ODE, jx.Map])
def test_observables_have_levels_that_equations_can_use(kind, unoptimised):
    def sis(s, p, t):
        return {"I": (kind is jx.Map) * s.I + p.beta * (1e6 - s.I) * s.I / 1e6 - 0.2 * s.I}

    observables = {
        "beds": lambda s, p, t: 0.05 * s.I,
        "seen": lambda s, p, t: jnp.where(t < 5000, 0.1, 0.5) * s.I,
        "on weekdays": lambda s, p, t: (t % 7 < 5) * s.I,
    }
    model = kind(sis, state={"I": 9}, params={"beta": 0.4}, infected="I", observables=observables)
    ds = jx.sweep(model, Equilibrium(derivatives="beta"))
    found = [ds.beds_star, ds.d_beds_star_d_beta, ds.seen_star, ds["on weekdays_star"]]
    np.testing.assert_allclose(found, [25_000, 62_500, 250_000, np.nan])
    full = jx.analyses.Boundary("beds_star = 10000", "beta", [0.1, 0.9])
    assert jx.sweep(model, full).beta == pytest.approx(0.25)


def test_r0_is_taken_along_a_cycle_of_the_hosts():
    """van den Driessche and Yakubu (2019). Alone, these hosts have a cycle of two steps."""

    def step(s, p, t):
        hosts, new = s.S + s.I, -s.S * jnp.expm1(-p.beta * s.I)
        S = 35 * hosts * jnp.exp(-hosts) + 0.34 * (s.S - new + 0.36 * s.I)
        return {"S": S, "I": 0.34 * (new + 0.64 * s.I)}

    hosts = [2.0]
    for _ in range(500):
        hosts.append(35 * hosts[-1] * np.exp(-hosts[-1]) + 0.34 * hosts[-1])
    a, b = hosts[-2:]
    edge = np.roots([a * b, 0.64 * (a + b), 0.64**2 - 0.34**-2]).max()
    model = jx.Map(step, state={"S": 2, "I": 0.01}, params={"beta": 0.5}, infected="I")
    ds = jx.sweep(model, Equilibrium(), grid={"beta": [0.3, 0.55]})
    assert ds.r0.values == pytest.approx(ds.beta.values / edge, rel=1e-9)


def test_r0_along_a_limit_cycle_of_the_hosts():
    """On the circle of radius 1 around (2, 2), the mean of S² is 4.5, and not the centre's 4."""

    def rates(s, p, t):
        x, y = s.S - 2, s.P - 2
        growth = 1 - x**2 - y**2
        return {"S": growth * x - y, "P": x + growth * y, "I": (p.beta * s.S**2 - 0.5) * s.I}

    model = jx.ODE(rates, state={"S": 2.5, "P": 2, "I": 0}, params={"beta": 1}, infected="I")
    assert jx.sweep(model, Equilibrium(), params={"beta": 0.1}).r0 == pytest.approx(0.9, rel=1e-7)


def test_a_boundary_without_a_solution_says_on_which_side_the_bracket_lies():
    for condition in ("threshold", "y_star = 0.1"):
        search = Boundary(condition, "gamma", [0.3, 0.4])
        ds = jx.sweep(jx.models.DelaySIS(), search, grid={"sigma": [1, 3, 9]})
        assert ds.side.values.tolist() == [-1, 0, 1] and not ds.status.any()
