"""The distribution that a Markov process settles into while it has not yet been absorbed."""

from typing import NamedTuple

import numpy as np

from jaxepi.numerics.functions.log_distributions import log_sums, quiet_log
from jaxepi.numerics.linear.absorbing import Network, Occupation, Unsolved, factorised

_RESOLVED = 1e-240
"""Entries further below the largest than this may have lost terms to underflow."""
_SETTLED, _TIED = 1e-13, 1e-9
_MOST_SHIFTS, _ITERATIONS = 40, 40
_MOST_FACTORISED = 4000
"""Beyond this many states, the factors of a lattice in three or more dimensions fill in too far."""
_SWEEPS, _MOST_ROUNDS = 100, 300


class Limit(NamedTuple):
    """The distribution as logs, and the log of its rate (or chance in a step) of absorption."""

    log_pmf: np.ndarray
    log_decay: float


def conditional_limit(
    network: Network,
    start: np.ndarray,
    discrete: bool,
    guess: np.ndarray | None = None,
    dimensions: int = 1,
) -> Limit | None:
    """The limit of the pmf among the unabsorbed, or None if none outlast some number of steps.

    Every state must be reachable from the pmf `start`. The limit lives on the communicating
    class that decays most slowly, and on what follows it. A `guess` at the pmf saves work, and so
    does knowing the `dimensions` of the lattice that the states lie on.
    """
    from scipy.sparse.csgraph import connected_components

    count, classes = 1, np.zeros(network.size, int)
    if not (discrete and network.source.size == network.size**2):
        count, classes = connected_components(network.links, connection="strong")
    if count == 1 and network.size > 1:
        return _irreducible(network, discrete, guess, dimensions)
    apart = network.cut(classes[network.source] != classes[network.target])
    log_pmf, log_decay = np.zeros(network.size), apart.log_exit.copy()
    for label in np.flatnonzero(np.bincount(classes) > 1):
        own = classes == label
        log_pmf[own], log_decay[own] = _irreducible(
            apart.within(own), discrete, None if guess is None else guess[own], dimensions
        )

    # Odds of absorption tell classes apart both where it is rare and where it is nearly sure.
    log_stay = log_sums(classes, apart.log_inflow(log_pmf), count)[classes]
    odds = log_decay - log_stay if discrete else log_decay
    best = int(np.argmin(odds))
    if odds[best] == np.inf:
        return None
    slowest = odds <= odds[best] + _TIED
    decay = np.exp(log_decay[best])
    spare = network.leaving - decay
    if discrete and decay > 0.5:
        spare = np.exp(log_stay[best]) - network.stays

    # Of equally slow classes in a row, the last gathers all the mass in the end.
    onward = network.reached(slowest, backward=True)[network.target]
    onward &= classes[network.source] != classes[network.target]
    last = slowest & ~np.isin(classes, classes[network.source[onward]])
    log_pmf[~last] = -np.inf
    if np.unique(classes[last]).size > 1:
        margin = _TIED * max(decay, 1e-100 * network.leaving.max(), 1e-200)
        arrived = _arrivals(network, start, np.maximum(spare, 0) + margin)
        log_pmf += quiet_log(np.bincount(classes, arrived))[classes]
    after = network.reached(last) & ~last
    if after.any():
        inflow = np.exp(network.log_inflow(log_pmf)[after])
        log_pmf[after] = quiet_log(
            np.abs(factorised(network.within(after).moves, spare[after])(inflow, True))
        )
    if not np.isfinite(log_pmf.max()):
        raise Unsolved
    return Limit(log_pmf - _log_total(log_pmf), log_decay[best])


def _arrivals(network: Network, start: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """How the start is shared among classes that are equally slow and do not feed each other."""
    arrived = np.abs(factorised(network.moves, diagonal)(start, True))
    return arrived / arrived.sum()


def _irreducible(
    network: Network, discrete: bool, guess: np.ndarray | None, dimensions: int
) -> Limit:
    """The decay is the flow from the distribution into the exits: a sum of positive terms."""
    if guess is not None and not guess.any():
        guess = None
    if dimensions > 2 and network.size > _MOST_FACTORISED:
        pmf = _swept(network, _by_arnoldi(network, guess))
    else:
        anchors = () if guess is None else (int(guess.argmax()),)
        pmf = _iterated(network, Occupation(network, anchors), discrete)
    log_pmf = quiet_log(pmf)
    if pmf @ np.exp(network.log_exit) < 1e20 * _RESOLVED * network.leaving.max():
        log_pmf = _deepened(network, np.where(pmf > _RESOLVED, log_pmf, -np.inf))
    return Limit(log_pmf, _log_total(log_pmf + network.log_exit))


def _by_arnoldi(network: Network, guess: np.ndarray | None) -> np.ndarray:
    """The distribution to about 1e-14 of its largest entry, with 0 where that leaves few digits."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    clock = 1.01 * network.leaving.max()
    tick = ((network.moves + diags_array(clock - network.leaving)) / clock).T.tocsr()

    def ticks(pmf: np.ndarray) -> np.ndarray:
        # Many at once, since they cost less than keeping Arnoldi's vectors orthogonal.
        for _ in range(16):
            pmf = tick @ pmf
        return pmf

    start = np.ones(network.size) if guess is None else guess
    try:
        operator = LinearOperator(tick.shape, ticks, dtype=float)
        pmf = np.abs(eigs(operator, 1, v0=start, ncv=30, maxiter=100, tol=1e-14)[1][:, 0])
    except ArpackError as error:
        raise Unsolved from error
    return np.where(pmf > 1e-12 * pmf.max(), pmf, 0)


def _swept(network: Network, pmf: np.ndarray) -> np.ndarray:
    """Balance each state's outflow with its inflow until the tails, too, have their digits."""
    inward, exits = network.moves.T.tocsr(), np.exp(network.log_exit)
    for _ in range(_MOST_ROUNDS):
        before = pmf = pmf / pmf.sum()
        staying = 0.9 / np.maximum(network.leaving - pmf @ exits, 1e-3 * network.leaving)
        for _ in range(_SWEEPS):
            pmf = 0.1 * pmf + staying * (inward @ pmf)
        change = np.abs(pmf / pmf.sum() - before)
        if (
            (pmf @ exits or not exits.any())
            and change.sum() <= 1e-11
            and change @ exits <= 1e-10 * (pmf @ exits)
        ):
            return pmf / pmf.sum()
    raise Unsolved


def _iterated(network: Network, occupation: Occupation, discrete: bool) -> np.ndarray:
    """Inverse iteration."""
    exits, pmf, shift = np.exp(network.log_exit), np.full(network.size, 1 / network.size), 0.0
    for _ in range(_MOST_SHIFTS):
        for _ in range(_ITERATIONS):
            times = np.abs(occupation(pmf))
            before, pmf = pmf, times / times.sum()
            # A plain step as well is what converges where nearly all are absorbed at each one.
            if discrete:
                pmf = pmf @ network.moves + pmf * network.stays
                pmf /= pmf.sum()
            change = np.abs(pmf - before)
            if change.sum() <= _SETTLED and change @ exits <= _SETTLED * (pmf @ exits) + 1e-290:
                return pmf
        if not np.isfinite(pmf).all():
            break
        # The smallest of these ratios is a lower bound on the decay (Collatz and Wielandt).
        known = before > _RESOLVED
        shift += 0.95 * np.min(before[known] / times[known])
        occupation = Occupation(network, occupation.anchors, shift)
    raise Unsolved


def _deepened(network: Network, log_pmf: np.ndarray) -> np.ndarray:
    """Fill in the tails that underflowed, from what flows into them, some 240 decades at a time.

    Decay is by now too slow to matter, so inflow and outflow balance in each state.
    """
    while np.any(unknown := np.isneginf(log_pmf)) and network.log_exit[unknown].max() > -np.inf:
        inflow = network.log_inflow(log_pmf)[unknown]
        times = Occupation(network.within(unknown))(np.exp(inflow - inflow.max()))
        resolved = times > _RESOLVED * times.max()
        if not resolved.any():
            raise Unsolved
        found = quiet_log(np.abs(times)) + inflow.max()
        log_pmf[unknown] = np.where(resolved, found, -np.inf)
        at_most = found.max() + np.log(_RESOLVED) + _log_total(network.log_exit)
        if at_most < _log_total(log_pmf + network.log_exit) - 40:
            break
    return log_pmf


def _log_total(logs: np.ndarray) -> float:
    return float(log_sums(np.zeros(logs.size, int), logs, 1)[0])
