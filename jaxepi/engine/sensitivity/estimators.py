"""Sobol indices and partial rank correlations, with 95% intervals.

Results come with a column for each output, and NaN where a point has no value. Estimates have a
row for each parameter and the same columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

_UPPER = 0.975
FEWEST_ROWS = 8
"""Besides one for each parameter, the fewest rows of a design that give an estimate."""
_CLEAR_OF_NOISE = 3
"""How many standard errors above 0 the parameters' share of the variance must be."""


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def where(self, holds: np.ndarray, *otherwise: float) -> "Estimate":
        return Estimate(*(np.where(holds, x, y) for x, y in zip(self, otherwise, strict=True)))


def sobol(results: np.ndarray, noisy: bool, eps: float) -> tuple[Estimate, Estimate, np.ndarray]:
    """First-order and total indices, and the share of the variance that is noise.

    `results` is (block, row, output). The blocks are A, B, and then A with each parameter in turn
    from B. If `noisy`, the last is A again with other random numbers. Its total index is the noise,
    which is taken out, so that the indices are those of the expected result.
    """
    used = np.isfinite(results).all(axis=0)
    rows = used.sum(axis=0)
    centred = _centred(results, used, eps)
    a, b, mixes = centred[0], centred[1], centred[2:]
    first, total = _scipy_indices(centred)

    # Each index is a ratio of two means over the rows, which gives its standard error.
    variances, firsts, totals = (a**2 + b**2) / 2, b * (mixes - a), (a - mixes) ** 2 / 2
    noise, signals = np.zeros(rows.size), variances
    if noisy:
        noise, signals = total[-1], variances - totals[-1]
        first, total, firsts, totals = first[:-1], total[:-1], firsts[:-1], totals[:-1] - totals[-1]

    def with_interval(index: np.ndarray, terms: np.ndarray) -> Estimate:
        error = np.sqrt(((terms - index[:, None] * signals) ** 2).sum(axis=1)) / signal
        reach = stats.t.ppf(_UPPER, rows - 1) * error
        estimate = Estimate(index, index - reach, index + reach)
        estimate = estimate.where(clear, 0, 0, 1).where(variances.any(axis=0), 0, 0, 0)
        return estimate.where(enough, np.nan, np.nan, np.nan)

    with np.errstate(all="ignore"):
        signal, enough = signals.sum(axis=0), rows >= FEWEST_ROWS + len(first)
        spread = np.sqrt((used * (signals - signal / rows) ** 2).sum(axis=0))
        clear = signal > _CLEAR_OF_NOISE * spread * noisy
        return (
            with_interval(first / (1 - noise), firsts),
            with_interval((total - noise) / (1 - noise), totals),
            np.where(enough, np.minimum(noise, 1), np.nan),
        )


def _centred(results: np.ndarray, used: np.ndarray, eps: float) -> np.ndarray:
    """About the mean of A and B, in units whose squares cannot overflow. Unused rows are 0."""
    values = np.where(used, results, 0.0)
    values /= np.maximum(np.abs(values).max(axis=(0, 1)), np.finfo(float).tiny)
    values -= values[:2].sum(axis=(0, 1)) / np.maximum(2 * used.sum(axis=0), 1)
    values *= used
    return values * (np.abs(values[:2]).max(axis=(0, 1)) > _rounding(eps))


def _rounding(eps: float) -> float:
    """A result whose relative spread is less than this, such as a conserved total, is constant."""
    return eps**0.8


def _scipy_indices(centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """SciPy needs a power of 2 of rows. A row at the mean adds nothing to either of its sums."""
    blocks, rows, outputs = centred.shape
    # It also fails on one parameter with one output, so it gets a spare output.
    padded = np.zeros((blocks, outputs + 1, 2 ** (rows - 1).bit_length()))
    padded[:, :-1, :rows] = centred.transpose(0, 2, 1)
    given = {"f_A": padded[0], "f_B": padded[1], "f_AB": padded[2:]}
    found = stats.sobol_indices(func=given, n=padded.shape[-1])
    first, total = (x.reshape(outputs + 1, -1) for x in (found.first_order, found.total_order))
    return first[:-1].T, total[:-1].T


def prcc(inputs: np.ndarray, results: np.ndarray, eps: float) -> Estimate:
    """`inputs` is (row, parameter), and `results` is (row, output).

    The interval is Fisher's, with the variance of Bonett and Wright for a rank correlation.
    """
    used, count = np.isfinite(results), inputs.shape[1]
    value = np.full((count, results.shape[1]), np.nan)
    alike: dict[bytes, list[int]] = {}
    for output, mask in enumerate(np.packbits(used, axis=0).T):
        alike.setdefault(mask.tobytes(), []).append(output)
    for outputs in alike.values():
        rows = used[:, outputs[0]]
        if rows.sum() >= FEWEST_ROWS + count:
            value[:, outputs] = _partial_correlations(inputs[rows], results[rows][:, outputs], eps)
    with np.errstate(all="ignore"):
        error = np.sqrt((1 + value**2 / 2) / (used.sum(axis=0) - 2 - count))
        centre, reach = np.arctanh(value), stats.norm.ppf(_UPPER) * error
    return Estimate(value, np.tanh(centre - reach), np.tanh(centre + reach))


def _partial_correlations(inputs: np.ndarray, results: np.ndarray, eps: float) -> np.ndarray:
    """Of ranks. One regression on all the parameters gives each one's, from its t statistic."""
    x, y = (stats.rankdata(table, axis=0) - (len(table) + 1) / 2 for table in (inputs, results))
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    slopes = inverse @ (x.T @ y)
    # Where one parameter explains all, the others have none of it, and not rounding over rounding.
    unexplained = np.maximum(((y - x @ slopes) ** 2).sum(axis=0), 1e-16 * (y**2).sum(axis=0))
    varies = np.ptp(results, axis=0) > _rounding(eps) * np.abs(results).max(axis=0)
    with np.errstate(all="ignore"):
        value = slopes / np.sqrt(slopes**2 + np.diag(inverse)[:, None] * unexplained)
    return np.where(varies & x.any(axis=0)[:, None], value, np.nan)
