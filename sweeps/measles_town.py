"""Measles in one town: a seasonal SEIR with births and imported cases, in days and people."""

import jax.numpy as jnp

import jaxepi as jx


def infection(s, p, t):
    season = 1 + p.epsilon * jnp.cos(2 * jnp.pi * t / 365)
    return p.R0 * p.recovery * season * s.S * s.I / p.N + p.imports * p.R0 * s.S / p.N


model = jx.JumpProcess(
    name="measles",
    state={"S": "floor(N / R0)", "E": "ceil(N * mu / onset)", "I": "ceil(N * mu / recovery)"},
    params={
        "N": jx.Parameter(1e5, "population size", low=1),
        "R0": 17,
        "epsilon": 0.1,
        "onset": 1 / 8,
        "recovery": 1 / 5,
        "mu": 0.02 / 365,
        "imports": 12 / 365,
    },
    events=[
        jx.Event({"S": 1}, lambda s, p, t: p.mu * p.N),
        jx.Event({"S": -1}, lambda s, p, t: p.mu * s.S),
        jx.Event({"S": -1, "E": 1}, infection),
        jx.Event({"E": -1, "I": 1}, lambda s, p, t: p.onset * s.E),
        jx.Event({"I": -1}, lambda s, p, t: p.recovery * s.I),
    ],
    infected=["E", "I"],
)
