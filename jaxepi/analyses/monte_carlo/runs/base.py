"""One random run, as plain data that can be paused, copied and resumed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.analyses.base import status_from
from jaxepi.models.base import State
from jaxepi.models.individuals.counts import LARGEST_COUNT, Counts
from jaxepi.models.parameters import Named
from jaxepi.models.state import end_to_end
from jaxepi.status import Status


class Run(NamedTuple):
    counts: State
    """With whatever else a chain remembers, under names that start with an underscore."""
    status: Array
    stream: Array
    """It decides every draw to come."""
    monitor: Any = None
    clock: Any = ()
    """What the method keeps for itself."""

    def failing(self, status: Array) -> "Run":
        """The first failure is kept."""
        return self._replace(status=jnp.where(self.status != 0, self.status, status))


class Method:
    """How a model is run at one point. Times are numbers of steps, or for events its own time."""

    def start(self, stream: Array, monitor: Any = None) -> Run:
        """A `Monitor`, if there is one, is shown the whole run."""
        raise NotImplementedError

    def advance(self, run: Run, start: Array, stop: Array) -> Run:
        """From time `start` to `stop`. Where a run stops on the way does not change its path."""
        raise NotImplementedError

    def branched(self, run: Run, stream: Array, at: Array) -> Run:
        """A copy of a run that has stopped `at` that time. It goes on by draws of its own."""
        return run._replace(stream=stream)

    def monitor_at(self, run: Run, end: Array) -> Any:
        """The monitor of a run that has reached its last stop."""
        return run.monitor


def start_status(model: Counts, p: Named) -> Array:
    """Formulas can give a start that is no count of individuals."""
    start = end_to_end(model.initial_state(p).values())
    return status_from(
        (jnp.any(start < 0), Status.NEGATIVE_COUNT),
        (jnp.any(start > LARGEST_COUNT), Status.COUNT_OVERFLOW),
        (jnp.any(start != jnp.round(start)), Status.IMPOSSIBLE_PARAMETERS),
    )


def count_status(model: Counts, counts: State, endless: Any = False) -> Array:
    """Events and actions can leave what is no count of individuals, or fire without end."""
    entries = end_to_end(counts[name] for name in model.state)
    return status_from(
        (endless, Status.ENDLESS_ACTION),
        (~jnp.isfinite(entries).all(), Status.NOT_FINITE),
        (jnp.any(entries < 0), Status.NEGATIVE_COUNT),
        (jnp.any(entries > LARGEST_COUNT), Status.COUNT_OVERFLOW),
    )
