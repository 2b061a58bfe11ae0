import jax
import pytest


@pytest.fixture
def x64():
    """For tests that call `numerics` directly. Sweeps switch precision by themselves."""
    with jax.enable_x64(True):
        yield
