import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxepi as jx

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_values_and_slopes_match_mpmath(name):
    x = np.append(10 ** RNG.uniform(-30, 2, 50), [-50.0, -1e-9] * ("exp" in name))
    found = jax.jvp(getattr(jx, name), (x,), (np.ones_like(x),))
    with mpmath.workdps(80):
        right = [[float(mpmath.diff(getattr(mpmath, name), one, n)) for one in x] for n in (0, 1)]
    np.testing.assert_allclose(found, right, rtol=1e-14)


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
