import jax
import pytest


@pytest.fixture
def x64():
    """For tests that call `numerics` directly. Sweeps switch precision by themselves."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """Every kernel that the test compiles must also lower for CUDA."""
    from jaxepi.engine import kernels

    compile_kernel, platforms = kernels._compile, []

    def checked(layer, size, batch, device):
        kernel = jax.jit(kernels.kernel(layer, size))
        platforms.extend(jax.export.export(kernel, platforms=["cuda"])(batch).platforms)
        return compile_kernel(layer, size, batch, device)

    monkeypatch.setattr(kernels, "_compile", checked)
    yield
    assert set(platforms) == {"cuda"}
