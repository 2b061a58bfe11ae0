"""The Routh–Hurwitz test and the written-out solver, against NumPy."""

import numpy as np
import pytest

from jaxepi.numerics.linear.hurwitz import is_stable
from jaxepi.numerics.linear.matrices import solve_quickly


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_small_random_matrices(n, across_points, x64):
    rng = np.random.default_rng(n)
    a, b = rng.normal(size=(400, n, n)) / n**0.5 - 0.9 * np.eye(n), rng.normal(size=(400, n, 2))
    a[::2, 0, 0] *= n == 1  # a first pivot of 0
    flow, steps, x = across_points(
        lambda a, b: (is_stable(a, False), is_stable(a, True), solve_quickly(a, b)), a, b
    )
    modes = np.linalg.eigvals(a)
    assert np.array_equal(flow, modes.real.max(1) < 0) and 0 < flow.mean() < 1
    assert np.array_equal(steps, abs(1 + modes).max(1) < 1) and 0 < steps.mean() < 1
    assert x == pytest.approx(np.linalg.solve(a, b), rel=1e-8)
