"""A stay of fixed length needs a history, unless it starts with what the default past put in it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as jx
from jaxepi.analyses import Equilibrium, Trajectory


def infections(s, p, t):
    return p.beta * (1 + p.seasons * jnp.sin(t / 9)) * s.S * s.I / 1e6


def seir(s, old, p, t, surviving):
    new, onsets = infections(s, p, t), surviving * infections(old, p, t - p.tau)
    return {
        "S": p.mu * (1e6 - s.S) - new,
        "E": new - onsets - p.mu * s.E,
        "I": onsets - (0.2 + p.mu) * s.I,
    }


def latent(kind, exposed, **options):
    def equations(s, old, p, t):
        if kind is jx.DelayODE:
            return seir(s, old, p, t, jnp.exp(-p.mu * p.tau))
        return {k: s[k] + x for k, x in seir(s, old, p, t, (1 - p.mu) ** p.tau).items()}

    params = {"beta": 0.5, "tau": 5, "mu": 0, "seasons": 0}
    state = {"S": 9e5, "E": exposed, "I": 100}
    return kind(equations, state=state, params=params, delay="tau", infected=["E", "I"], **options)


@pytest.mark.parametrize("kind", [jx.DelayODE, jx.DelayMap])
@pytest.mark.parametrize("params", [{}, {"mu": 0.01}, {"seasons": 0.3}])
def test_a_latent_period_needs_a_history(kind, params):
    with pytest.raises(jx.InputError, match=r"needs a history. E loses"):
        jx.sweep(latent(kind, 0), Trajectory([9]), params=params)


@pytest.mark.parametrize(
    ("kind", "exposed"),
    [
        (jx.DelayODE, "beta * 90 * (1 - exp(-mu * tau)) / mu"),
        (jx.DelayMap, "beta * 90 * (1 - (1 - mu) ** tau) / mu"),
    ],
)
def test_a_start_that_agrees_with_the_past_needs_none(kind, exposed):
    grid = {"tau": [2, 9], "beta": [0.01, 0.1]}
    ds = jx.sweep(latent(kind, exposed), Trajectory([900]), grid=grid, params={"mu": 1e-4})
    assert not ds.status.any() and abs(ds.E).max() < 1e-6


def test_an_equilibrium_needs_it_only_if_nobody_dies():
    def planned(mu):
        def sis(s, old, p, t):
            new, cured = (0.5 * x.I * (1 - x.I) for x in (s, old))
            return {"I": new - np.exp(-5 * mu) * cured - mu * s.I}

        model = jx.DelayODE(sis, state={"I": 0.01}, delay=5, infected="I")
        return jx.sweep(model, Equilibrium())

    assert planned(0.1).I_star == pytest.approx(1 - 0.1 / (0.5 * -np.expm1(-0.5)))
    with pytest.raises(jx.InputError, match="needs a history"):
        planned(0)


@pytest.mark.parametrize(
    ("rates", "delay"),
    [
        (lambda s, old, p, t: {"I": -s.I, "R": s.I - old.I}, "a"),
        (lambda s, old, p, t: {"I": old.a.I * old.a.R - old.b.I * old.b.R, "R": 0}, ["a", "b"]),
    ],
)
def test_other_stays_are_found(rates, delay):
    state, params = {"I": 0.1, "R": 0.7}, {"a": 2, "b": 5}
    model = jx.DelayODE(rates, state=state, params=params, delay=delay, infected="I")
    with pytest.raises(jx.InputError, match="needs a history"):
        jx.sweep(model, Trajectory([1]))


@pytest.mark.parametrize(
    "rates",
    [
        lambda s, old, p, t: {"I": 8 * old.I * jnp.exp(-old.I) - s.I, "S": 0},  # Nicholson
        lambda s, old, p, t: {"I": s.I * (1 - old.I), "S": 0},  # Hutchinson
        lambda s, old, p, t: {"I": s.S * old.I - 0.2 * s.I, "S": 0.2 * s.I - s.S * old.I},  # Cooke
        lambda s, old, p, t: {"I": s.S * s.I / (1 + 9 * old.I) - 0.2 * s.I, "S": 0},
    ],
)
def test_a_delay_that_is_no_stay_needs_none(rates):
    model = jx.DelayODE(rates, state={"S": 0.9, "I": 0.1}, delay=1, infected="I")
    assert jx.sweep(model, Trajectory([1])).status == 0
