"""Newton's method in a box, and the small linear algebra under it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.numerics.matrices import (
    eigenvalues,
    eigenvalues_by_qr,
    solve,
    spectral_abscissa,
    spectral_radius,
)
from jaxepi.numerics.newton import Box, distinct, newton

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 2, 3])
def test_small_matrices_agree_with_numpy(size):
    a, change = np.random.default_rng(size).normal(size=(2, 50, size, size))

    def everything(a, change):
        slopes = [jax.jvp(f, (a,), (change,))[1] for f in (spectral_radius, spectral_abscissa)]
        return solve(a, change[0]), eigenvalues(a), *slopes

    x, values, *slopes = map(np.asarray, jax.jit(jax.vmap(everything))(a, change))
    assert np.einsum("nij,nj->ni", a, x) == pytest.approx(change[:, 0])
    assert np.sort_complex(values) == pytest.approx(np.sort_complex(np.linalg.eigvals(a)))
    for slope, part in zip(slopes, (np.abs, np.real), strict=True):
        up, down = (part(np.linalg.eigvals(a + h * change)).max(axis=1) for h in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, abs=1e-6)


def test_the_eigenvalues_that_a_gpu_uses():
    rng = np.random.default_rng(0)
    shift = np.eye(9, k=-1)
    delayed = [shift + np.outer(np.eye(9)[0], [0.8, 0, 0, 0, 0, 0, 0, 0, b]) for b in (-0.3, 2)]
    special = [np.roll(np.eye(9), 1, 0), np.zeros((9, 9)), np.eye(9), shift, shift.T, *delayed]
    matrices = np.concatenate([special, rng.normal(size=(60, 9, 9)), np.full((1, 9, 9), np.nan)])
    *found, undefined = np.asarray(jax.vmap(eigenvalues_by_qr)(matrices))
    for values, matrix in zip(found, matrices, strict=False):
        assert np.poly(values) == pytest.approx(np.poly(matrix), rel=1e-9, abs=1e-11)
    assert np.isnan(undefined).all()


def test_simple_and_double_roots_in_the_box_are_each_found_once():
    box = Box(np.array([-1.0]), np.array([3.0]))

    @jax.jit
    def roots(starts):
        def f(x):
            return x * (x - 1) ** 2 * (x - 2.5) * (x - 4)

        return distinct(*jax.vmap(lambda x: newton(f, x, box))(starts), box.unit, 4)

    found, count = roots(jnp.linspace(-1, 3, 40)[:, None])
    assert count == 3
    assert np.ravel(found) == pytest.approx([0, 1, 2.5, np.nan], abs=1e-9, nan_ok=True)


def test_a_near_miss_is_not_a_root():
    box = Box(np.array([-np.inf]), np.array([np.inf]))
    assert not newton(lambda x: (x - 1) ** 2 + 1e-10, jnp.array([3.0]), box).converged
