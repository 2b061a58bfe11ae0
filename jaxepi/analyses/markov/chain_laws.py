"""The law of a chain binomial, step by step."""

from collections.abc import Iterator

import numpy as np

from jaxepi.analyses.markov.chain_states import ChainStates, explored, flow_rules
from jaxepi.analyses.markov.states import Law, Point, PointFailed, Rules, infectives, initial_counts
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.tracing import depends_on_time
from jaxepi.status import Status


class ChainLaws:
    """Gives the law at any point, after each of the numbers of `steps`."""

    def __init__(self, chain: ChainBinomial, steps: np.ndarray) -> None:
        self._chain, self._steps, self._varies = chain, steps.tolist(), depends_on_time(chain)
        self._flows, self._opening = (flow_rules(chain, f) for f in (chain.flows, chain.opening))

    def __call__(self, point: Point) -> Iterator[Law]:
        states = ChainStates(self._chain, point, initial_counts(self._chain, point))
        codes, logs = states.start(self._opening)
        counts = states.counts(codes)
        law = Law.of(counts, np.exp(logs) / np.exp(logs).sum(), infectives(self._chain, counts) > 0)
        now, kernel = 0, None
        for stop in self._steps:
            while now < stop:
                if kernel is None or (self._varies and not kernel.holds_at(now)):
                    held = (law.mass > 0) | (law.survivors > 0)
                    kernel = _Kernel(states, self._flows, codes[held], now)
                    law, codes = kernel.adopted(law, codes, held), kernel.codes
                leap = 1 if self._varies else stop - now
                law, now = kernel.advanced(law, leap), now + leap
            yield law


class _Kernel:
    """The matrix of step number `t`, on every state that it can lead to from the `first`."""

    def __init__(self, states: ChainStates, flows: Rules, first: np.ndarray, t: int) -> None:
        from scipy.sparse import csr_array

        self._chances_at = lambda counts, t: flows(counts, states.point, t)
        self.codes, network, invalid = explored(
            states, first, lambda at: self._chances_at(at, t), lambda at: np.ones(len(at), bool)
        )
        self._counts, self._invalid = states.counts(self.codes), np.flatnonzero(invalid)
        self._alive = infectives(states.chain, self._counts) > 0
        self._chances = self._chances_at(self._counts, t)
        size, chances = network.size, np.exp(network.log_rate)
        chances /= np.bincount(network.source, chances, size)[network.source]
        matrix = csr_array((chances, (network.target, network.source)), shape=(size, size))
        self._forward = matrix.toarray() if matrix.nnz > size**2 / 4 else matrix

    def holds_at(self, t: int) -> bool:
        return np.array_equal(self._chances, self._chances_at(self._counts, t), equal_nan=True)

    def adopted(self, law: Law, codes: np.ndarray, held: np.ndarray) -> Law:
        """The `held` part of a law on `codes`, laid out on this kernel's states."""
        places = np.searchsorted(self.codes, codes[held])
        mass, survivors = (
            np.bincount(places, x[held], self.codes.size) for x in (law.mass, law.survivors)
        )
        return Law(self._counts, mass, survivors)

    def advanced(self, law: Law, steps: int) -> Law:
        size = self.codes.size
        if steps > size and self._invalid.size:
            # Every state is reached within that many steps.
            raise PointFailed(Status.INVALID_PROBABILITY)
        squaring = (size**3 / 4 + 1e5) * np.log2(2 * steps)
        if steps > size and squaring < steps * (self._forward.size + 3e4):
            return self._by_squaring(law, steps)
        return self._one_by_one(law, steps)

    def _one_by_one(self, law: Law, steps: int) -> Law:
        for _ in range(steps):
            if law.mass[self._invalid].any() or law.survivors[self._invalid].any():
                raise PointFailed(Status.INVALID_PROBABILITY)
            law = law.after(self._forward.dot, self._alive)
        return law

    def _by_squaring(self, law: Law, steps: int) -> Law:
        power = self._forward if isinstance(self._forward, np.ndarray) else self._forward.toarray()
        surviving = power * np.outer(self._alive, self._alive)
        while True:
            if steps % 2:
                law = law.after(power.dot, self._alive, surviving.dot)
            steps //= 2
            if not steps:
                return law
            # Rescaling stops rounding from compounding, and the survivors from underflowing.
            power, surviving = power @ power, surviving @ surviving
            power /= power.sum(axis=0)
            surviving /= surviving.max() or 1
