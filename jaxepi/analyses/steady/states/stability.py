"""Whether a steady state attracts, and whether the infected swing about it on their way there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.lanes import only_if
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.numerics.linear.eigenvalues import Complex, balanced, eigenvalues
from jaxepi.numerics.linear.matrices import row_of
from jaxepi.numerics.linear.responses import Response

_FAINTEST = 1e-6
"""A mode that moves the infected by less than this share is one that they do not feel."""
_VISIBLE_TURNS = 2


class Stability(NamedTuple):
    modes: Complex
    """The eigenvalues of the drift's Jacobian."""
    attracts: Array
    """Nothing grows, and nothing circles for ever."""
    repels: Array
    degenerate: Array
    """An eigenvalue is 0, as it is at a fold and in a continuum of states."""


def stability_of(dynamics: Dynamics, jacobian: Array) -> Stability:
    modes = eigenvalues(jacobian)
    growth, sizes = growth_rates(dynamics, modes), jnp.abs(modes.real) + jnp.abs(modes.imag)
    edge = dynamics.noise * (1e3 * sizes.max() + 10 * dynamics.subtracts)
    circles = (growth >= -edge) & (jnp.abs(modes.imag) > 1e4 * edge)
    attracts = jnp.all((growth <= edge) & ~circles)
    return Stability(modes, attracts, jnp.any(growth > edge), jnp.any(sizes <= edge))


def growth_rates(dynamics: Dynamics, modes: Complex) -> Array:
    """These have the signs and the order of the modes' exponents."""
    return modes.real + dynamics.subtracts * modes.square() / 2


def _turning(dynamics: Dynamics, modes: Complex) -> Array:
    # Rounding splits a double eigenvalue by about 1e-8.
    sizes = jnp.abs(modes.real) + jnp.abs(modes.imag)
    turns = jnp.abs(modes.imag) > 1e-6 * sizes + 1e3 * dynamics.noise * sizes.max()
    return turns | ((modes.real < -1 - 1e-14) & bool(dynamics.subtracts))


def slowest_mode_turns(dynamics: Dynamics, modes: Complex) -> Array:
    sizes = jnp.abs(modes.real) + jnp.abs(modes.imag)
    moves = sizes > dynamics.noise * 1e3 * sizes.max()
    growth = jnp.where(moves, growth_rates(dynamics, modes), -jnp.inf)
    return jnp.any(_turning(dynamics, modes) & (growth == growth.max()))


def infected_oscillate(
    dynamics: Dynamics,
    jacobian: Array,
    modes: Complex,
    phase: Array,
    disease_free: Array,
    wanted: Array,
) -> Array:
    """Whether the infected swing about the steady `phase` as they settle after an invasion.

    The slowest mode that they feel decides. Where that does not turn, one that does may still
    outweigh it for long enough to be seen, as under a slow decline of the hosts.
    """
    turning = _turning(dynamics, modes)
    if dynamics.phases == 1:
        return turning[0]
    index = np.arange(dynamics.phases)

    def by_modes() -> Array:
        exponents, (matrix, units) = dynamics.exponents(modes), balanced(jacobian)
        present = dynamics.infected & (index < dynamics.states) & (phase > 0)
        seen = jnp.where(present, units / jnp.where(present, phase, 1), 0) / present.sum()
        response = Response.of(matrix, (phase - disease_free) / units, seen)
        lasting = _VISIBLE_TURNS * 2 * np.pi / jnp.abs(exponents.imag)

        def weigh_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            waiting, straight, _ = state
            k = jnp.argmax(jnp.where(waiting, exponents.real, -jnp.inf))
            mode, turns = modes.each(lambda x: row_of(x, k)), row_of(turning, k)
            size = response.amplitude(mode)
            felt = ~(size < _FAINTEST)
            # What is left of each turning mode by then, against what is left of this one.
            left = jnp.exp((exponents.real - row_of(exponents.real, k)) * lasting)
            straight = jnp.where(felt & ~turns, jnp.maximum(straight, size / left), straight)
            shows = turns & felt & ~(size < row_of(straight, k))
            waiting &= (index != k) & ~(turning & (straight > 1 / _FAINTEST))
            return waiting, straight, shows

        def undecided(state: tuple[Array, Array, Array]) -> Array:
            return wanted & jnp.any(state[0] & turning) & ~state[2]

        first = exponents.real > -jnp.inf, jnp.zeros(dynamics.phases), jnp.array(False)
        return lax.while_loop(undecided, weigh_next, first)[2]

    return only_if(wanted & turning.any(), by_modes, jnp.array(False))
