import functools
import gc
from collections import OrderedDict

import jax
import pytest

from jaxepi.engine.execution import kernels

# Tracing makes many objects and little garbage.
gc.set_threshold(100_000)


@pytest.fixture
def x64():
    """For tests that call `numerics` directly. Sweeps switch precision by themselves."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """For kernels that take far longer to optimise than to run. No other test gets them."""
    monkeypatch.setattr(kernels, "_CPU_OPTIONS", kernels._CPU_OPTIONS | kernels._UNOPTIMISED)
    monkeypatch.setattr(kernels, "_compiled", OrderedDict())


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """Every kernel that the test compiles must also lower for CUDA."""
    compile_kernel, make_kernel = kernels._compile, kernels.kernel

    def checked(subsweep, size, batch, device):
        compiled = compile_kernel(subsweep, size, batch, device)
        exported = jax.export.export(jax.jit(kernels.kernel(subsweep, size)), platforms=["cuda"])
        assert exported(batch).platforms == ("cuda",)
        return compiled

    # The same function both times, so that JAX traces it once.
    monkeypatch.setattr(kernels, "kernel", functools.cache(make_kernel))
    monkeypatch.setattr(kernels, "_compile", checked)
