import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxepi.numerics.linear.eigenvalues import Complex
from jaxepi.numerics.linear.responses import Response


@pytest.mark.parametrize("size", [2, 3, 12])
@pytest.mark.parametrize("shape", [np.asarray, np.triu, np.tril])
def test_amplitudes_are_those_of_the_eigenvectors(size, shape):
    rng = np.random.default_rng(size)
    matrix, (push, seen) = shape(rng.normal(size=(size, size))), rng.normal(size=(2, size))
    push[-1] = 0
    values, vectors = np.linalg.eig(matrix)
    expected = abs(seen @ vectors * np.linalg.solve(vectors, push))
    with jax.enable_x64(True):
        response = Response.of(*map(jnp.asarray, (matrix, push, seen)))
        found = jax.jit(jax.vmap(response.amplitude))(Complex(values.real, values.imag))
    assert_allclose(found, expected, rtol=1e-3, atol=1e-6 * expected.max())
