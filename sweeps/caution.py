"""An SIRS map in which people cut their contacts as they learn of cases.

A step is about one generation of infection. Caution follows the cases that people see around them
now, and the reports A, which lag behind. A prompt response overshoots from one step to the next,
and a late one makes waves.
"""

import jax.numpy as jnp

import jaxepi as jx


def new_infections(s, p, t):
    perceived = (1 - p.late) * s.I + p.late * s.A
    contacts = jnp.exp(-p.caution * perceived)
    return -s.S * jnp.expm1(-p.beta * contacts * s.I)


def step(s, p, t):
    new = new_infections(s, p, t)
    return {
        "S": s.S - new + p.waning * (1 - s.S - s.I),
        "I": (1 - p.recovery) * s.I + new,
        "A": s.A + p.reporting * (s.I - s.A),
    }


model = jx.Map(
    step,
    name="caution",
    state={"S": 0.75, "I": 0.06, "A": 0.06},
    params={
        "beta": jx.Parameter(3.0, "transmission parameter", low=0, symbol="β"),
        "late": jx.Parameter(0.5, "share of caution that follows reports", low=0, high=1),
        "caution": jx.Parameter(50.0, "strength of caution", low=0),
        "recovery": jx.Parameter(0.98, "chance of recovery", low=0, high=1),
        "waning": jx.Parameter(0.3, "chance of losing immunity", low=0, high=1),
        "reporting": jx.Parameter(0.8, "weight of the latest report", low=0, high=1),
    },
    bounds={"S": (0, 1), "I": (0, 1), "A": (0, 1)},
    infected="I",
    new_infections=new_infections,
)
