"""The r0 of a map is that of the next-generation matrix, however its step is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxepi as jx
from jaxepi.analyses import Boundary, Equilibrium
from jaxepi.models.parameters import Named

pytestmark = pytest.mark.usefixtures("unoptimised")

N, B, G, D = 1e6, 0.7, 0.2, 3e-8
SURVIVAL = np.exp(-D * N)


def risk(s):
    return 1 - jnp.exp(-B * s.I / N)


def crowded(s):
    return jnp.exp(-D * (s.S + s.I))


# The next number of infectives, with the F and T of a disease-free population of N.
STEPS = {
    "risk": (lambda s: (1 - G) * s.I + s.S * risk(s), B, 1 - G),
    "Euler": (lambda s: s.I + B * s.S * s.I / (s.S + s.I) - G * s.I, B, 1 - G),
    "those who leave S": (lambda s: (1 - G) * s.I + s.S - s.S * jnp.exp(-B * s.I / N), B, 1 - G),
    "expm1": (lambda s: s.I * np.exp(-G) - s.S * jnp.expm1(-B * s.I / N), B, np.exp(-G)),
    "Reed-Frost": (lambda s: s.S * (1 - (1 - B / N) ** s.I), -N * np.log1p(-B / N), 0),
    "Beverton-Holt": (lambda s: (1 - G) * s.I + s.S - s.S / (1 + B * s.I / N), B, 1 - G),
    "clipped": (lambda s: jnp.clip(s.I + s.S * risk(s) - G * s.I, 0, N), B, 1 - G),
    "capped": (lambda s: (1 - G) * s.I + jnp.minimum(s.S, B * s.I), B, 1 - G),
    "rest of N": (lambda s: (1 - G) * s.I + B * (N - s.I) * s.I / N, B, 1 - G),
    "all who escape": (lambda s: N - (N - s.I) * jnp.exp(-B * s.I / N) - G * s.I, B, 1 - G),
    "scarce care": (lambda s: (1 - G / (1 + s.I / 9)) * s.I + N * risk(s), B, 1 - G),
    "linear crowding": (
        lambda s: (1 - G - D * (s.S + s.I)) * s.I + s.S * risk(s),
        B,
        1 - G - D * N,
    ),
    "Ricker crowding": (
        lambda s: crowded(s) * ((1 - G) * s.I + s.S * risk(s)),
        SURVIVAL * B,
        SURVIVAL * (1 - G),
    ),
    "chance of death": (
        lambda s: (1 - G - (1 - crowded(s))) * s.I + s.S * risk(s),
        B,
        SURVIVAL - G,
    ),
    "early growth": (lambda s: s.I + B * s.I - G * s.I, B, 1 - G),
}


@pytest.mark.parametrize("name", STEPS)
def test_new_infections_are_told_from_those_who_stay(name, x64):
    step, new, staying = STEPS[name]
    model = jx.Map(lambda s, p, t: {"S": s.S, "I": step(s)}, state={"S": N, "I": 1}, infected="I")

    def parts(ill):
        state = {"S": jnp.array(N), "I": ill}
        return model.infections(state, Named({}), jnp.array(0))["I"], step(Named(state))

    read, whole = jax.jit(jax.jacfwd(parts))(1e-100)
    assert_allclose([read, whole - read], [new, staying], atol=1e-9)


def test_a_host_and_a_vector_with_a_latent_class():
    def step(s, p, t):
        bitten = s.S * (1 - jnp.exp(-p.a * s.V / N))
        return {
            "S": s.S - bitten + p.g * s.I,
            "E": (1 - p.k) * s.E + bitten,
            "I": (1 - p.g) * s.I + p.k * s.E,
            "V": (1 - p.d) * s.V + p.a * (5 * N - s.V) * s.I / N,
        }

    draw, names = np.random.default_rng(1).uniform, ["a", "g", "k", "d"]
    state = {"S": N - 10, "E": 0, "I": 10, "V": 0}
    model = jx.Map(step, state=state, params=dict.fromkeys(names, 0.1), infected=["E", "I", "V"])
    ds = jx.sweep(model, Equilibrium(), points={name: draw(0.02, 0.4, 12) for name in names})
    assert_allclose(ds.r0, np.sqrt(5 * ds.a**2 / (ds.g * ds.d)))


@pytest.mark.parametrize("marked", [None, lambda s, old, p, t: p.b * s.I * (1 - s.I)])
def test_an_infection_of_fixed_length(marked):
    def step(s, old, p, t):
        new, cured = (p.b * x.I * (1 - x.I) for x in (s, old))
        return {"I": (1 - p.mu) * s.I + new - (1 - p.mu) ** p.tau * cured}

    model = jx.DelayMap(
        step,
        state={"I": 0.01},
        params={"b": 0.3, "mu": 0.05, "tau": 5},
        delay="tau",
        infected="I",
        new_infections=marked,
    )
    ds = jx.sweep(model, Equilibrium(), grid={"tau": [2, 7]})
    assert_allclose(ds.r0, 0.3 * (1 - 0.95**ds.tau) / 0.05)


def test_seasons_divide_the_new_infections_until_nothing_grows():
    def step(s, p, t):
        return {"I": 0.7 * s.I + 0.6 * (1 + 0.8 * jnp.sin(2 * jnp.pi * t / 12)) * s.I * (1 - s.I)}

    beta = 0.6 * (1 + 0.8 * np.sin(2 * np.pi * np.arange(12) / 12))
    ds = jx.sweep(jx.Map(step, state={"I": 0.01}, infected="I", cycle=12), Equilibrium())
    assert ds.r0 == pytest.approx(brentq(lambda r: np.log(0.7 + beta / r).sum(), 1, 9))


def test_a_step_that_hides_its_new_infections_has_a_threshold_but_no_r0():
    def step(s, p, t):
        return {"I": p.k * s.I * jnp.exp(-s.I)}

    model = jx.Map(step, state={"I": 0.1}, params={"k": 2}, infected="I")
    ds = jx.sweep(model, Equilibrium())
    assert "r0" not in ds and ds.I_star == pytest.approx(np.log(2))
    assert jx.sweep(model, Boundary("threshold", "k", [0.1, 3])).k == pytest.approx(1)


def test_vertical_transmission_counts_in_the_map_as_in_its_chain():
    model = jx.models.VerticalSIS()
    points = {"a": [0.9, 0.3], "m": [0.5, 2], "q_utero": [1, 0.6], "p_newborn": [0, 0.4]}
    chain = model.with_optional(points).stochastic().proportions()
    own, of_chain = (jx.sweep(x, Equilibrium(), points=points).r0 for x in (model, chain))
    assert own[0] == pytest.approx((-np.log(0.9) - 0.5 * np.log(0.3) + 0.5 * 0.3) / 0.8)
    assert_allclose(own, of_chain)
