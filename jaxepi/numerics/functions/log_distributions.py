"""pmfs on whole numbers, held as logarithms so that a chance of 1e-1000 keeps its digits."""

from typing import NamedTuple

import numpy as np

UNDERFLOW = -700.0
"""About the smallest logarithm whose exponential is a normal float64."""
_NEGLIGIBLE = -60.0


class LogPmfs(NamedTuple):
    """Many pmfs end to end: how many values each has, the values, and the logs of their chances.

    A `stride` above 0 says that each distribution is log-concave, on values that rise by that much.
    """

    sizes: np.ndarray
    values: np.ndarray
    logs: np.ndarray
    stride: int = 0

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def above(self, floor: float) -> "LogPmfs":
        """Without the values whose logs are at the `floor` or below."""
        kept = self.logs > floor
        if kept.all():
            return self
        sizes = np.add.reduceat(kept, self.starts, dtype=np.int64)
        return LogPmfs(sizes, self.values[kept], self.logs[kept], self.stride)


def quiet_log(x: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(x)


def log_sums(groups: np.ndarray, logs: np.ndarray, length: int) -> np.ndarray:
    """log Σ exp(logs) within each group from 0 to `length` − 1, and −inf for an empty one."""
    largest = np.full(length, np.finfo(float).min)
    np.maximum.at(largest, groups, logs)
    return largest + quiet_log(np.bincount(groups, np.exp(logs - largest[groups]), length))


def scattered(counts: np.ndarray, places: np.ndarray, chances: np.ndarray) -> LogPmfs:
    """For each row, the pmf of the sum of `counts` draws of places[k] with chances[row, k]."""
    from scipy.special import gammaln

    distinct = sorted(set(places.tolist()), reverse=True)
    chances = np.stack([chances[:, places == place].sum(axis=1) for place in distinct])
    log_chances = np.log(np.where(chances > 0, chances, 1))
    log_factorials = gammaln(np.arange(1, counts.max() + 2))
    rows, left, logs = np.arange(counts.size), counts, log_factorials[counts]
    values = counts.astype(places.dtype) * distinct[-1]
    for k, place in enumerate(distinct[:-1]):
        least = np.where(chances[k + 1 :].sum(axis=0)[rows] > 0, 0, left)
        options = np.where(chances[k, rows] > 0, left, 0) - least + 1
        drawn = _runs_from(least, options)
        rows, left, values, logs = (x.repeat(options) for x in (rows, left, values, logs))
        left -= drawn
        values += drawn.astype(places.dtype, copy=False) * (place - distinct[-1])
        logs += drawn * log_chances[k][rows] - log_factorials[drawn]
    logs += left * log_chances[-1][rows] - log_factorials[left]
    stride = distinct[0] - distinct[1] if len(distinct) == 2 else 0
    return LogPmfs(np.bincount(rows), values, logs, stride)


def added(a: LogPmfs, b: LogPmfs, overlap: bool, deep: bool) -> LogPmfs:
    """The pmfs of sums of independent draws. With `overlap`, a sum may arise in several ways.

    Unless `deep`, what underflows is left out.
    """
    if a.stride == b.stride > 0:
        sums = _convolved(a, b, deep)
    else:
        partners = b.sizes.repeat(a.sizes)
        index = _runs_from(b.starts.repeat(a.sizes), partners)
        values = a.values.repeat(partners) + b.values[index]
        sums = LogPmfs(a.sizes * b.sizes, values, a.logs.repeat(partners) + b.logs[index])
        sums = _merged(sums) if overlap else sums
    return sums if deep else sums.above(UNDERFLOW)


def _runs_from(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Runs of consecutive whole numbers, end to end."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1]) + (firsts + lengths - ends).repeat(lengths)


def _merged(pmfs: LogPmfs) -> LogPmfs:
    count, least = pmfs.sizes.size, pmfs.values.min()
    span, rows = int(pmfs.values.max() - least) + 1, np.arange(count).repeat(pmfs.sizes)
    if span * count <= 8 * rows.size:
        cells = rows * span + (pmfs.values - least).astype(np.int64, copy=False)
        logs = log_sums(cells, pmfs.logs, span * count)
        cells = np.flatnonzero(logs > -np.inf)
        values = (cells % span).astype(pmfs.values.dtype) + least
        return LogPmfs(np.bincount(cells // span), values, logs[cells])
    values, ranks = np.unique(pmfs.values, return_inverse=True)
    cells, groups = np.unique(rows * values.size + ranks, return_inverse=True)
    logs = log_sums(groups, pmfs.logs, cells.size)
    return LogPmfs(np.bincount(cells // values.size), values[cells % values.size], logs)


def _convolved(a: LogPmfs, b: LogPmfs, deep: bool) -> LogPmfs:
    lowest = np.minimum.reduceat(a.logs, a.starts) + np.minimum.reduceat(b.logs, b.starts)
    steep, sizes = (lowest < UNDERFLOW) & deep, a.sizes + b.sizes - 1
    left, right = np.exp(a.logs), np.exp(b.logs)
    spans = (map(slice, x.starts.tolist(), np.cumsum(x.sizes).tolist()) for x in (a, b))
    rows = [
        _steep_convolution(a.logs[i], b.logs[j])
        if in_logs
        else np.correlate(left[i], right[j][::-1], "full")
        for i, j, in_logs in zip(*spans, steep.tolist(), strict=True)
    ]
    logs = np.concatenate(rows)
    with np.errstate(divide="ignore"):
        np.log(logs, out=logs, where=~steep.repeat(sizes))
    offsets = _runs_from(np.zeros_like(sizes), sizes).astype(a.values.dtype, copy=False)
    values = (a.values[a.starts] + b.values[b.starts]).repeat(sizes) + offsets * a.stride
    return LogPmfs(sizes, values, logs, a.stride)


def _steep_convolution(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In logs, for log-concave pmfs: by pairs of stretches so even that no product underflows."""
    # The largest term of each sum comes from taking the steps of both pmfs in order of slope.
    slopes = np.sort(np.concatenate([np.diff(a), np.diff(b)]))[::-1]
    largest = np.cumsum(np.append(a[0] + b[0], slopes))
    (i, i_end, i_scale, left), (j, j_end, j_scale, right) = _stretches(a), _stretches(b)
    at_least = np.minimum(largest[i[:, None] + j], largest[i_end[:, None] + j_end - 2])
    logs = np.full(largest.size, -np.inf)
    for m, n in np.argwhere(i_scale[:, None] + j_scale > at_least + _NEGLIGIBLE).tolist():
        sums = np.convolve(left[i[m] : i_end[m]], right[j[n] : j_end[n]])
        part = logs[i[m] + j[n] : i_end[m] + j_end[n] - 1]
        np.logaddexp(part, np.log(sums) + (i_scale[m] + j_scale[n]), out=part)
    return logs


def _stretches(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Where each starts and ends, the log of its scale, and all the chances on those scales."""
    scales = np.floor(np.minimum(logs, 0) / (UNDERFLOW / 2)) * (UNDERFLOW / 2)
    starts = np.flatnonzero(np.append(True, scales[1:] != scales[:-1]))
    return starts, np.append(starts[1:], logs.size), scales[starts], np.exp(logs - scales)
