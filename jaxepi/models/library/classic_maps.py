"""Three maps that every tool for dynamical systems has, for comparison with them."""

import math

from jaxepi.models.maps import Map
from jaxepi.models.parameters import Parameter, nonnegative, probability
from jaxepi.numerics.functions.special import exp


class Logistic(Map):
    """x' = r x (1 − x). Above r = 4, nearly every orbit leaves [0, 1].

    May, "Simple mathematical models with very complicated dynamics".

    >>> import jaxepi as jx
    >>> ds = jx.sweep(jx.models.Logistic(), jx.analyses.Trajectory(times=[1]), params={"r": 2})
    >>> ds["x"].values
    array([0.32])
    """

    name = "logistic"
    transmission = "r"
    confined = True

    def __init__(self) -> None:
        super().__init__(
            lambda s, p, t: {"x": p.r * s.x * (1 - s.x)},
            state={"x": probability(0.2, "initial value", symbol="x₀")},
            params={"r": nonnegative(3.7, "growth rate")},
            bounds={"x": (0, 1)},
        )


class Ricker(Map):
    """x' = x exp(r (1 − x)), with x in units of the carrying capacity.

    Ricker, "Stock and recruitment".

    >>> import jaxepi as jx
    >>> ds = jx.sweep(jx.models.Ricker(), jx.analyses.Attractor(), grid={"r": [1.5, 2.2]})
    >>> ds["period"].values.tolist()
    [1, 2]
    """

    name = "ricker"
    transmission = "r"
    confined = True

    def __init__(self) -> None:
        super().__init__(
            lambda s, p, t: {"x": s.x * exp(p.r * (1 - s.x))},
            state={"x": nonnegative(0.5, "initial value", symbol="x₀")},
            params={"r": Parameter(2.8, "growth rate")},
            bounds={"x": (0, math.inf)},
        )


class Henon(Map):
    """x' = 1 − a x² + y, y' = b x.

    Hénon, "A two-dimensional mapping with a strange attractor".

    >>> import jaxepi as jx
    >>> ds = jx.sweep(jx.models.Henon(), jx.analyses.Attractor(steps=100_000))
    >>> round(float(ds["lyapunov"]), 2)
    0.42
    """

    name = "henon"

    def __init__(self) -> None:
        super().__init__(
            lambda s, p, t: {"x": 1 - p.a * s.x**2 + s.y, "y": p.b * s.x},
            state={"x": 0.1, "y": 0.1},
            params={"a": Parameter(1.4, "nonlinearity"), "b": Parameter(0.3, "contraction")},
        )
