"""A small closed population in two classes, with one look-up for a whole step.

The law of the next count is tabulated once for every present count.
"""

from typing import Any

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
from jaxepi.numerics.linear.matrices import row_of, with_row
from jaxepi.numerics.sampling.alias import alias_draw, alias_table, whole_of
from jaxepi.numerics.sampling.streams import bits
from jaxepi.status import Status

# A table costs its width cubed to build. Its last column stands for an impossible step.
_WIDTHS = np.array([32, 128, 256])
_AT_ONCE = 8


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
        rows = whole_of(jnp.clip(self._total, 0, width - 2)) + 1
        stuck = jnp.full((width, width), width - 1, jnp.int64)
        self._tables = lax.fori_loop(0, rows, self._with_row, stuck)

    def _counts(self, second: Array) -> State:
        return {self._first: self._total - real(second), self._second: real(second)}

    def _with_row(self, row: Array, tables: Array) -> Array:
        """The law of the second class's next count, when it holds `row`."""
        chain, counts, invalid, laws = self._chain, self._counts(row), jnp.array(False), []
        for name in chain.state:
            rules = [flow.probability for flow in chain.flows if flow.source == name]
            chances = [chain.chance(x, counts, self._p, jnp.zeros((), int)) for x in rules]
            invalid |= invalid_chances(counts[name], chances)
            leaves = jnp.clip(jnp.nan_to_num(real(sum(chances))), 0, 1)
            joins = (leaves, 1 - leaves) if name == self._first else (1 - leaves, leaves)
            laws.append(_binomial_law(whole_of(counts[name]), *joins, self._width))
        law = _convolved(laws[0], whole_of(counts[self._first]), laws[1], row)
        return with_row(tables, row, jnp.where(invalid, self._width - 1, alias_table(law)))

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


def _binomial_law(n: Array, p: Array, q: Array, width: int) -> Array:
    """From its likelier end, whose chance does not underflow for so few trials."""
    odds = jnp.minimum(p, q) / jnp.maximum(p, q)

    def term(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        law, chance = state
        return with_row(law, jnp.where(p > q, n - k, k), chance), chance * (
            odds * (n - k) / (k + 1)
        )

    return lax.fori_loop(0, n + 1, term, (jnp.zeros(width), jnp.exp(-n * jnp.log1p(odds))))[0]


def _convolved(a: Array, a_last: Array, b: Array, b_last: Array) -> Array:
    """The law of the sum, which cannot pass the last column."""
    padded = jnp.pad(b, (_AT_ONCE, _AT_ONCE))

    def block(number: Array, law: Array) -> Array:
        first = number * _AT_ONCE

        def add(k: Array, sums: Array) -> Array:
            return sums + row_of(a, k) * lax.dynamic_slice(
                padded, (first - k + _AT_ONCE,), (_AT_ONCE,), allow_negative_indices=False
            )

        terms = jnp.maximum(first - b_last, 0), jnp.minimum(first + _AT_ONCE - 1, a_last) + 1
        return lax.dynamic_update_slice(
            law, lax.fori_loop(*terms, add, jnp.zeros(_AT_ONCE)), (first,)
        )

    return lax.fori_loop(0, (a_last + b_last) // _AT_ONCE + 1, block, jnp.zeros_like(a))
