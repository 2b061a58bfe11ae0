"""A class that is overdrawn fails the point and keeps its values, in every deterministic kind."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as jx
from jaxepi import Status
from jaxepi.analyses import Attractor, Equilibrium, Outcomes, Trajectory

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.SweepWarning")

TOWN = {"state": {"S": 1e6, "I": 10}, "params": {"doses": 0, "tau": 3}, "infected": "I"}
DOSES = {"doses": [4000, 6000]}
FAILS_SECOND = [Status.OK, Status.NEGATIVE_COUNT]


def rates(s, p, t):
    """The town fills up again after day 200, so only the middle of a run is at fault."""
    return {"S": jnp.where(t < 200, -p.doses, 0.1 * (1e6 - s.S)), "I": -0.1 * s.I}


def step(s, p, t):
    return {name: s[name] + x for name, x in rates(s, p, t).items()}


KINDS = {
    "ode": lambda **more: jx.ODE(rates, **TOWN | more),
    "delay_ode": lambda: jx.DelayODE(lambda s, old, p, t: rates(s, p, t), delay="tau", **TOWN),
    "map": lambda **more: jx.Map(step, **TOWN | more),
    "delay_map": lambda: jx.DelayMap(lambda s, old, p, t: step(s, p, t), delay="tau", **TOWN),
    "chain": lambda: jx.ChainBinomial(
        flows=[jx.Flow("S", None, lambda s, p, t: jnp.where(s.S < 0, -1.0, 0.0))],
        actions=[jx.At(200, lambda s, p, t: {"S": s.S - 200 * p.doses})],
        **TOWN,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_path_keeps_its_values(kind):
    ds = jx.sweep(KINDS[kind](), Trajectory([200, 400]), grid=DOSES)
    assert ds.status.values.tolist() == FAILS_SECOND
    assert_allclose(ds.S[:, 0], [2e5, -2e5])


@pytest.mark.parametrize("kind", ["ode", "map", "delay_map"])
def test_outcomes_and_attractors_see_a_dip_that_has_passed(kind):
    ds = jx.sweep(KINDS[kind](), Outcomes({"left": "final(S)"}, until=900), grid=DOSES)
    assert ds.status.values.tolist() == FAILS_SECOND
    assert_allclose(ds.left, 1e6)
    ds = jx.sweep(KINDS[kind](), Attractor(samples=1, lyapunov=False), grid=DOSES)
    assert ds.status.values.tolist() == FAILS_SECOND
    assert_allclose(ds.S, 1e6)


@pytest.mark.parametrize("kind", ["ode", "map"])
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"bounds": {"S": (-np.inf, 2e6)}}, Status.OK),
        ({"bounds": {"S": (0, 2e6)}}, Status.LEFT_BOUNDS),
        ({"infected": None}, Status.OK),
        ({"state": {"S": -100, "I": 10}}, Status.OK),
    ],
)
def test_what_is_no_count_may_be_negative(kind, options, status):
    ds = jx.sweep(KINDS[kind](**options), Trajectory([400]), params={"doses": 6000})
    assert ds.status == status


@pytest.mark.parametrize("kind", [jx.ODE, jx.Map])
def test_an_equilibrium_below_zero_is_refused(kind, unoptimised):
    def change(s, p, t):
        new, kept = 0.3 * s.S * s.I / 1e6, kind is jx.Map
        return {
            "S": kept * s.S + 0.005 * (1e6 - s.S) - p.doses - new,
            "I": (kept - 0.2) * s.I + new,
        }

    ds = jx.sweep(kind(change, **TOWN), Equilibrium(), grid=DOSES)
    assert ds.status.values.tolist() == FAILS_SECOND and ds.S_star[0] == pytest.approx(2e5)


def test_a_group_that_is_short_of_its_first_case_passes_on_its_debt_unharmed():
    def seir(s, p, t):
        new = 0.5 * s.S * s.I.sum() / 1e4
        return {"S": -new, "E": new - s.E / 3, "I": s.E / 3 - s.I / 5}

    model = jx.ODE(
        seir,
        state={"S": "N * (1 - cover) - 1", "E": 0, "I": 1},
        params={"cover": [0, 1], "N": 1e4},
        coords={"age": ["young", "old"]},
        dims=dict.fromkeys(["S", "E", "I", "cover"], "age"),
        infected=["E", "I"],
    )
    ds = jx.sweep(model, Trajectory(range(200)))
    assert ds.status == 0 and ds.E.min() < -0.01


@pytest.mark.parametrize("rtol", [None, 1e-5])
def test_the_error_of_a_class_that_empties_does_not_count(rtol):
    def seir(s, old, p, t):
        new, onsets = (p.beta * x.S * x.I / 1e8 for x in (s, old))
        return {"S": -new, "E": new - onsets, "I": onsets - 0.2 * s.I}

    model = jx.DelayODE(
        seir,
        state={"S": 1e8, "E": 0, "I": 5},
        params={"beta": 0.5},
        delay=5,
        history=lambda p, t: {"I": 0},
        infected=["E", "I"],
    )
    betas = {"beta": np.random.default_rng(0).uniform(0.1, 3, 16)}
    ds = jx.sweep(model, Trajectory([5000], rtol=rtol), grid=betas)
    assert not ds.status.any() and ds.E.min() < 0
