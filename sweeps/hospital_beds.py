"""Shan and Zhu's (2014) SIR model, in which recovery slows once the ill outnumber the beds."""

import jaxepi as jx


def rates(s, p, t):
    new = p.beta * s.S * s.I / (s.S + s.I + s.R)
    recoveries = (p.slow + (p.fast - p.slow) * p.b / (p.b + s.I)) * s.I
    return {
        "S": p.births - p.d * s.S - new,
        "I": new - (p.d + p.fatal) * s.I - recoveries,
        "R": recoveries - p.d * s.R,
    }


model = jx.ODE(
    rates,
    name="hospital_beds",
    state={"S": 195.3, "I": 0.043, "R": 4.3},
    params={
        "b": jx.Parameter(0.0222, "hospital beds", low=0, ends="()"),
        "fast": jx.Parameter(10.45, "recovery rate with a bed", low=0, symbol="μ₁"),
        "slow": jx.Parameter(10, "recovery rate without one", low=0, symbol="μ₀"),
        "beta": jx.Parameter(11.5, "transmission rate", low=0, symbol="β"),
        "fatal": jx.Parameter(1, "rate of death from the disease", low=0),
        "d": jx.Parameter(0.1, "rate of other deaths", low=0),
        "births": jx.Parameter(20, "births", low=0),
    },
    infected="I",
)
