"""Whooping cough, whose immunity wanes unless exposure boosts it. Time is in years.

The recovered R become the waning W, who either lose their immunity or are boosted back to R.
"""

import jaxepi as jx


def rates(s, p, t):
    new, boosted = p.beta * s.S * s.I, p.nu * p.beta * s.W * s.I
    leaving = 2 / p.immunity
    return {
        "S": p.mu * (1 - s.S) - new + leaving * s.W,
        "I": new - (p.recovery + p.mu) * s.I,
        "R": p.recovery * s.I + boosted - (leaving + p.mu) * s.R,
        "W": leaving * s.R - boosted - (leaving + p.mu) * s.W,
    }


model = jx.ODE(
    rates,
    name="sirws",
    state={"S": 0.065, "I": 0.002, "R": 0.83, "W": 0.103},
    params={
        "nu": jx.Parameter(5, "strength of boosting", low=0, symbol="ν"),
        "immunity": jx.Parameter(10, "years of unboosted immunity", 0, ends="()", symbol="D"),
        "beta": jx.Parameter(260, "transmission rate", low=0),
        "recovery": jx.Parameter(17, "recovery rate", low=0),
        "mu": jx.Parameter(1 / 80, "birth and death rate", low=0),
    },
    infected="I",
)
model.labels.update(S="susceptible share", I="infectious share", R="immune share", W="waning share")
