"""An SIRS whose immunity lasts exactly `tau` days, in a town of a million."""

import jaxepi as jx


def rates(s, lagged, p, t):
    new = p.beta * s.S * s.I / p.N
    recovering, waning = p.recovery * s.I, p.recovery * lagged.I
    return {"S": waning - new, "I": new - recovering, "R": recovering - waning}


model = jx.DelayODE(
    rates,
    name="fixed_immunity",
    state={"S": "N - 100", "I": 100, "R": 0},
    params={
        "tau": jx.Parameter(60, "days of immunity", low=0, ends="()", symbol="τ"),
        "beta": jx.Parameter(0.4, "transmission rate", low=0),
        "recovery": jx.Parameter(0.2, "recovery rate", low=0),
        "N": jx.Parameter(1e6, "population", low=100),
    },
    delay="tau",
    history=lambda p, t: {"I": 0.0},  # Nobody recovered before day 0, so nobody is due to wane.
    infected="I",
)
model.labels.update(S="susceptible", I="infectious", R="immune")
