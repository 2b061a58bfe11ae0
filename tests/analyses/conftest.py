import pytest

from jaxepi.engine import kernels


@pytest.fixture
def compiled_quickly(monkeypatch):
    """For kernels that take far longer to optimise than to run on a few points."""
    monkeypatch.setitem(kernels._CPU_OPTIONS, "xla_backend_optimization_level", 0)
    monkeypatch.setitem(kernels._CPU_OPTIONS, "xla_cpu_use_fusion_emitters", False)
