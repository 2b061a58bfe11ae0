"""A wrong `cycle` is refused for every kind of model, in every analysis that relies on it."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as jx
from jaxepi.analyses import Attractor, Boundary, Equilibrium, FixedPoints

SHARED = {"state": {"I": 0.01}, "params": {"b": 0.5, "year": 52, "tau": 1}, "infected": "I"}
SEASONS = {
    "wave": lambda p, t: 1 + 0.5 * jnp.sin(2 * jnp.pi * t / p.year),
    "one brief pulse": lambda p, t: 1 + 0.5 * (t % p.year // 1 == 40),
}


def models(season, cycle):
    def rates(s, p, t):
        return {"I": p.b * season(p, t) * s.I * (1 - s.I) - 0.5 * s.I}

    def step(s, p, t):
        return {"I": s.I + rates(s, p, t)["I"]}

    flow = jx.Flow("I", None, lambda s, p, t: 0.1 * season(p, t))
    process = jx.JumpProcess(
        events=[jx.Event({"I": -1}, lambda s, p, t: season(p, t) * s.I)], cycle=cycle, **SHARED
    )
    return {
        "map": jx.Map(step, cycle=cycle, **SHARED),
        "delay_map": jx.DelayMap(
            lambda s, old, p, t: step(old, p, t), delay="tau", cycle=cycle, **SHARED
        ),
        "ode": jx.ODE(rates, cycle=cycle, **SHARED),
        "chain": jx.ChainBinomial(flows=[flow], cycle=cycle, **SHARED),
        "process": process,
        "stepped": process.stepped(0.5),
    }


@pytest.mark.parametrize("season", SEASONS.values(), ids=SEASONS)
@pytest.mark.parametrize("cycle", [12, 26])
def test_every_kind_is_refused(season, cycle):
    for model in models(season, cycle).values():
        with pytest.raises(jx.InputError, match=f"cycle of {cycle}, but .* do not repeat"):
            jx.sweep(model, Equilibrium())


@pytest.mark.parametrize("kind", ["map", "ode"])
@pytest.mark.parametrize(
    "analysis",
    [Attractor(), FixedPoints(), Boundary("flip", "b", [0, 2]), Boundary("r0 = 2", "b", [0, 2])],
)
def test_every_analysis_refuses(kind, analysis):
    with pytest.raises(jx.InputError, match="do not repeat"):
        jx.sweep(models(SEASONS["wave"], 12)[kind], analysis)


def test_a_map_that_changes_once_has_no_steady_state():
    model = models(lambda p, t: SEASONS["wave"](p, t) * jnp.where(t < 3000, 1, 0.5), 52)["map"]
    with pytest.raises(jx.InputError, match="do not repeat"):
        jx.sweep(model, Equilibrium())


def test_a_cycle_that_is_wrong_at_one_point_fails_only_that():
    """A multiple of the period is a cycle too."""
    years, model = np.full(400, 52), models(SEASONS["wave"], 104)["map"]
    years[7] = 50
    with pytest.warns(jx.SweepWarning, match="1 impossible_parameters"):
        ds = jx.sweep(model, Boundary("threshold", "b", [0.1, 2]), points={"year": years})
    season = 1 + 0.5 * np.sin(2 * np.pi * np.arange(52) / 52)
    threshold = brentq(lambda b: np.log(0.5 + b * season).sum(), 0.1, 2)
    np.testing.assert_allclose(ds.b, np.where(years == 52, threshold, np.nan))
