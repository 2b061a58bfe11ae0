"""Steady states at which rounding could decide the answer, and searches that cannot succeed."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as jx
from jaxepi.analyses import Boundary, Equilibrium, FixedPoints

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_the_triple_root_of_a_pitchfork_is_listed_once():
    model = jx.Map(
        lambda s, p, t: {"x": s.x + (s.x - p.c) * (p.m - (s.x - p.c) ** 2) / 8},
        state={"x": 1.0},
        params={"m": 0.0, "c": 0.0},
    )
    ds = jx.sweep(model, FixedPoints(4), grid={"c": [0, 0.7], "m": [-0.5, 0, 1e-4, 0.25]})
    assert not ds.status.any() and (ds.roots_found == [1, 1, 3, 3]).all()
    offsets = (ds.x - ds.c).values
    assert offsets[:, :2, 0] == pytest.approx(0, abs=1e-4)
    assert offsets[:, 2:, :3] == pytest.approx(
        np.outer([0.01, 0.5], [-1, 0, 1]) + np.zeros((2, 1, 1)), abs=1e-9
    )
    assert (ds.stable[:, 2:, :3] == [True, False, True]).all() and ds.stable[:, 0, 0].all()


def test_a_centre_is_never_stable():
    predation = jx.JumpProcess(
        state={"hares": 400, "lynx": 25},
        params={"r": 1.0, "attack": 0.02, "d": 0.6},
        events=[
            jx.Event({"hares": 1}, lambda s, p, t: p.r * s.hares),
            jx.Event({"hares": -1, "lynx": 1}, lambda s, p, t: p.attack * s.hares * s.lynx),
            jx.Event({"lynx": -1}, lambda s, p, t: p.d * s.lynx),
        ],
    )
    r, d = np.random.default_rng(3).uniform(0.2, 3, (2, 40))
    ds = jx.sweep(predation, FixedPoints(3), points={"r": r, "d": d})
    assert (ds.roots_found == 2).all() and not ds.stable.any()
    centre = ds.isel(root=1)
    assert centre.hares.values == pytest.approx(d / 0.02)
    assert centre.lynx.values == pytest.approx(r / 0.02)
    assert centre.spectral_radius.values == pytest.approx(1)
    ds = jx.sweep(predation, Equilibrium(), points={"r": r[:8], "d": d[:8]})
    assert (ds.case == 5).all() and ds.hares_star.values == pytest.approx(d[:8] / 0.02)


def test_a_case_counter_has_no_level_and_no_say_in_the_fixed_points():
    def step(s, p, t):
        new = p.beta * s.y * (1 - s.y)
        return {"y": 0.8 * s.y + new, "cases": s.cases + new}

    model = jx.Map(step, state={"y": 0.01, "cases": 0}, params={"beta": 1}, bounds={"y": (0, 1)})
    ds = jx.sweep(model, FixedPoints(2), grid={"beta": [0.1, 0.4, 0.8]})
    assert not ds.status.any() and ds.roots_found.values.tolist() == [1, 2, 2]
    levels = np.array([[0, np.nan], [0, 0.5], [0, 0.75]])
    assert ds.y.values == pytest.approx(levels, nan_ok=True) and ds.cases.isnull().all()
    assert ds.stable.values.tolist() == [[True, False], [False, True], [False, True]]
    assert ds.spectral_radius.values[1:] == pytest.approx(np.array([[1.2, 0.8], [1.6, 0.4]]))


@pytest.mark.parametrize(("condition", "root"), [("threshold", 0.5), ("fold", 0.5), ("flip", 2.5)])
def test_a_failed_search_has_a_status_and_a_missing_boundary_has_none(condition, root):
    """The step is NaN where `contact` is negative, and the boundary is beta = root / √contact."""
    model = jx.Map(
        lambda s, p, t: {"y": 0.5 * s.y + p.beta * jnp.sqrt(p.contact) * s.y * (1 - s.y)},
        state={"y": 0.01},
        params={"beta": 1, "contact": 1},
        bounds={"y": (0, 1)},
        infected="y",
    )
    with pytest.warns(jx.SweepWarning, match="1 of 3 points failed"):
        ds = jx.sweep(model, Boundary(condition, "beta", [0.1, 3]), grid={"contact": [1, 1e-4, -1]})
    assert ds.beta.values == pytest.approx([root, np.nan, np.nan], nan_ok=True)
    assert ds.status.values.tolist() == [0, 0, jx.Status.NOT_CONVERGED]


def test_a_counter_is_seen_whatever_rounding_does_to_its_units():
    def step(s, p, t):
        new = 0.4 * (s.y / p.N) * (1 - s.y / p.N)
        return {"y": 0.8 * s.y + p.N * new, "cases": p.N * (s.cases / p.N + new)}

    model = jx.Map(step, state={"y": 1, "cases": 0}, params={"N": 100}, infected="y")
    ds = jx.sweep(model, Equilibrium(), grid={"N": np.arange(40, 120)})
    assert any(n * (1 / n) != 1 for n in ds.N.values)
    assert ds.y_star.values == pytest.approx(ds.N.values / 2) and ds.cases_star.isnull().all()


def test_an_epidemic_may_use_up_every_susceptible():
    """With infection at β x y / (x + y), y / x grows as exp((β − μ) t), so x goes first."""
    ds = jx.sweep(jx.models.GeneralSIR(), Equilibrium(), grid={"n": [4, 1e6], "beta": [1.5, 2, 9]})
    assert (ds.case == 1).all() and (ds.x_star < 1e-9 * ds.n).all()
    assert (ds.z_star / (ds.n + 1)).values == pytest.approx(1, rel=1e-9)
