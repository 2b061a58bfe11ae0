"""The benchmarks' models, as a user would write them: in plain `jax.numpy`, with no tuning."""

import jax.numpy as jnp

import jaxepi as jx

POISSON_SIS = jx.Map(
    lambda s, p, t: {"y": (1 - p.g) * s.y + (1 - s.y) * (1 - jnp.exp(-p.m1 * s.y))},
    state={"y": 0.01},
    params={"m1": 2.0, "g": 0.5},
    infected="y",
)

SEIRS = jx.JumpProcess(
    state={"S": 0.999, "E": 0, "I": 0.001, "R": 0},
    params={"beta": 0.5, "g": 0.2, "a": 0.25, "w": 0.01, "mu": 1e-3},
    infected=["E", "I"],
    events=[
        jx.Event({"S": 1}, lambda s, p, t: p.mu),
        jx.Event({"S": -1, "E": 1}, lambda s, p, t: p.beta * s.S * s.I),
        jx.Event({"E": -1, "I": 1}, lambda s, p, t: p.a * s.E),
        jx.Event({"I": -1, "R": 1}, lambda s, p, t: p.g * s.I),
        jx.Event({"R": -1, "S": 1}, lambda s, p, t: p.w * s.R),
        *[jx.Event({x: -1}, lambda s, p, t, x=x: p.mu * s[x]) for x in "SEIR"],
    ],
)


def _seasonal_step(s, p, t):
    beta = p.beta * (1 + 0.1 * jnp.cos(2 * jnp.pi * t / 52))
    new = s.x * (1 - (1 - beta / 100) ** (100 * s.y))
    return {"x": s.x - new + 0.05 * (1 - s.x), "y": s.y + new - (p.g + 0.05) * s.y}


SIR_MAP = jx.Map(_seasonal_step, state={"x": 0.9, "y": 0.01}, params={"beta": 1.0, "g": 0.2})
