"""Small dense linear algebra in the CPU's kernels, against LAPACK."""

import jax
import numpy as np
import pytest

from jaxepi.numerics.linear.eigenvalues import eigenvalues, spectral_radius
from jaxepi.numerics.linear.matrices import solve

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


def awkward_matrices(n):
    units = 10 ** RNG.uniform(-9, 9, (8, n))
    plain = RNG.normal(size=(8, n, n))
    sparse = plain * (RNG.random(plain.shape) < 0.4) + np.diag(np.arange(n) * 5.0)
    special = [np.roll(np.eye(n), 1, 0), np.zeros((n, n)), np.eye(n), np.triu(plain[0])]
    return np.concatenate([plain, sparse, special]), units


@pytest.mark.parametrize("n", [2, 3, 4, 7, 24])
def test_eigenvalues_match_lapack_in_any_units(across_points, n):
    matrices, units = awkward_matrices(n)
    scaled = matrices[:8] * units[:, :, None] / units[:, None, :]
    real, imag = across_points(eigenvalues, np.concatenate([matrices, scaled]))
    right = np.linalg.eigvals(np.concatenate([matrices, matrices[:8]]))
    gaps = np.abs((real + 1j * imag)[:, :, None] - right[:, None, :])
    assert max(gaps.min(1).max(), gaps.min(2).max()) < 1e-10


@pytest.mark.parametrize("n", [2, 3, 12])
def test_solutions_and_slopes_of_the_radius(across_points, n):
    a, b, change = RNG.normal(size=(8, n, n)), RNG.normal(size=(8, n, 2)), RNG.normal(size=(n, n))
    a[:4, 0, 0] = 0
    np.testing.assert_allclose(across_points(solve, a, b)[0], np.linalg.solve(a, b), rtol=1e-9)
    _, slope = across_points(lambda a: jax.jvp(spectral_radius, (a,), (change,)), a)
    up, down = (np.abs(np.linalg.eigvals(a + h * change)).max(1) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)
