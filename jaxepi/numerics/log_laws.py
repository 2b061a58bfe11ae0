"""Laws on whole numbers, held as logarithms so that a chance of 1e-1000 keeps its digits."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

UNDERFLOW = -700.0
"""About the smallest logarithm whose exponential is a normal float64."""


class LogLaw(NamedTuple):
    """The values that can occur, ascending, and the logarithms of their probabilities."""

    values: np.ndarray
    logs: np.ndarray


def quiet_log(x: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(x)


def log_sums(groups: np.ndarray, logs: np.ndarray, length: int) -> np.ndarray:
    """log Σ exp(logs) within each group from 0 to `length` − 1, and −inf for an empty one."""
    largest = np.full(length, np.finfo(float).min)
    np.maximum.at(largest, groups, logs)
    return largest + quiet_log(np.bincount(groups, np.exp(logs - largest[groups]), length))


def scattered(count: int, places: np.ndarray, chances: Sequence[float]) -> LogLaw:
    """The law of the sum of `count` independent draws of places[k] with chances[k]."""
    possible = [k for k, chance in enumerate(chances) if chance > 0]
    shares, log_ways = _shares(count, len(possible))
    logs = log_ways + shares @ np.log([chances[k] for k in possible])
    values = shares @ places[possible]
    if len(possible) > 2 or values[0] == values[-1]:
        return _merged(values, logs)
    return LogLaw(values, logs) if values[0] < values[-1] else LogLaw(values[::-1], logs[::-1])


def added(a: LogLaw, b: LogLaw, deep: bool) -> LogLaw:
    """The law of the sum of independent draws. Unless `deep`, what underflows is left out."""
    if min(a.values.size, b.values.size) == 1:
        return LogLaw(a.values + b.values, a.logs + b.logs)
    spans = [int(law.values[-1] - law.values[0]) + 1 for law in (a, b)]
    padding = spans[0] * spans[1] / (a.values.size * b.values.size)
    if padding <= 64 and (not deep or a.logs.min() + b.logs.min() > UNDERFLOW):
        (first, left), (second, right) = _spread(a), _spread(b)
        chances = np.convolve(left, right)
        offsets = np.flatnonzero(chances)
        return LogLaw(offsets.astype(a.values.dtype) + first + second, np.log(chances[offsets]))
    if padding == 1:
        logs = np.full(sum(spans) - 1, -np.inf)
        for (i, scale, left), (j, other, right) in itertools.product(_runs(a), _runs(b)):
            part = logs[i + j : i + j + left.size + right.size - 1]
            np.logaddexp(part, np.log(np.convolve(left, right)) + (scale + other), out=part)
        return LogLaw(np.arange(logs.size, dtype=a.values.dtype) + a.values[0] + b.values[0], logs)
    return _merged(np.add.outer(a.values, b.values).ravel(), np.add.outer(a.logs, b.logs).ravel())


def _merged(values: np.ndarray, logs: np.ndarray) -> LogLaw:
    order = np.argsort(values, kind="stable")
    values, logs = values[order], logs[order]
    fresh = np.append(True, values[1:] != values[:-1])
    if fresh.all():
        return LogLaw(values, logs)
    return LogLaw(values[fresh], log_sums(np.cumsum(fresh) - 1, logs, int(fresh.sum())))


def _spread(law: LogLaw) -> tuple[int, np.ndarray]:
    """The first value that does not underflow, and the chance of each whole number from there."""
    kept = law.logs > UNDERFLOW
    values = law.values[kept]
    return values[0], np.bincount((values - values[0]).astype(int), np.exp(law.logs[kept]))


def _runs(law: LogLaw) -> Iterator[tuple[int, float, np.ndarray]]:
    """Stretches so even that no product of two underflows: the start, log scale and chances."""
    bands = np.floor(np.minimum(law.logs, 0) / (UNDERFLOW / 2))
    edges = [0, *(np.flatnonzero(bands[1:] != bands[:-1]) + 1), bands.size]
    for start, stop in itertools.pairwise(edges):
        scale = bands[start] * UNDERFLOW / 2
        yield start, scale, np.exp(law.logs[start:stop] - scale)


@functools.lru_cache(maxsize=512)
def _shares(count: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Every way to share `count` among `parts`, and the log of its multinomial coefficient."""
    from scipy.special import gammaln

    shares = np.array([[count]])
    for _ in range(parts - 1):
        options = shares[:, -1] + 1
        taken = np.arange(options.sum()) - np.repeat(np.cumsum(options) - options, options)
        shares = np.repeat(shares, options, axis=0)
        shares = np.column_stack([shares[:, :-1], taken, shares[:, -1] - taken])
    return shares, gammaln(count + 1) - gammaln(shares + 1).sum(axis=1)
