"""What a first case meets: the disease-free state, R0, and whether the hosts resist."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.steady.disease_free import (
    DiseaseFree,
    WithoutInfection,
    checked_r0,
)
from jaxepi.analyses.steady.equations import Equations
from jaxepi.numerics.linear.matrices import times

_AT_THRESHOLD = 1e-10


class Invasion(NamedTuple):
    clear: DiseaseFree
    r0: Array
    resists: Array
    """The disease-free state attracts."""
    imported: Array
    crowded: Array
    """A state in which most of the hosts are infected."""


def invasion_of(equations: Equations) -> tuple[Invasion, Equations]:
    """The invasion, and the equations on the scale of the hosts that it meets."""
    start, n = equations.structure.start, equations.dynamics.states
    healthy = WithoutInfection(equations)
    clear = healthy.state()
    r0, imported = checked_r0(equations, clear), healthy.imports_cases(clear.x)
    resists = (r0 <= 1 + _AT_THRESHOLD) & clear.attracts & ~imported
    hosts = jnp.maximum(jnp.where(clear.found & ~clear.unbounded, clear.x[:n], 0), start[:n])
    scale = jnp.maximum(equations.structure.scale, hosts.sum())
    crowded = _mostly_infected(equations, healthy.origins, hosts, scale)
    return Invasion(clear, r0, resists, imported, crowded), equations.rescaled(scale)


def _mostly_infected(equations: Equations, origins: Array, hosts: Array, scale: Array) -> Array:
    """Nine hosts in ten infected, each in the classes that infection takes them to."""
    dynamics, n = equations.dynamics, equations.dynamics.states
    ill, takers = dynamics.infected[:n], origins.sum(0)
    shares = times(origins, hosts / jnp.maximum(takers, 1))
    shares = jnp.where(ill, jnp.where(shares > 0, shares, scale / ill.sum()), 0)
    crowded = jnp.where(ill, 0.9 * scale * shares / shares.sum(), 0.1 * hosts + 0.01 * scale / n)
    crowded = jnp.minimum(
        crowded, 0.9 * dynamics.box.high[:n] + 0.1 * np.maximum(dynamics.box.low[:n], 0)
    )
    return dynamics.phase(crowded, equations.p)[: dynamics.unknowns]
