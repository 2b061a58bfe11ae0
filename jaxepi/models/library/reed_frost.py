"""The Reed–Frost chain, in which infection lasts one generation."""

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import check_choice
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.individuals.flows import Flow
from jaxepi.models.parameters import Named, count, probability
from jaxepi.numerics.functions.special import expm1, log1p


def _reed_frost(s: Named, p: Named, t: Array) -> Array:
    certain = p.p == 1
    return jnp.where(certain, s.y > 0, -expm1(s.y * log1p(-jnp.where(certain, 0, p.p))))


def _greenwood(s: Named, p: Named, t: Array) -> Array:
    return jnp.where(s.y > 0, p.p, 0)


class ReedFrost(ChainBinomial):
    """New cases ~ Binomial(x, 1 − (1 − p)^y), from `n` susceptibles and `a` infectives.

    Each susceptible is first infected from outside with probability `community`. The Greenwood
    variant has p in place of 1 − (1 − p)^y while anyone is ill.

    >>> import jaxepi as jx
    >>> household = {"n": 2, "p": 0.5}
    >>> ds = jx.sweep(jx.models.ReedFrost(), jx.analyses.Trajectory(times=[1]), params=household)
    >>> ds["y"].values
    array([1.])
    """

    name = "reed_frost"
    transmission = "p"
    choices = {"variant": ("reed_frost", "greenwood")}  # noqa: RUF012

    def __init__(self, variant: str = "reed_frost") -> None:
        self.variant = check_choice("variant", variant, self.choices["variant"])
        super().__init__(
            state={"x": "n", "y": "a", "z": "0"},
            params={
                "n": count(10, "initial susceptibles"),
                "a": count(1, "initial infectives"),
                "p": probability(0.2, "chance that one infective infects one susceptible"),
                "community": probability(0.0, "chance of infection from outside"),
            },
            infected="y",
            opening=[Flow("x", "y", lambda s, p, t: p.community)],
            flows=[
                Flow("x", "y", _greenwood if variant == "greenwood" else _reed_frost),
                Flow("y", "z", lambda s, p, t: 1.0),
            ],
        )
        self.structure = {"variant": variant}
        self.labels |= {"x": "susceptibles x", "y": "infectives y", "z": "removed z"}
