"""An SEIR epidemic in a city of two million, whose transmission is cut for a while. In days."""

import jax.numpy as jnp

import jaxepi as jx


def rates(s, p, t):
    in_force = (p.start <= t) & (t < p.start + p.days)
    infections = p.beta * jnp.where(in_force, 1 - p.cut, 1) * s.S * s.I / p.N
    onsets, recoveries = s.E / p.latent, s.I / p.infectious
    return {"S": -infections, "E": infections - onsets, "I": onsets - recoveries, "R": recoveries}


model = jx.ODE(
    rates,
    name="city",
    state={"S": "N - seeds", "E": 0, "I": "seeds", "R": 0},
    params={
        "N": jx.Parameter(2e6, "population", low=1),
        "seeds": jx.Parameter(100, "first cases", low=0),
        "beta": jx.Parameter(0.5, "transmission rate", low=0),
        "latent": jx.Parameter(3, "mean days from infection to illness", low=0, ends="()"),
        "infectious": jx.Parameter(5, "mean days of illness", low=0, ends="()"),
        "start": jx.Parameter(30, "first day of the measures", low=0),
        "days": jx.Parameter(365, "days of the measures", low=0),
        "cut": jx.Parameter(0, "share of transmission prevented", 0, 1),
    },
    infected=["E", "I"],
)
model.labels.update(S="susceptible", E="exposed", I="people infectious", R="recovered")
