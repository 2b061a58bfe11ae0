"""The disease-free state of any model, and its basic reproduction number.

Diekmann, Heesterbeek and Metz, "On the definition and the computation of the basic reproduction
ratio R0 in models for infectious diseases in heterogeneous populations".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady import Steady
from jaxepi.models.base import State, real
from jaxepi.models.maps import past_of
from jaxepi.models.parameters import Named
from jaxepi.numerics.matrices import null_projector, solve, spectral_radius, times
from jaxepi.numerics.newton import Box, attached, change_of, newton
from jaxepi.numerics.roots import Function, bracketed_root, implicit, undifferentiated

_SHIFT = 1e-7


class DiseaseFree(NamedTuple):
    x: Array
    isolated: Array
    """No other disease-free state nearby has the same conserved sums."""
    converged: Array


def infected_entries(steady: Steady) -> np.ndarray:
    """Which entries of a phase are infected classes or their history."""
    keys = [key for name in steady.model.infected for key in (name, f"_{name}", past_of(name))]
    return np.isin(steady.owners, keys)


def disease_free(steady: Steady, p: Named, laws: Array) -> DiseaseFree:
    """Where the model settles without infection, from its initial state.

    If the conserved sums single out one such state, the initial infectives count towards them: an
    SIS population is all susceptible. If not, as in a closed SIR, they are left out.
    """
    initial = steady.model.initial_state(p)
    healthy = steady.packed(steady.unpacked(steady.start(p)) | initial)[: steady.unknowns]
    free = np.flatnonzero(~infected_entries(steady)[: steady.unknowns])
    if not free.size:
        return DiseaseFree(jnp.zeros_like(healthy), jnp.array(True), jnp.array(True))
    pace, zeros = steady.pace(p), jnp.zeros_like(healthy)

    def change(others: Array, kept: Array) -> Array:
        return steady.residual(zeros.at[free].set(others), p, kept, pace)[free]

    sums = jnp.pad(laws, ((0, 0), (0, steady.unknowns - steady.states)))
    missing = times(sums, healthy.at[free].set(0))
    returned = healthy[free] + times(jnp.linalg.pinv(sums[:, free], rtol=1e-9), missing)
    slopes = jax.jacfwd(change)(returned, jnp.zeros_like(laws))
    rows = lax.stop_gradient(jnp.concatenate([slopes, sums[:, free]]))
    isolated = jnp.trace(null_projector(rows, 1e-12)) < 0.5
    start = jnp.where(isolated, returned, healthy[free])
    box = Box(steady.box.low[free], steady.box.high[free])
    equations = functools.partial(change, kept=jnp.where(isolated, laws, 0))
    root = undifferentiated(lambda: newton(equations, start, box, shift=_SHIFT))
    others = attached(equations, root.x + change_of(start), _SHIFT)
    return DiseaseFree(zeros.at[free].set(others), isolated, root.converged)


def reproduction_number(steady: Steady, x: Array, p: Named) -> Array:
    """The spectral radius of the next-generation matrix at the disease-free state `x`.

    In a forced map it is the factor by which new infections must be divided for the infection to
    neither grow nor shrink over a cycle. Where none are marked, all of the next value is new.
    """
    model, ill = steady.model, np.flatnonzero(infected_entries(steady))
    phase, t = steady.phase(x, p), steady.late(p)

    def among_ill(function: Function) -> Array:
        return jax.jacfwd(lambda part: function(phase.at[ill].set(part)))(phase[ill])

    if model.infections(steady.unpacked(phase), p, t) is None:
        growth = spectral_radius(among_ill(lambda z: steady.lap(z, p)[ill]))
        return growth ** (1 / p[model.cycle]) if steady.forced else growth

    def new(phase: State, t: Array) -> Array:
        marked = model.infections(phase, p, t)
        return jnp.stack([marked.get(name, real(0)) for name in model.infected])

    entry = real(_entry(steady))
    if not steady.forced:
        births = among_ill(lambda z: new(steady.unpacked(z), t))
        moves = among_ill(lambda z: steady.motion(z, p)[ill]) - (entry[ill, :, None] * births).sum(
            1
        )
        leaving = -moves if steady.continuous else jnp.eye(ill.size, dtype=float) - moves
        stays = jax.vmap(solve, (None, 1), 1)(leaving, entry[ill])
        return spectral_radius((births[:, :, None] * stays).sum(1))

    def excess(ratio: Array) -> Array:
        def thinned(phase: State, p: Named, t: Array) -> State:
            spared = (1 - 1 / ratio) * times(entry, new(phase, t))
            return steady.unpacked(steady.packed(model.advance(phase, p, t)) - spared)

        growth = spectral_radius(among_ill(lambda z: steady.lap(z, p, thinned)[ill]))
        return jnp.log(jnp.nan_to_num(growth, nan=jnp.inf))

    root = bracketed_root(excess, 1e-15, 1e15, rising=False, start=real(1))
    return jnp.where(root.converged, implicit(excess, root.x), jnp.nan)


def _entry(steady: Steady) -> np.ndarray:
    """For each infected class a column: where in the phase its new cases appear."""
    entry = np.zeros((steady.phases, len(steady.model.infected)))
    for column, name in enumerate(steady.model.infected):
        for key in {name, f"_{name}"}.intersection(steady.owners):
            entry[steady.owners.index(key), column] = 1
    return entry
