"""What an ensemble needs of a simulation method."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.analyses.base import status_from
from jaxepi.models.base import State
from jaxepi.models.individuals.counts import LARGEST_COUNT, Counts
from jaxepi.models.parameters import Named
from jaxepi.models.state import end_to_end
from jaxepi.status import Status


class Runs(NamedTuple):
    """Runs under way, with one lane for each. Each may have a `Monitor`."""

    counts: State
    status: Array
    monitor: Any = None
    clock: Any = ()


class Method(Protocol):
    def start(self, streams: Array) -> Runs: ...

    def advance(self, runs: Runs, streams: Array, start: Array, stop: Array) -> Runs:
        """From time `start` to `stop`. Where a run stops on the way must not change its path."""


def start_status(model: Counts, p: Named) -> Array:
    """Formulas can give a start that is no count of individuals."""
    start = end_to_end(model.initial_state(p).values())
    return status_from(
        (jnp.any(start < 0), Status.NEGATIVE_COUNT),
        (jnp.any(start > LARGEST_COUNT), Status.COUNT_OVERFLOW),
        (jnp.any(start != jnp.round(start)), Status.IMPOSSIBLE_PARAMETERS),
    )


def action_status(model: Counts, counts: State, endless: Array) -> Array:
    """Actions can fire without end, or leave what is no count of individuals."""
    entries = end_to_end(counts[name] for name in model.state)
    return status_from(
        (endless, Status.ENDLESS_ACTION),
        (~jnp.isfinite(entries).all(), Status.NOT_FINITE),
        (jnp.any(entries < 0), Status.NEGATIVE_COUNT),
        (jnp.any(entries > LARGEST_COUNT), Status.COUNT_OVERFLOW),
    )


def infectives(model: Counts, counts: State) -> Any:
    return model.total(counts, model.infected)


def stepped_monitor(monitors: Any, counts: State, p: Named, step: Array) -> Any:
    """Each lane's monitor, if there are any, once it has seen the counts at this step."""
    return monitors and jax.vmap(lambda one, state: one.at_step(state, p, step))(monitors, counts)
