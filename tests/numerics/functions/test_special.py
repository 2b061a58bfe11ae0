import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxepi as jx

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
SMALL = 10 ** RNG.uniform(-300, 0, 300)
EXPONENTS = np.concatenate([RNG.uniform(-700, 709, 300), RNG.uniform(-2, 2, 300), SMALL, -SMALL])
ARGUMENTS = {
    "exp": EXPONENTS,
    "expm1": EXPONENTS,
    "log": np.concatenate([10 ** RNG.uniform(-300, 300, 300), RNG.uniform(0.5, 2, 600)]),
    "log1p": np.concatenate([SMALL, -SMALL, RNG.uniform(-1, 3, 600), 1 / SMALL]),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_values_and_slopes_match_mpmath(name):
    x = ARGUMENTS[name]
    value, slope = jax.jvp(getattr(jx, name), (x,), (np.ones_like(x),))
    with mpmath.workdps(40):
        right = [float(getattr(mpmath, name)(mpmath.mpf(one))) for one in x]
    np.testing.assert_allclose(value, right, rtol=7e-16)
    slopes = {"log": lambda: 1 / x, "log1p": lambda: 1 / (1 + x)}.get(name, lambda: np.exp(x))()
    np.testing.assert_allclose(slope, slopes, rtol=1e-15)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_edges_match_numpy(name):
    x = np.array([0.0, -0.0, 1, -1, -2, 800, -800, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(getattr(jx, name)(x), getattr(np, name)(x), rtol=1e-15)


def test_float32_stays_float32():
    assert jx.expm1(jnp.float32(0.5)).dtype == jnp.float32


def test_this_jax_multiplies_and_reduces_correctly_under_vmap():
    """JAX 0.10.2 fails this, silently (jax-ml/jax#39103)."""
    for size, lanes in [(2, 4096), (8, 1024), (16, 512), (64, 256)]:
        a, x = RNG.random((lanes, size, size)), RNG.random((lanes, size))
        for in_axes, matrix in [(0, a), ((None, 0), a[0])]:
            for reduce in ("sum", "max"):
                batched = jax.vmap(lambda a, x, how=reduce: getattr(a @ x, how)(), in_axes)
                right = getattr(np.einsum("...ij,...j->...i", matrix, x), reduce)(-1)
                np.testing.assert_allclose(jax.jit(batched)(matrix, x), right, rtol=1e-12)
