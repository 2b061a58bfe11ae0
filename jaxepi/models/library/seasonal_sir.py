"""The discrete measles model, with a transmission rate that follows the seasons."""

import math

import jax.numpy as jnp
from jax import Array

from jaxepi.models.base import State, real
from jaxepi.models.maps import Map
from jaxepi.models.parameters import Named, count, nonnegative, probability
from jaxepi.numerics.functions.special import expm1


def _step(s: Named, p: Named, t: Array) -> State:
    """A step is one generation of infection: every infective recovers in it."""
    season = jnp.cos(2 * math.pi * real(t % p.year.astype(int)) / p.year)
    cases = -s.x * expm1(-p.beta * (1 + p.epsilon * season) * s.y)
    return {"x": s.x - cases + p.mu * (1 - s.x), "y": cases}


class SeasonalSIR(Map):
    """y' = x (1 − exp(−β (1 + ε cos(2πt/year)) y)), x' = x − y' + μ (1 − x).

    Its fixed points and boundaries are those of the whole year's map.

    >>> import jaxepi as jx
    >>> yearly = jx.analyses.Attractor(every=26, lyapunov=False)
    >>> ds = jx.sweep(jx.models.SeasonalSIR(), yearly, grid={"epsilon": [0.02, 0.12]})
    >>> ds["period"].values.tolist()
    [1, 2]
    """

    name = "seasonal_sir"
    transmission = "beta"
    confined = True
    units = "proportion"

    def __init__(self) -> None:
        super().__init__(
            _step,
            state={
                "x": probability(1 / 17, "initial proportion susceptible", symbol="x₀"),
                "y": probability(7.2e-4, "initial proportion infected", symbol="y₀"),
            },
            params={
                "beta": nonnegative(17.0, "mean transmission rate", symbol="β"),
                "epsilon": probability(0.1, "seasonal amplitude", symbol="ε"),
                "mu": probability(0.02 / 26, "births per step", symbol="μ"),
                "year": count(26, "steps in a year", 1),
            },
            bounds={"x": (0, 1), "y": (0, 1)},
            infected="y",
            cycle="year",
        )
        self.labels = {"x": "proportion susceptible x", "y": "proportion infected y"}
