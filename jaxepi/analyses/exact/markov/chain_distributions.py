"""The distribution of a chain binomial, step by step."""

from collections.abc import Iterator

import numpy as np

from jaxepi.analyses.exact.markov.chain_states import ChainStates, explored, flow_rules
from jaxepi.analyses.exact.markov.distributions import (
    MOST_ENTRIES,
    Distributions,
    Evolve,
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


class ChainDistributions:
    """Gives the pmfs at any point, after each of the numbers of `steps`, some at a time."""

    def __init__(self, chain: ChainBinomial, steps: np.ndarray) -> None:
        self._chain, self._steps, self._varies = chain, steps, depends_on_time(chain)
        self._flows, self._opening = flow_rules(chain), flow_rules(chain, opening=True)

    def __call__(self, point: Point) -> Iterator[Distributions]:
        states = ChainStates(self._chain, point, initial_counts(self._chain, point))
        start = states.start(self._opening)
        codes, counts = start.values, states.counts(start.values)
        pmfs = Distributions.of(
            counts, normalised(np.exp(start.logs)), infectives(self._chain, counts) > 0
        )
        now, due = 0, self._steps
        if due[0] == 0:
            yield pmfs
            due = due[1:]
        while due.size:
            held = (pmfs.mass[-1] > 0) | (pmfs.survivors[-1] > 0)
            kernel = _Kernel(states, self._flows, codes[held], now)
            pmfs = pmfs.moved(kernel.counts, np.where(held, kernel.codes.searchsorted(codes), -1))
            codes, end = kernel.codes, kernel.holds_until(due[-1]) if self._varies else due[-1]
            while now < end:
                stops = due[: min(due.searchsorted(end, "right"), MOST_ENTRIES // codes.size + 1)]
                pmfs = kernel.advanced(pmfs, (stops if stops.size else np.array([end])) - now)
                if stops.size:
                    yield pmfs
                done = len(pmfs.mass) if stops.size else 0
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

    def advanced(self, pmfs: Distributions, steps: np.ndarray) -> Distributions:
        """The pmfs after the first of these numbers of `steps`, and after as many more as suit."""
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
            return pmfs.after(self._last_leap[gap], self._alive)
        near = gaps[: leaps.argmax() or None].tolist()
        return pmfs.after(lambda pmf, surviving: self._stepped(pmf, surviving, near), self._alive)

    def _stepped(self, pmf: np.ndarray, surviving: bool, gaps: list[int]) -> np.ndarray:
        pmfs = np.empty((len(gaps), pmf.size))
        for row, gap in enumerate(gaps):
            for _ in range(gap):
                if self._invalid.size and pmf[self._invalid].any():
                    raise PointFailed(Status.INVALID_PROBABILITY)
                pmf = self._forward @ pmf
                if surviving:
                    pmf = normalised(pmf * self._alive)
            pmfs[row] = pmf
        return pmfs
