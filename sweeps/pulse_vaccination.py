"""Measles, with a campaign that vaccinates a share of the susceptibles every few years."""

import jaxepi as jx


def rates(s, p, t):
    new = p.beta * s.S * s.I
    return {"S": p.mu * (1 - s.S) - new, "I": new - (p.recovery + p.mu) * s.I}


model = jx.ODE(
    rates,
    name="pulse_vaccination",
    state={"S": 0.055, "I": 1e-4},
    params={
        "cover": jx.Parameter(0.5, "share vaccinated in a campaign", 0, 1, symbol="p"),
        "interval": jx.Parameter(2, "years between campaigns", low=0, ends="()", symbol="T"),
        "beta": jx.Parameter(1800, "transmission rate", low=0),
        "recovery": jx.Parameter(100, "recovery rate", low=0),
        "mu": jx.Parameter(0.02, "birth and death rate", low=0),
    },
    infected="I",
    actions=[jx.At(0, lambda s, p, t: {"S": (1 - p.cover) * s.S}, every="interval")],
)
model.labels.update(S="susceptible share", I="infectious share")
