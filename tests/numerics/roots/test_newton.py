"""Newton's method in a box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.numerics.roots.newton import Box, System, newton

pytestmark = pytest.mark.usefixtures("x64")


def test_simple_and_double_roots_in_the_box_are_found_with_their_uncertainty():
    box = Box(np.array([-1.0]), np.array([3.0]))
    system = System(lambda x: x * (x - 1) ** 2 * (x - 2.5) * (x - 4), box, jnp.ones(1))
    found = jax.jit(jax.vmap(lambda x: newton(system, x)))(jnp.linspace(-1, 3, 40)[:, None])
    x, spread = found.x[found.converged], found.spread[found.converged]
    errors = np.abs(x - np.array([0, 1, 2.5]))
    assert set(errors.argmin(1)) == {0, 1, 2} and errors.min(1).max() < 1e-9
    assert np.all(errors.min(1) <= spread[:, 0])


def test_a_near_miss_is_not_a_root():
    box = Box(np.array([-np.inf]), np.array([np.inf]))
    system = System(lambda x: (x - 1) ** 2 + 1e-10, box, jnp.ones(1))
    assert not newton(system, jnp.array([3.0])).converged
