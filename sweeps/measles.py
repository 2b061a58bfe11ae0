"""Measles with seasonal transmission: an SEIR with births, in years and shares of the people."""

import jax.numpy as jnp

import jaxepi as jx


def rates(s, p, t):
    new = p.beta * (1 + p.epsilon * jnp.cos(2 * jnp.pi * t)) * s.S * s.I
    return {
        "S": p.mu * (1 - s.S) - new,
        "E": new - (p.onset + p.mu) * s.E,
        "I": p.onset * s.E - (p.recovery + p.mu) * s.I,
    }


model = jx.ODE(
    rates,
    name="measles",
    state={"S": "recovery / beta", "E": 5e-4, "I": 2e-4},
    params={
        "beta": jx.Parameter(1800, "mean transmission rate per year", 0, ends="()", symbol="β"),
        "epsilon": jx.Parameter(0.1, "strength of the seasons", 0, 1, symbol="ε"),
        "onset": jx.Parameter(35.84, "rate of becoming infectious", low=0),
        "recovery": jx.Parameter(100, "recovery rate", low=0),
        "mu": jx.Parameter(0.02, "birth and death rate", low=0),
    },
    infected=["E", "I"],
    cycle=1,
)
model.labels.update(S="susceptible share", E="exposed share", I="infectious share")
