"""The general process of Jacob and Viet's equation 6, for two herds that exchange animals.

Infection follows their SIS model within each herd, and as many animals die as are born.
"""

import jax.numpy as jnp
import numpy as np

import jaxepi as jx

BETWEEN_HERDS = np.array([[0, 1], [1, 0]])


def prevalence(s, p, t):
    return s.y / jnp.maximum(s.x + s.y, 1)


def adult_risk(s, p, t):
    """Of those who neither die nor migrate in this step."""
    return (1 - p.m - p.migration) * (1 - p.a ** prevalence(s, p, t))


def newborn_risk(s, p, t):
    return 1 - p.b ** prevalence(s, p, t)


def risk_with_ill_mother(s, p, t):
    return 1 - p.q * p.b ** prevalence(s, p, t)


model = jx.ChainBinomial(
    name="herds",
    state={"x": [180, 200], "y": [20, 0]},
    params={
        "a": jx.Parameter(0.6, "adult's chance of escape", 0, 1, "(]"),
        "b": jx.Parameter(0.3, "newborn's chance of escape", 0, 1, "(]"),
        "q": jx.Parameter(0.7, "chance of escaping an infected mother", 0, 1),
        "p": jx.Parameter(0.2, "recovery probability", 0, 1),
        "m": jx.Parameter(0.1, "mean number of newborns, and chance of death", 0, 1),
        "migration": jx.Parameter(0.001, "chance of moving to the other herd", 0, 1),
    },
    flows=[
        jx.Flow("x", "y", adult_risk),
        jx.Flow("y", "x", lambda s, p, t: (1 - p.m - p.migration) * p.p),
        *(jx.Flow(name, None, lambda s, p, t: p.m) for name in "xy"),
        *(
            jx.Flow(name, name, lambda s, p, t: p.migration * BETWEEN_HERDS, between="herd")
            for name in "xy"
        ),
    ],
    births=[
        jx.Birth("x", "x", lambda s, p, t: p.m, {"y": newborn_risk}),
        jx.Birth("y", "x", lambda s, p, t: p.m, {"y": risk_with_ill_mother}),
    ],
    constraints=["m + migration <= 1"],
    coords={"herd": ["infected at first", "healthy at first"]},
    dims={"x": "herd", "y": "herd"},
    infected="y",
)
model.labels.update(x="susceptibles", y="infectives")
