"""Elementary functions in the CPU's kernels, against mpmath."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


WIDE = RNG.normal(size=2000) * 10 ** RNG.uniform(-8, 9, 2000)
EDGES = np.array(
    [0.0, -0.0, 1, -1, 2, -2, 0.5, 3, -3, 1e300, -800, 800, 1e-300, np.inf, -np.inf, np.nan]
)


@pytest.mark.parametrize("name", ["sin", "cos", "tanh"])
def test_waves_keep_their_digits_even_beside_their_zeros(across_points, name):
    x = np.concatenate([WIDE, np.arange(400) * np.pi / 2, EDGES[:-3], [5, 6, 7]])
    with mpmath.workdps(40):
        right = [float(getattr(mpmath, name)(mpmath.mpf(one))) for one in x]
    (found,) = across_points(getattr(jnp, name), x)
    np.testing.assert_allclose(found, right, rtol=5e-16)
    assert np.abs(found).max() == 1


def test_powers_keep_their_digits_and_their_special_values(across_points):
    x = np.concatenate([10 ** RNG.uniform(-20, 20, 1000), 1 - 10 ** RNG.uniform(-12, -0.5, 1000)])
    y = RNG.uniform(-30, 30, 2000) / np.log(x)
    with mpmath.workdps(40):
        right = [float(mpmath.mpf(a) ** mpmath.mpf(b)) for a, b in zip(x, y, strict=True)]
    np.testing.assert_allclose(across_points(jnp.power, x, y)[0], right, rtol=4e-16)
    x, y = (a.ravel() for a in np.meshgrid(np.arange(1.0, 41), np.arange(10.0)))
    assert np.array_equal(across_points(jnp.power, x, y)[0], x.astype(int) ** y.astype(int))
    x, y = (a.ravel() for a in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(across_points(jnp.power, x, y)[0], x**y, rtol=4e-15)
