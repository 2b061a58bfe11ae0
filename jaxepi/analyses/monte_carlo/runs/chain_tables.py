"""A small closed population in two classes, with one look-up for a whole step.

The law of the next count is tabulated once for every present count.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Values, status_from
from jaxepi.analyses.monte_carlo.runs.base import Method, Run, start_status
from jaxepi.models.base import State, real
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.traces import touches_time
from jaxepi.models.views.mean_field import invalid_chances
from jaxepi.numerics.sampling.alias import alias_draw, alias_tables, whole_of
from jaxepi.numerics.sampling.streams import bits
from jaxepi.status import Status

# A table costs its width cubed to build. Its last column stands for an impossible step.
_WIDTHS = np.array([32, 128, 256])


def suits_tables(chain: ChainBinomial) -> bool:
    simple = len(chain.state) == 2 and not (chain.births or chain.stays or chain.opening)
    simple &= not chain.noise
    return (
        simple and not chain.groups and chain.closed and not (chain.actions or touches_time(chain))
    )


def table_width(chain: ChainBinomial, values: Values) -> np.ndarray:
    """The width for each point's population, or 0 where that is too large for a table."""
    total = sum(start(values) for start in chain.initial.values())
    return np.append(_WIDTHS, 0)[np.searchsorted(_WIDTHS - 2, total)]


class ChainTables(Method):
    def __init__(self, chain: ChainBinomial, p: Named, width: int) -> None:
        self._chain, self._p, self._width = chain, p, width
        self._first, self._second = chain.state
        self._total = sum(chain.initial_state(p).values())
        self._tables = alias_tables(self._step_laws())

    def _counts(self, second: Array) -> State:
        return {self._first: self._total - real(second), self._second: real(second)}

    def _step_laws(self) -> Array:
        """Row i is the law of the second class's next count, when it holds i."""
        chain, rows = self._chain, jnp.arange(self._width)
        counts = self._counts(jnp.minimum(rows, self._total))

        def leaving(counts: State) -> tuple[State, Array]:
            totals, invalid = {}, jnp.array(False)
            for name in chain.state:
                rules = [flow.probability for flow in chain.flows if flow.source == name]
                chances: Sequence[Array] = [
                    chain.chance(rule, counts, self._p, jnp.zeros((), int)) for rule in rules
                ]
                invalid |= invalid_chances(counts[name], chances)
                totals[name] = jnp.clip(jnp.nan_to_num(real(sum(chances))), 0, 1)
            return totals, invalid

        chances, invalid = jax.vmap(leaving)(counts)
        joining = _binomial_laws(counts[self._first], chances[self._first], False)
        staying = _binomial_laws(counts[self._second], chances[self._second], True)
        stuck = invalid | (rows > self._total)
        return jnp.where(stuck[:, None], rows == self._width - 1, _convolved(joining, staying).T)

    def start(self, stream: Array, monitor: Any = None) -> Run:
        status = start_status(self._chain, self._p)
        second = jnp.where(status == 0, self._chain.initial_state(self._p)[self._second], 0)
        counts = self._counts(second)
        return Run(counts, status, stream, self._seen(monitor, counts, jnp.zeros((), int)))

    def advance(self, run: Run, start: Array, stop: Array) -> Run:
        def step(t: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            second = alias_draw(self._tables, state[0], bits(run.stream, t))
            return second, self._seen(state[1], self._counts(second), t + 1)

        first = whole_of(run.counts[self._second]), run.monitor
        second, monitor = lax.fori_loop(start, stop, step, first)
        stuck = status_from((second == self._width - 1, Status.INVALID_PROBABILITY))
        return run._replace(counts=self._counts(second), monitor=monitor).failing(stuck)

    def _seen(self, monitor: Any, counts: State, step: Array) -> Any:
        return monitor and monitor.at_step(counts, self._p, step)


def _binomial_laws(n: Array, p: Array, of_failures: bool) -> Array:
    """Column i is the law of the successes, or the failures, in n[i] trials."""
    width = n.size
    log_factorials = real([math.lgamma(k + 1) for k in range(width)])
    k = jnp.arange(width)[:, None]
    trials = jnp.clip(n.astype(int), 0, width - 1)
    rest = jnp.maximum(trials - k, 0)
    log_k, log_rest = (jnp.log1p(-p), jnp.log(p))[:: 1 if of_failures else -1]
    ways = log_factorials[trials] - log_factorials[k] - log_factorials[rest]
    powers = jnp.where(k > 0, k * log_k, 0) + jnp.where(rest > 0, rest * log_rest, 0)
    return jnp.where(k <= trials, jnp.exp(ways + powers), 0)


def _convolved(a: Array, b: Array) -> Array:
    """The law of the sum, column by column, where no sum can pass the last row."""
    width, at_once = a.shape[0], 16
    padded = jnp.concatenate([jnp.zeros_like(b), b])

    def add_terms(block: Array, total: Array) -> Array:
        weights = lax.dynamic_slice_in_dim(a, block * at_once, at_once)
        shifted = lax.dynamic_slice_in_dim(padded, width - (block + 1) * at_once, width + at_once)
        return total + sum(weights[k] * shifted[at_once - k :][:width] for k in range(at_once))

    return lax.fori_loop(0, width // at_once, add_terms, jnp.zeros_like(b))
