"""The law of a chain binomial, step by step."""

from collections.abc import Iterator

import numpy as np

from jaxepi.analyses.exact.markov.chain_states import ChainStates, explored, flow_rules
from jaxepi.analyses.exact.markov.laws import (
    MOST_ENTRIES,
    Evolve,
    Laws,
    by_squaring,
    normalised,
    squaring_cost,
)
from jaxepi.analyses.exact.markov.points import (
    Point,
    PointFailed,
    Rules,
    infectives,
    initial_counts,
)
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.tracing.traces import depends_on_time
from jaxepi.numerics.linear.absorbing import as_matrix, dense
from jaxepi.status import Status

_WORK_OF_A_CALL = 2e3


class ChainLaws:
    """Gives the laws at any point, after each of the numbers of `steps`, some at a time."""

    def __init__(self, chain: ChainBinomial, steps: np.ndarray) -> None:
        self._chain, self._steps, self._varies = chain, steps, depends_on_time(chain)
        self._flows, self._opening = flow_rules(chain), flow_rules(chain, opening=True)

    def __call__(self, point: Point) -> Iterator[Laws]:
        states = ChainStates(self._chain, point, initial_counts(self._chain, point))
        start = states.start(self._opening)
        codes, counts = start.values, states.counts(start.values)
        laws = Laws.of(counts, normalised(np.exp(start.logs)), infectives(self._chain, counts) > 0)
        now, due = 0, self._steps
        if due[0] == 0:
            yield laws
            due = due[1:]
        while due.size:
            held = (laws.mass[-1] > 0) | (laws.survivors[-1] > 0)
            kernel = _Kernel(states, self._flows, codes[held], now)
            laws = laws.moved(kernel.counts, np.where(held, kernel.codes.searchsorted(codes), -1))
            codes, end = kernel.codes, kernel.holds_until(due[-1]) if self._varies else due[-1]
            while now < end:
                stops = due[: min(due.searchsorted(end, "right"), MOST_ENTRIES // codes.size + 1)]
                laws = kernel.advanced(laws, (stops if stops.size else np.array([end])) - now)
                if stops.size:
                    yield laws
                done = len(laws.mass) if stops.size else 0
                now, due = int(stops[done - 1] if done else end), due[done:]


class _Kernel:
    """The matrix of step number `t`, on every state that it can lead to from the `first`."""

    def __init__(self, states: ChainStates, flows: Rules, first: np.ndarray, t: int) -> None:
        self._t, self._chances_at = t, lambda counts, t: flows(counts, states.point, t)
        self.codes, network, invalid = explored(
            states, first, lambda at: self._chances_at(at, t), lambda at: np.ones(len(at), bool)
        )
        self.counts, self._invalid = states.counts(self.codes), np.flatnonzero(invalid)
        self._alive = infectives(states.chain, self.counts) > 0
        size, chances = network.size, np.exp(network.log_rate)
        chances /= np.bincount(network.source, chances, size)[network.source]
        self._forward = as_matrix(network.target, network.source, chances, size)
        self._last_leap: dict[int, Evolve] = {}

    def holds_until(self, last: int) -> int:
        """The first later step with other probabilities, or else the `last`."""
        own = self._chances_at(self.counts, self._t)
        for t in range(self._t + 1, last):
            if not np.array_equal(own, self._chances_at(self.counts, t), equal_nan=True):
                return t
        return last

    def advanced(self, laws: Laws, steps: np.ndarray) -> Laws:
        """The laws after the first of these numbers of `steps`, and after as many more as suit."""
        size, gaps = self.codes.size, np.diff(steps, prepend=0)
        if steps[-1] > size and self._invalid.size:
            # Every state is reached within that many steps.
            raise PointFailed(Status.INVALID_PROBABILITY)
        stepping = gaps * (self._forward.size / 2 + _WORK_OF_A_CALL)
        leaps = (gaps > size) & (squaring_cost(size, gaps) < stepping)
        if leaps[0]:
            gap = int(gaps[0])
            if gap not in self._last_leap:
                self._last_leap = {gap: by_squaring(dense(self._forward), gap, self._alive)}
            return laws.after(self._last_leap[gap], self._alive)
        near = gaps[: leaps.argmax() or None].tolist()
        return laws.after(lambda law, surviving: self._stepped(law, surviving, near), self._alive)

    def _stepped(self, law: np.ndarray, surviving: bool, gaps: list[int]) -> np.ndarray:
        laws = np.empty((len(gaps), law.size))
        for row, gap in enumerate(gaps):
            for _ in range(gap):
                if self._invalid.size and law[self._invalid].any():
                    raise PointFailed(Status.INVALID_PROBABILITY)
                law = self._forward @ law
                if surviving:
                    law = normalised(law * self._alive)
            laws[row] = law
        return laws
