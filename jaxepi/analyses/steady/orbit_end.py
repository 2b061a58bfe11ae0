"""The steady state that an orbit has come to, where a search for roots cannot tell."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.search import RAREST
from jaxepi.analyses.steady.survey import Candidate, Surveyor
from jaxepi.compiler.lanes import either
from jaxepi.numerics.integration.relaxation import End
from jaxepi.numerics.roots.newton import newton


def resting_state(surveyor: Surveyor, end: End) -> tuple[Candidate, Array]:
    """Where the orbit comes to rest, if it does, and whether that is an isolated root."""
    equations, invasion, ill = surveyor.equations, surveyor.invasion, surveyor.ill
    size, scale = ill.size, equations.structure.scale
    start, counters = equations.structure.start[:size], equations.counters[:size]
    stopped, peak = jnp.where(counters, start, end.x[:size]), end.peak[:size]
    root = newton(equations.system, stopped, ~end.unbounded & ~end.escaped)
    faded = jnp.where(ill, stopped, 0).sum() <= 1e-7 * jnp.where(ill, peak, 0).sum()
    stopped = jnp.where(ill & faded, 0, stopped)
    both = lax.map(surveyor.stability, jnp.stack([root.x, stopped]))
    at_root, at_end = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))

    near = jnp.all(jnp.abs(root.x - stopped) <= 1e-3 * peak + 1e-9 * scale)
    polished = root.converged & at_root.attracts & ~at_root.degenerate & equations.is_steady(root.x)
    polished &= near | ~end.settled

    # An orbit also rests on a state that repels, if it has nothing to leave it with.
    seeded = jnp.any(ill & (start != 0)) | (invasion.clear.isolated if invasion else True)
    idle = jnp.append(equations.structure.idle, np.zeros(size - surveyor.dynamics.states, bool))
    extinct = jnp.all(idle | (jnp.abs(stopped) <= 1e-12 * peak.max()))
    rests = end.settled & (~at_end.repels | ~seeded | (extinct & ill.any()))

    x, stability = either(polished, (root.x, at_root), (stopped, at_end))
    x = jnp.where(ill & (x < RAREST * scale), 0, x)
    return Candidate(x, stability, jnp.where(polished | rests, 0, -jnp.inf)), polished
