"""Sobol indices and partial rank correlations, with 95% intervals.

Results come with a column for each output, and NaN where a point has no value. Estimates have a
row for each parameter and the same columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

_UPPER = 0.975
_Z = stats.norm.ppf(_UPPER)
FEWEST_ROWS = 8
"""Besides one for each parameter, the fewest rows of a design that give an estimate."""
_CLEAR_OF_NOISE = 3
"""How many standard errors above 0 the parameters' share of the variance must be."""


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def where(self, holds: np.ndarray, *otherwise: float | np.ndarray) -> "Estimate":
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


def prcc(inputs: np.ndarray, results: np.ndarray, eps: float) -> tuple[Estimate, np.ndarray]:
    """Partial rank correlations, and the share of the variance of the ranks that is noise.

    `inputs` is (row, parameter), and `results` is (block, row, output). A random model has a second
    block, of the same rows with other random numbers.
    """
    used, count = np.isfinite(results).all(axis=0), inputs.shape[1]
    found, noise = np.full((3, count, used.shape[1]), np.nan), np.full(used.shape[1], np.nan)
    alike: dict[bytes, list[int]] = {}
    for output, mask in enumerate(np.packbits(used, axis=0).T):
        alike.setdefault(mask.tobytes(), []).append(output)
    for outputs in alike.values():
        rows = used[:, outputs[0]]
        if rows.sum() >= FEWEST_ROWS + count:
            with np.errstate(all="ignore"):
                found[..., outputs], noise[outputs] = _of_ranks(
                    inputs[rows], results[:, rows][..., outputs], eps
                )
    return Estimate(*found), noise


def _of_ranks(inputs: np.ndarray, results: np.ndarray, eps: float) -> tuple[Estimate, np.ndarray]:
    """One regression on all the parameters gives each one's partial correlation.

    That is effect / √(effect² + unexplained), where effect² is the sum of squares that it adds.
    """
    x, y = (stats.rankdata(table, axis=-2) - (len(inputs) + 1) / 2 for table in (inputs, results))
    weights = np.linalg.pinv(x)
    fitted = x @ (weights @ y)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    # Where one parameter explains all, the others have none of it, and not rounding over rounding.
    squares = (y**2).sum(axis=1).mean(axis=0)
    effect, least = weights @ y.mean(axis=0), 1e-16 * squares
    noise = ((y[0] - y[-1]) ** 2).sum(axis=0) / 2

    # Without noise, Fisher's interval, with the variance of Bonett and Wright for ranks.
    value = effect / np.sqrt(effect**2 + np.maximum(((y[0] - fitted[0]) ** 2).sum(axis=0), least))
    reach = _Z * np.sqrt((1 + value**2 / 2) / (len(x) - 2 - len(weights)))
    found = Estimate(value, np.tanh(np.arctanh(value) - reach), np.tanh(np.arctanh(value) + reach))
    if len(y) > 1:
        found = found.where(noise == 0, *_disattenuated(effect, weights, y, fitted, noise, least))
    varies = np.ptp(results, axis=(0, 1)) > _rounding(eps) * np.abs(results).max(axis=(0, 1))
    found = found.where(varies & x.any(axis=0)[:, None], np.nan, np.nan, np.nan)
    return found, np.where(varies, np.minimum(noise / squares, 1), 0)


def _disattenuated(
    effect: np.ndarray,
    weights: np.ndarray,
    y: np.ndarray,
    fitted: np.ndarray,
    noise: np.ndarray,
    least: np.ndarray,
) -> Estimate:
    """Spearman's (1904) correction for attenuation, with the reliability from two repeats.

    Noise adds to the squares of the residuals, but not to the products of two repeats' residuals,
    which so take their place. The interval is the MOVER-R of Donner and Zou (2012) for the ratio
    effect / √unexplained, from a sandwich interval for each.
    """
    residuals, (count, rows) = y - fitted, weights.shape
    inflation, quantile = rows / (rows - 1 - count), stats.t.ppf(_UPPER, rows - 1 - count)
    products, mean = residuals[0] * residuals[1], residuals.mean(axis=0)
    reach = quantile * np.sqrt(inflation * (weights**2 @ mean**2))
    unexplained = np.maximum(products.sum(axis=0), least)
    error = np.sqrt(inflation * rows) * products.std(axis=0)
    # Noise also bends the scale of ranks, by mixing them more where results lie close together.
    # So the curvature that Ramsey's (1969) RESET finds is in doubt, up to the noise's own size.
    bent = np.minimum(_curvature(fitted.mean(axis=0), mean), noise)
    low = np.sqrt(np.maximum(unexplained - quantile * error - bent, least))
    high = np.sqrt(unexplained + quantile * error + bent)
    # A sum that is within its error of 0 would make ±1 of the least chance effect.
    spread = np.sqrt(np.maximum(unexplained, error))

    def lower_end(top: np.ndarray) -> np.ndarray:
        step = np.where(top > reach, high - spread, spread - low)
        root = np.sqrt((top * step) ** 2 + reach**2 * (spread**2 - step**2))
        # Two forms of one root of a quadratic, each free of 0 / 0 on its own side.
        above = np.arctan2(top**2 - reach**2, top * spread + root)
        return np.sin(
            np.where(top > 0, above, np.arctan2(top * spread - root, spread**2 - step**2))
        )

    return Estimate(effect / np.hypot(effect, spread), lower_end(effect), -lower_end(-effect))


def _curvature(fitted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The sum of squares of each column of `residuals` that a cubic in `fitted` explains."""
    basis, _ = np.linalg.qr(np.polynomial.polynomial.polyvander(fitted.T / len(fitted), 3))
    return (np.einsum("ork,ro->ko", basis, residuals) ** 2).sum(axis=0)
