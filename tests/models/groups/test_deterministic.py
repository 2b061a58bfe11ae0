import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxepi as jx
from jaxepi.analyses import Attractor, Boundary, Equilibrium, FixedPoints, Trajectory

SEEDS = np.array([10.0, 0.0, 5.0])


def escaping(sir, susceptible, beta=0.04):
    """The final-size equation, by iteration."""
    left = np.zeros(3)
    for _ in range(2000):
        left = susceptible * np.exp(-beta / 0.2 * sir.C @ ((susceptible + SEEDS - left) / sir.N))
    return left


@pytest.mark.parametrize("kind", ["ode", "map", "chain", "jump"])
def test_attack_rates_solve_the_final_size_equation(sir, kind):
    ds = jx.sweep(sir.made(kind), Trajectory([0, 1500]), grid={"cover[child]": [0, 0.3]})
    assert ds["S"].dims == ("cover[child]", "time", "age")
    assert ds["age"].values.tolist() == sir.ages
    for row, cover in zip(ds["S"].values, [0, 0.3], strict=True):
        assert row[1] == pytest.approx(escaping(sir, sir.N * [1 - cover, 1, 1] - SEEDS), rel=1e-8)


@pytest.mark.parametrize("kind", ["ode", "chain"])
def test_r0_is_the_spectral_radius(sir, kind):
    ds = jx.sweep(sir.made(kind), Equilibrium(), grid={"cover[adult]": [0, 0.5]})
    assert ds["r0"].values == pytest.approx([sir.r0(), sir.r0(cover=[0, 0.5, 0])], rel=1e-10)
    assert ds["S_star"].values[0] == pytest.approx(escaping(sir, sir.N - SEEDS), rel=1e-6)


def test_a_boundary_solves_for_an_element(sir):
    boundary = Boundary(solve_for="cover[child]", bracket=[0, 0.9])
    found = jx.sweep(sir.made("ode"), boundary, params={"beta": 0.02})["cover[child]"].item()
    assert found == pytest.approx(brentq(lambda x: sir.r0(0.02, [x, 0, 0]) - 1, 0, 0.9), rel=1e-9)


def test_derivatives_by_an_element_and_by_a_whole_array(sir):
    analysis = Trajectory([1500], derivatives=["cover[old]", "cover", "I_initial[old]"])
    ds = jx.sweep(sir.made("map"), analysis, params={"cover": 0.1})
    for name, direction in {"cover[old]": np.array([0, 0, 1]), "cover": np.ones(3)}.items():
        up, down = (escaping(sir, sir.N * (0.9 - h * direction) - SEEDS) for h in (1e-6, -1e-6))
        assert ds[f"d_S_d_{name}"].values[0] == pytest.approx((up - down) / 2e-6, rel=1e-6)
    total = sum(ds[f"d_{name}_d_I_initial[old]"] for name in "SIR")
    assert np.abs(total).max() < 1e-9 < np.abs(ds["d_R_d_I_initial[old]"]).min()


def test_the_peak_and_observables_are_of_the_whole_population(sir):
    seen = {"ill": lambda s, p, t: s.I.sum(), "share": lambda s, p, t: s.I / p.N}
    ds = jx.sweep(sir.made("chain", observables=seen), Trajectory(range(120), peak=True))
    assert ds["share"].dims == ("time", "age")
    np.testing.assert_allclose(ds["ill"], ds["I"].sum("age"))
    assert ds["peak_height"] == pytest.approx(ds["ill"].max().item())
    assert ds["peak_time"] == ds["ill"].idxmax()


def test_arrays_give_what_the_classes_give_written_out(sir):
    def one_by_one(s, lagged, p, t):
        ill = [lagged[f"y{j}"] for j in range(3)]
        met = [sum(float(sir.C[i, j]) * ill[j] for j in range(3)) for i in range(3)]
        return {f"y{i}": 0.6 * s[f"y{i}"] + (1 - s[f"y{i}"]) * p.b * met[i] for i in range(3)}

    def together(s, lagged, p, t):
        return {"y": 0.6 * s.y + (1 - s.y) * p.b * (sir.C @ lagged.y)}

    common = {"params": {"b": 0.06, "tau": 2}, "delay": "tau"}
    classes = {f"y{i}": 0.01 * i for i in range(3)}
    plain = jx.DelayMap(one_by_one, state=classes, **common)
    arrays = jx.DelayMap(
        together, state={"y": [0, 0.01, 0.02]}, dims={"y": "age"}, bounds={"y": (0, 1)}, **common
    )
    for analysis in (Trajectory([3, 20], peak=False), Attractor(samples=2)):
        a, b = (jx.sweep(m, analysis, grid={"tau": [0, 3]}) for m in (plain, arrays))
        np.testing.assert_allclose(b["y"], np.stack([a[name] for name in classes], -1), 1e-12)
    np.testing.assert_allclose(b["lyapunov"], a["lyapunov"], atol=2e-3)
    roots = jx.sweep(arrays, FixedPoints(max_roots=2))
    np.testing.assert_allclose(roots["y"][1], b["y"][0, -1], 1e-9)
    assert roots["stable"].values.tolist() == [False, True]


def test_a_delay_equation_follows_the_method_of_steps(sir):
    def rates(s, lagged, p, t):
        return {"x": sir.C @ lagged.x / 10 - s.x}

    model = jx.DelayODE(rates, state={"x": [1, 0, 2]}, dims={"x": "age"}, delay=1)

    def both(t, y):
        return np.append(sir.C @ [1, 0, 2] / 10 - y[:3], sir.C @ y[:3] / 10 - y[3:])

    def at_one(start):
        return solve_ivp(both, (0, 1), [1, 0, 2, *start], rtol=1e-12, atol=1e-14).y[:, -1]

    expected = at_one(at_one([0, 0, 0])[:3])[3:]
    assert jx.sweep(model, Trajectory([2]))["x"].values[0] == pytest.approx(expected, rel=1e-8)


def test_totals_of_each_group_do_not_hide_the_exponent(sir):
    def sis(s, p, t):
        new, cured = s.S * -jnp.expm1(-sir.force(s, p)), p.g * s.I
        return {"S": s.S - new + cured, "I": s.I + new - cured, "R": s.R + new}

    ds = jx.sweep(jx.Map(sis, **sir.keywords()), Attractor(samples=1))
    ill = ds["I"].values[0]
    escape = np.exp(-0.04 * sir.C @ (ill / sir.N))
    slopes = np.diag(escape - 0.2) + ((sir.N - ill) * escape)[:, None] * 0.04 * sir.C / sir.N
    assert ds["lyapunov"] == pytest.approx(np.log(np.abs(np.linalg.eigvals(slopes)).max()), 1e-6)
    assert ds["regime"] == 2


TRAVEL = np.array([[0, 0.1], [0.02, 0]])
AGEING = np.array([0.2, 0.1, 0.3])
START = np.array([[100.0, 0], [30, 20], [0, 7]])
PLACES = {
    "state": {"X": START},
    "params": {"M": TRAVEL},
    "coords": {"age": ["0-14", "15-64", "65+"], "town": ["a", "b"]},
    "dims": {"X": ("age", "town"), "M": ("town", "town")},
}
OLDER = np.diag(AGEING[:-1], 1) - np.diag([*AGEING[:-1], 0])
GENERATOR = np.kron(OLDER, np.eye(2)) + np.kron(np.eye(3), TRAVEL - np.diag(TRAVEL.sum(1)))


def test_flows_age_and_migrate():
    flows = [
        jx.Flow("X", "X", lambda s, p, t: p.M, between="town"),
        jx.Flow("X", "X", lambda s, p, t: AGEING[:, None] * jnp.ones(2), next_in="age"),
    ]
    ds = jx.sweep(jx.ChainBinomial(flows=flows, **PLACES), Trajectory([4]))
    expected = START.ravel() @ np.linalg.matrix_power(np.eye(6) + GENERATOR, 4)
    assert ds["X"].dims == ("time", "age", "town")
    assert ds["X"].values.ravel() == pytest.approx(expected)


def test_events_age_and_migrate():
    events = [
        jx.Event({"X": -1}, lambda s, p, t: s.X[..., None] * p.M, between="town"),
        jx.Event({"X": -1}, lambda s, p, t: AGEING[:, None] * s.X, next_in="age"),
    ]
    process, expected = jx.JumpProcess(events=events, **PLACES), START.ravel() @ expm(4 * GENERATOR)
    assert jx.sweep(process, Trajectory([4]))["X"].values.ravel() == pytest.approx(expected, 1e-8)
    stepped = jx.sweep(process.stepped(0.001), Trajectory([4]))
    assert stepped["X"].values.ravel() == pytest.approx(expected, 1e-3)


def test_travel_does_not_restart_a_stay():
    chain = jx.ChainBinomial(
        state={"I": [100, 0], "R": 0},
        params={"days": 3},
        flows=[
            jx.Flow("I", "I", lambda s, p, t: TRAVEL, between="town"),
            jx.Flow("I", "R", after="days"),
        ],
        dims={"I": "town"},
    )
    ds = jx.sweep(chain, Trajectory([2, 3]))
    assert ds["I"].values[0] == pytest.approx([81.2, 18.8])
    assert ds["R"].values == pytest.approx([0, 100])
