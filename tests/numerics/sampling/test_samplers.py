"""The samplers against their exact laws, in every regime and at each switch between methods."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from jaxepi.compiler.function import over_rows
from jaxepi.numerics.sampling import samplers
from jaxepi.numerics.sampling.alias import alias_draw, alias_table
from jaxepi.numerics.sampling.streams import bits, uniform

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 400_000


def in_lanes(sampler):
    """As a sweep runs it."""

    @functools.cache
    def kernel(count, numbers):
        rows = [np.zeros(count, np.uint64), *[np.zeros(count)] * numbers]
        return over_rows(lambda row, _: sampler(*row), rows, ())

    def draw(own, *numbers):
        return kernel(len(own), len(numbers))(list(np.broadcast_arrays(own, *numbers)), ())

    return draw


binomial, poisson, gamma = map(in_lanes, (samplers.binomial, samplers.poisson, samplers.gamma))
negative_binomial = in_lanes(samplers.negative_binomial)


def streams(*label, count=DRAWS):
    return bits(jnp.uint64(hash(label) % 2**63), jnp.arange(count))


def fit(draws, law):
    """The p-value of a chi-squared test, on cells that reach far into both tails."""
    draws = np.asarray(draws)
    assert np.all(draws == np.round(draws))
    edges = np.unique(np.floor(law.mean() + law.std() * np.linspace(-5, 8, 105)))
    below = law.cdf(edges)
    edges = edges[(below * draws.size > 10) & ((1 - below) * draws.size > 10)]
    expected = np.diff([0, *law.cdf(edges), 1]) * draws.size
    observed = np.bincount(np.searchsorted(edges, draws), minlength=expected.size)
    return stats.chisquare(observed, expected).pvalue


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3), (2, 0.5), (19, 0.5), (20, 0.5), (21, 0.5), (20, 0.4999), (20, 0.5001), (25, 0.4),
        (100, 0.0999), (100, 0.1), (100, 0.9), (100, 0.9001), (100, 0.001), (1000, 0.3),
        (10**4, 0.97), (10**9, 1e-9), (10**9, 9.99e-9), (10**9, 1.001e-8), (10**9, 0.5),
        (127, 0.5), (128, 0.5), (129, 0.5), (640, 0.0999), (640, 0.1), (640, 0.9),
        (10**9, 6.399e-8), (10**9, 6.401e-8), (10**9, 1 - 2e-8), (10**9, 0.123), (10**14, 0.3),
    ],
)  # fmt: skip
def test_binomial_follows_its_law(n, p):
    assert fit(binomial(streams(n, p), float(n), p), stats.binom(n, p)) > 1e-4


@pytest.mark.parametrize("mean", [0.01, 1, 10, 63.999, 64, 64.5, 300, 1e4, 1e9])
def test_poisson_follows_its_law(mean):
    assert fit(poisson(streams(mean), float(mean)), stats.poisson(mean)) > 1e-4


@pytest.mark.parametrize(("n", "mean"), [(1, 0.5), (1, 30), (2, 5), (40, 1), (10**9, 2)])
def test_sum_of_geometric_litters_follows_its_law(n, mean):
    draws = negative_binomial(streams(n, mean), float(n), float(mean))
    assert fit(draws, stats.nbinom(n, 1 / (1 + mean))) > 1e-4


@pytest.mark.parametrize(
    ("n", "p", "certain"),
    [(0, 0.3, 0), (7, 0.0, 0), (7, -0.0, 0), (10**9, -0.0, 0), (7, 1.0, 7), (10**9, 1.0, 10**9),
     (10**9, 1e-300, 0), (0, 1.0, 0)],
)  # fmt: skip
def test_certain_outcomes(n, p, certain):
    assert np.all(binomial(streams(1), float(n), p) == certain)


def test_nonsense_does_not_hang():
    n, p = np.meshgrid([np.nan, np.inf, -5, 100], [np.nan, -1, 2, 0.5])
    assert binomial(streams(2, count=16), n.ravel(), p.ravel()).shape == (16,)


def test_a_draw_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    n, p, own = np.floor(10 ** rng.uniform(0, 6, DRAWS)), rng.random(DRAWS), streams(3)
    together, order = binomial(own, n, p), rng.permutation(DRAWS)
    assert np.array_equal(binomial(own[order], n[order], p[order]), together[order])
    assert np.array_equal(binomial(own[:16], n[:16], p[:16]), together[:16])


def test_multinomial_has_binomial_margins_and_sums():
    chances = [0.2, 0.0, 0.005, 0.3]
    draw = in_lanes(lambda own, n: samplers.multinomials(own, [n, n], [chances, [0.2]]))
    counts, (other,) = draw(streams(4), 200.0)
    rest = 200 - sum(counts)
    assert stats.pearsonr(counts[0], other).pvalue > 1e-4
    assert rest.min() >= 0 and not counts[1].any()
    for drawn, p in [(counts[0], 0.2), (counts[2], 0.005), (counts[3], 0.3), (rest, 0.495)]:
        assert fit(drawn, stats.binom(200, p)) > 1e-4
    assert fit(counts[0] + counts[3], stats.binom(200, 0.5)) > 1e-4


@pytest.mark.parametrize("shape", [0.02, 0.7, 1, 3.5, 1e6])
def test_gamma_follows_its_law(shape):
    assert stats.kstest(gamma(streams(shape), shape), stats.gamma(shape).cdf).pvalue > 1e-4


def test_poissons_squeeze_lies_under_its_law():
    u = np.linspace(-0.43, 0.43, 200_001)
    for mean in (64, 64.5, 100.9, 1e4):
        b = 0.931 + 2.53 * np.sqrt(mean)
        a, edge = -0.059 + 0.02483 * b, 0.5 - abs(u)
        chance = stats.poisson.pmf(np.floor((2 * a / edge + b) * u + mean + 0.43), mean)
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
        assert np.min(chance / hat) >= 0.9277 - 3.6224 / (b - 2)


def test_rejection_hat_covers_the_binomial_law():
    """No sample could show a hat that is short by a part in 10^4, so integrate it instead."""
    u = np.linspace(-0.5, 0.5, 200_001)[1:-1]
    for n, p in [(128, 0.5), (143, 0.45), (320, 0.2), (641, 0.1), (10**6, 6.4e-5), (10**4, 0.3)]:
        spread = np.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * spread
        a, edge = -0.0873 + 0.0248 * b + 0.01 * p, 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        law = stats.binom(n, p)
        hat = law.pmf(np.floor((n + 1) * p)) * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)
        assert np.max(law.pmf(k) / hat) <= 1
        assert np.min((law.pmf(k) / hat)[edge >= 0.07]) >= 0.92 - 4.2 / b


def test_stirling_error_is_exact_at_whole_numbers():
    whole = [*range(1, 60), 1000, 10**6]
    with mpmath.workdps(40):
        right = [
            float(
                mpmath.loggamma(j) - (j - 0.5) * mpmath.log(j) + j - mpmath.log(2 * mpmath.pi) / 2
            )
            for j in whole
        ]
    np.testing.assert_allclose(samplers.stirling_error(jnp.array(whole, float)), right, atol=5e-14)


def test_alias_tables_hold_their_laws_to_rounding():
    rng = np.random.default_rng(1)
    laws = rng.random((40, 32)) ** rng.integers(1, 60, (40, 1)) * (rng.random((40, 32)) < 0.8)
    laws[0], laws[1], laws[2] = 1, np.arange(32) == 31, np.arange(32) == 0
    laws /= laws.sum(1, keepdims=True)
    alias_tables = jax.jit(jax.vmap(alias_table))
    tables = np.asarray(alias_tables(laws))
    share, held = (tables >> 5) / 2.0**60, np.zeros_like(laws)
    np.add.at(held, (np.arange(40)[:, None], tables & 31), (2**55 - (tables >> 5)) / 2.0**60)
    np.testing.assert_allclose(held + share, laws, rtol=1e-14, atol=1e-18)

    law = stats.binom(31, 0.3)
    table = alias_tables(np.tile(law.pmf(np.arange(32)), (40, 1)))
    assert fit(alias_draw(table, jnp.full(DRAWS, 7), streams(5)), law) > 1e-4


def test_uniforms_are_even_and_uncorrelated_within_and_between_streams():
    draws = np.asarray(uniform(streams(6, count=2000)[:, None], jnp.arange(200)))
    assert draws.min() > 0 and draws.max() < 1
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    for a, b in [(draws[1:], draws[:-1]), (draws[:, 1:], draws[:, :-1])]:
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > 1e-4


def test_inversion_reaches_the_far_tail():
    lanes = streams(5, count=2_000_000)
    chances = np.asarray(uniform(lanes, 0))
    far = chances > 1 - 1e-3
    right = stats.poisson.ppf(chances[far], 63.999)
    assert right.max() > 100 and np.array_equal(poisson(lanes, 63.999)[far], right)
