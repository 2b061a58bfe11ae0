"""The quasi-stationary distribution of a chain or of a jump process, at one point."""

from typing import NamedTuple

import numpy as np

from jaxepi.analyses.exact.markov.chain_states import ChainStates, explored, flow_rules
from jaxepi.analyses.exact.markov.lattice import Jumps, grown, keys_of, looked_up, rate_rules
from jaxepi.analyses.exact.markov.points import Point, PointFailed, infectives, initial_counts
from jaxepi.analyses.exact.markov.sizes import closed_states
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.individuals.counts import Counts
from jaxepi.models.jumps import JumpProcess
from jaxepi.numerics.functions.log_distributions import quiet_log
from jaxepi.numerics.linear.absorbing import Network
from jaxepi.numerics.linear.perron import Limit, conditional_limit
from jaxepi.status import Status

MOST_LIMIT_STATES = 400_000


class Settled(NamedTuple):
    """The chance of each row of `counts`, and the log of the mean time to extinction from them."""

    counts: np.ndarray
    mass: np.ndarray
    log_time: float
    lost: float = 0.0


def _seeded(model: Counts, point: Point) -> np.ndarray:
    """The initial counts, after one infection if they have no infectives."""
    counts = initial_counts(model, point)
    options = (counts, *(counts + model.changes))
    return next((at for at in options if at.min() >= 0 and infectives(model, at)), counts)


class ChainLimit:
    def __init__(self, chain: ChainBinomial) -> None:
        self._chain = chain
        self._flows, self._opening = flow_rules(chain), flow_rules(chain, opening=True)

    def __call__(self, point: Point) -> Settled | None:
        chain = self._chain
        states = ChainStates(chain, point, _seeded(chain, point))
        start = states.start(self._opening)
        codes, network, invalid = explored(
            states,
            start.values,
            lambda counts: self._flows(counts, point, 0),
            lambda counts: infectives(chain, counts) > 0,
            deep=True,
        )
        if invalid.any():
            raise PointFailed(Status.INVALID_PROBABILITY)
        counts = states.counts(codes)
        alive = infectives(chain, counts) > 0
        first = np.bincount(codes.searchsorted(start.values), np.exp(start.logs), codes.size)
        limit = alive.any() and conditional_limit(network.within(alive), first[alive], True)
        if not limit:
            return None
        log_time = np.log(chain.time_step or 1) - limit.log_decay
        return Settled(counts[alive], np.exp(limit.log_pmf), log_time)


class JumpLimit:
    """Each count and the total have a ceiling, which rises until it is all but never touched.

    An event that would pass a ceiling does not happen. If it counted as a loss, it would swamp
    a rate of extinction of 1e-70.
    """

    def __init__(self, process: JumpProcess, tolerance: float) -> None:
        self._process, self._tolerance = process, tolerance
        self.rates, self._changes = rate_rules(process), process.changes
        self._dimensions = int(np.linalg.matrix_rank(self._changes))
        self._measures = np.column_stack(
            [np.eye(len(process.state), dtype=int), [1] * len(process.state)]
        )

    def __call__(self, point: Point) -> Settled | None:
        start = _seeded(self._process, point)[None]
        if not infectives(self._process, start).any():
            return None
        sizes = start[0] @ self._measures
        ceilings = sizes + 16 + 4 * np.sqrt(sizes)
        if closed_states(self._process, int(start.sum())) <= MOST_LIMIT_STATES:
            ceilings[:] = start.sum()
        earlier, pmf = start, np.zeros(1)
        while True:
            counts, network, blocked = self._below(ceilings, start, point)
            rows = looked_up(earlier, keys_of(counts))
            first = (np.arange(len(counts)) == 0).astype(float)
            guess = np.where(rows >= 0, pmf[rows], 0)
            limit = conditional_limit(network, first, False, guess, self._dimensions)
            assert limit is not None
            shares = _weights(limit, network) @ blocked
            if shares.sum() <= self._tolerance:
                return Settled(counts, np.exp(limit.log_pmf), -limit.log_decay, shares.sum())
            # The further a tail has to fall, the more its ceiling rises.
            lacking = np.log(shares * shares.size / self._tolerance) / -np.log(self._tolerance)
            ceilings += np.where(lacking > 0, 4 + ceilings * np.minimum(0.1 + 0.6 * lacking, 1), 0)
            earlier, pmf = counts, np.exp(limit.log_pmf)

    def _below(
        self, ceilings: np.ndarray, start: np.ndarray, point: Point
    ) -> tuple[np.ndarray, Network, np.ndarray]:
        """The states with infectives that follow `start`, their moves, and each one's ceilings."""
        process, changes = self._process, self._changes

        def allowed(counts: np.ndarray) -> np.ndarray:
            below = (counts @ self._measures <= ceilings).all(axis=1)
            return below & (infectives(process, counts) > 0)

        counts = grown(start, start, changes, MOST_LIMIT_STATES, allowed)
        if len(counts) > MOST_LIMIT_STATES:
            raise PointFailed(Status.MASS_LOST)
        rates, targets, faults = Jumps.among(counts, changes, self.rates(counts, point, 0.0))
        ending = infectives(process, counts)[:, None] + infectives(process, changes) == 0
        source, event = np.nonzero((rates > 0) & (targets >= 0))
        exits = quiet_log((rates * ending).sum(axis=1))
        network = Network(source, targets[source, event], np.log(rates[source, event]), exits)
        reached = network.reached(np.arange(len(counts)) == 0)
        if faults[reached].any():
            raise PointFailed(Status(faults[reached & (faults > 0)].min()))
        source, event = np.nonzero((rates > 0) & (targets < 0) & ~ending)
        blocked = np.zeros((len(counts), ceilings.size), bool)
        np.logical_or.at(
            blocked, source, (counts[source] + changes[event]) @ self._measures > ceilings
        )
        return counts[reached], network.within(reached), blocked[reached]


def _weights(limit: Limit, network: Network) -> np.ndarray:
    """How much each state matters: to the distribution, or as the last before extinction."""
    last = np.nan_to_num(np.exp(limit.log_pmf + network.log_exit - limit.log_decay))
    return np.maximum(np.exp(limit.log_pmf), last)
