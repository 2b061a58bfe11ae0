"""Mathematical functions in both targets' kernels, against mpmath."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax import lax

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
SIGNS = RNG.choice([-1, 1], 400)
SMALL, LARGE = 10 ** RNG.uniform(-300, 0, 400), 10 ** RNG.uniform(0, 300, 400)
NEAR_ONE = 1 - 10 ** RNG.uniform(-15, 0, 400)
ANGLES = [SIGNS * 10 ** RNG.uniform(-8, 9, 400), np.arange(1, 401) * np.pi / 2, SIGNS * LARGE]
EXPONENTS = [RNG.uniform(-700, 709, 400), RNG.uniform(-2, 2, 400), SIGNS * SMALL]
WITHIN_ONE = [RNG.uniform(-1, 1, 400), SIGNS * SMALL, SIGNS * NEAR_ONE]
ANY = [RNG.normal(size=400) * 3, SIGNS * SMALL, SIGNS * LARGE]
ARGUMENTS = {
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh", "tanh"), EXPONENTS),
    **dict.fromkeys(("sin", "cos", "tan"), ANGLES),
    **dict.fromkeys(("asin", "acos", "atanh"), WITHIN_ONE),
    **dict.fromkeys(("atan", "asinh"), ANY),
    **dict.fromkeys(("log", "cbrt"), (SMALL, LARGE, RNG.uniform(0.5, 2, 400))),
    **dict.fromkeys(("erf", "erfc"), (ANY[0], SMALL, RNG.uniform(0, 26, 400))),
    **dict.fromkeys(("lgamma", "digamma"), (RNG.uniform(-9, 30, 400), SMALL, LARGE)),
    "log1p": [SIGNS * SMALL, RNG.uniform(-1, 3, 400), LARGE],
    "acosh": [2 - NEAR_ONE, LARGE],
}
EDGES = np.array(
    [0.0, -0.0, 1, -1, 2, -2, 0.5, 3, -3, 1e300, -800, 800, 1e-300, np.inf, -np.inf, np.nan]
)


@pytest.fixture(params=["across_points", "across_threads"])
def run(request):
    target = request.getfixturevalue(request.param)
    return lambda *arguments: target(*arguments)[0]


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_function_keeps_its_digits_and_its_special_values(run, name):
    x = np.concatenate(ARGUMENTS[name])
    exact = getattr(mpmath, name, lambda x: mpmath.loggamma(x).real)
    with mpmath.workdps(40):
        right = [float(exact(mpmath.mpf(one))) for one in x]
    found = run(getattr(lax, name), np.concatenate([x, EDGES]))
    # Beside their zeros, these two are differences of larger terms.
    np.testing.assert_allclose(found[:-16], right, rtol=9e-16, atol=3e-14 * ("gamma" in name))
    theirs = {"lgamma": scipy.special.gammaln}.get(name) or getattr(np, name, None)
    with np.errstate(all="ignore"):
        edges = (theirs or getattr(scipy.special, name))(EDGES)
    settled = np.isfinite(edges) | ("gamma" not in name) | (EDGES > 0)
    np.testing.assert_allclose(found[-16:][settled], edges[settled], rtol=4e-15)


def test_the_crests_of_waves_are_exact(run):
    x = np.arange(400) * np.pi / 2
    assert np.array_equal(np.abs(run(jnp.cos, x))[::2], np.ones(200))


def test_powers_keep_their_digits_and_their_special_values(run):
    x = np.concatenate([10 ** RNG.uniform(-20, 20, 1000), 1 - 10 ** RNG.uniform(-12, -0.5, 1000)])
    y = RNG.uniform(-30, 30, 2000) / np.log(x)
    with mpmath.workdps(40):
        right = [float(mpmath.mpf(a) ** mpmath.mpf(b)) for a, b in zip(x, y, strict=True)]
    np.testing.assert_allclose(run(jnp.power, x, y), right, rtol=4e-16)
    x, y = (a.ravel() for a in np.meshgrid(np.arange(-40.0, 40), np.arange(10.0)))
    assert np.array_equal(run(jnp.power, x, y), x.astype(int) ** y.astype(int))
    assert np.array_equal(run(jnp.log2, 2.0 ** np.arange(4)), np.arange(4))


@pytest.mark.parametrize("name", ["power", "arctan2", "fmod"])
def test_functions_of_two_numbers_at_their_edges(run, name):
    x, y = (a.ravel() for a in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(getattr(jnp, name), x, y), getattr(np, name)(x, y), 4e-15)


def test_a_remainder_is_exact(run):
    periods = np.tile(RNG.uniform(0.1, 400, 400), 3)
    multiples = periods[:400] * RNG.integers(1, 10**6, 400)
    x = np.concatenate([multiples, np.nextafter(multiples, 0), SIGNS * LARGE])
    assert np.array_equal(run(lax.rem, x, periods), np.fmod(x, periods))
