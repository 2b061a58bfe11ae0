"""An SIR epidemic in four age groups, after a campaign of vaccination. Time is in days.

The contacts, the population and the risks of death are made up.
"""

import numpy as np

import jaxepi as jx

AGES = ["children", "young", "middle", "old"]
PEOPLE = np.array([200_000, 300_000, 300_000, 200_000])
# Row i has the daily contacts of one person of group i.
CONTACTS = [
    [11.0, 3.0, 1.8, 0.5],
    [2.0, 6.0, 2.5, 0.6],
    [1.2, 2.5, 4.0, 1.0],
    [0.5, 0.9, 1.5, 2.0],
]
GROWTH = np.abs(np.linalg.eigvals(CONTACTS)).max()


def rates(s, p, t):
    new = p.R0 / (GROWTH * p.infectious) * s.S * (p.C @ (s.I / p.N))
    recoveries = s.I / p.infectious
    return {"S": -new, "I": new - recoveries, "R": recoveries}


model = jx.ODE(
    rates,
    name="ages",
    state={"S": "N * (1 - cover) - I0", "I": 10, "R": 0},
    params={
        "R0": jx.Parameter(2.0, "reproduction number without vaccination", low=0),
        "infectious": jx.Parameter(5, "mean days of illness", low=0, ends="()"),
        "cover": jx.Parameter(0, "share made immune", 0, 1),
        "fatality": jx.Parameter([1e-4, 4e-4, 2e-3, 1.2e-2], "risk of death", 0, 1),
        "C": CONTACTS,
        "N": PEOPLE,
    },
    observables={"deaths": lambda s, p, t: p.fatality @ s.R},
    coords={"age": AGES},
    dims=dict.fromkeys(["S", "I", "R", "N", "cover", "fatality"], "age") | {"C": ("age", "age")},
    infected="I",
)
model.labels.update(S="susceptible", I="infectious", R="recovered", deaths="deaths in all")
