"""Whether a deterministic run has taken more from a class than it held."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.parameters import Named
from jaxepi.models.state import State, real

_ROUNDING = 1e-12
"""Of the whole state, over a million steps in float64."""


def lowered(lowest: State, state: State) -> State:
    """The least that each watched variable has been, now that the run has reached `state`."""
    return {k: lax.stop_gradient(jnp.where(state[k] < x, state[k], x)) for k, x in lowest.items()}


def is_overdrawn(
    model: Any, p: Named, lowest: State, last: State, errors: State | None = None
) -> Array:
    """Whether any of `lowest` is below 0 by more than rounding and the solver's `errors`.

    What starts below 0 is no count, unless the model counts individuals. A start such as
    "N * (1 - cover) - I0" may be short of the first cases, and can pass that debt to any class.
    """
    if not lowest:
        return jnp.array(False)
    start = lax.stop_gradient(model.initial_state(p))
    sizes = [sum(jnp.abs(x[name]).sum() for name in model.state) for x in (start, last)]
    size = jnp.where(jnp.isfinite(sizes[1]), jnp.maximum(*sizes), sizes[0])
    rounding = max(_ROUNDING, 256 * float(jnp.finfo(real(0).dtype).eps)) * size
    cases = sum(jnp.abs(start[name]).sum() for name in model.infected) + rounding
    debt = sum(jnp.where((x < 0) & (-x <= cases), -x, 0).sum() for x in start.values())

    def below(name: str) -> Array:
        counts = (start[name] >= 0) | (model.units == "individuals")
        slack = rounding + debt + (errors[name] if errors else 0)
        return jnp.any(counts & (lowest[name] < -slack))

    return functools.reduce(jnp.logical_or, map(below, lowest))
