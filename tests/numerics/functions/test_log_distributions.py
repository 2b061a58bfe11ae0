import numpy as np
import pytest
from scipy.stats import binom, multinomial

from jaxepi.numerics.functions.log_distributions import added, scattered


def binomials(counts, chance, stride=1):
    chances = np.tile([chance, 1 - chance], (len(counts), 1))
    return scattered(np.array(counts), np.array([stride, 0]), chances)


def test_scattering_is_multinomial_and_skips_what_cannot_happen():
    chances = np.array([[0.2, 0.3, 0.5], [0.0, 1.0, 0.0], [0.5, 0.5, 0.0], [0.1, 0.1, 0.8]])
    counts = np.array([6, 4, 3, 0])
    laws = scattered(counts, np.array([1, 100, 10]), chances)
    assert laws.sizes.tolist() == [28, 1, 4, 1]
    for row, value, log in zip(
        np.arange(4).repeat(laws.sizes), laws.values, laws.logs, strict=True
    ):
        shares = [value % 10, value // 100, value // 10 % 10]
        assert np.exp(log) == pytest.approx(multinomial.pmf(shares, counts[row], chances[row]))


@pytest.mark.parametrize("stride_known", [True, False])
@pytest.mark.parametrize("chance", [0.4, 1e-3, 1e-8])
def test_binomials_add_up_with_digits_in_the_farthest_tail(chance, stride_known):
    a, b = binomials([700, 0, 3], chance, 7), binomials([300, 5, 2], chance, 7)
    total = added(a, b if stride_known else b._replace(stride=0), overlap=True, deep=True)
    assert total.sizes.tolist() == [1001, 6, 6]
    expected = binom.logpmf(total.values // 7, np.repeat([1000, 5, 5], total.sizes), chance)
    np.testing.assert_allclose(total.logs, expected, rtol=1e-13, atol=1e-10)


def test_shallow_sums_leave_out_only_what_underflows():
    total = added(binomials([500], 1e-3), binomials([500], 1e-3), overlap=True, deep=False)
    expected = binom.logpmf(np.arange(1001), 1000, 1e-3)
    np.testing.assert_allclose(total.logs, expected[expected > -700], atol=1e-10)
