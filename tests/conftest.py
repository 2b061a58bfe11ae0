import ctypes
import functools
import gc
import signal

import jax
import numpy as np
import pytest

from jaxepi.compiler.cpu import Kernel
from jaxepi.compiler.cuda import kernel as cuda_kernel
from jaxepi.compiler.cuda.probe import trusted_card
from jaxepi.compiler.frontend.reading import program_of
from jaxepi.compiler.translation.arguments import Kind
from jaxepi.compiler.translation.translation import translatable
from jaxepi.engine.execution.kernels import cache, xla
from jaxepi.engine.planning.subsweeps import Subsweep
from tests.host_card import HostCard

# Tracing makes many objects and little garbage.
gc.set_threshold(100_000)
# A job in the background starts out ignoring Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def x64():
    """For tests that call `numerics` directly. Sweeps switch precision by themselves."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def stop_optimising():
    """Given a MonkeyPatch, it makes both compilers hurry. Their kernels are cached apart."""
    never = property(lambda self: False, lambda self, value: None)
    return lambda patch: patch.setattr(Subsweep, "optimised", never, raising=False)


@pytest.fixture
def unoptimised(monkeypatch, stop_optimising):
    """For kernels that take far longer to optimise than to run. No other test gets them."""
    stop_optimising(monkeypatch)


@pytest.fixture
def no_fall_back(monkeypatch):
    """It fails the test if our compiler hands a plan to XLA."""
    monkeypatch.setattr(cache, "obstacle", lambda _, error: pytest.fail(f"XLA took over: {error}"))


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """Whichever compiler a plan gets here, its XLA kernel must also lower for CUDA."""
    compile_kernel = cache._compile

    def checked(subsweep, size, batch, device):
        compiled = compile_kernel(subsweep, size, batch, device)
        exported = jax.export.export(jax.jit(xla.over_tiles(subsweep, size)), platforms=["cuda"])
        assert exported(batch).platforms == ("cuda",)
        return compiled

    # The same function both times, so that JAX traces it once.
    monkeypatch.setattr(xla, "over_tiles", functools.cache(xla.over_tiles))
    monkeypatch.setattr(cache, "_compile", checked)


@pytest.fixture
def across_points():
    """Runs a function of one point over the rows of arrays, in the CPU's own kernel."""

    def run(function, *arrays, fixed=(), lanes=4, optimised=True):
        program = translatable(program_of(function, *(x[0] for x in arrays), *fixed))
        kinds = [Kind.LANE] * len(arrays) + [Kind.FIXED] * len(fixed)
        kernel = Kernel(program, kinds, lanes, optimised)
        found = [np.empty((len(arrays[0]), *x.shape), x.dtype) for x in kernel.outputs]
        given = [np.ascontiguousarray(x) for x in (*arrays, *fixed)]
        kernel([*given, *found], len(arrays[0]) // lanes, ctypes.c_bool())
        return found

    return run


@pytest.fixture(scope="session")
def card(ours):
    """The machine's GPU, or else a stand-in that runs the same code on the host."""
    return trusted_card(0) if ours == "cuda" else HostCard()


@pytest.fixture
def across_threads(card, monkeypatch):
    """As `across_points`, in the GPU's kernel. Its threads pause at every turn of a long loop."""
    monkeypatch.setattr(cuda_kernel, "_FIRST_FUEL", 0)

    def run(function, *arrays, fixed=(), optimised=True):
        program = translatable(program_of(function, *(x[0] for x in arrays), *fixed))
        kinds = [Kind.LANE] * len(arrays) + [Kind.FIXED] * len(fixed)
        found = [np.empty((len(arrays[0]), *x.shape), x.dtype) for x in program.outputs]
        given = [np.ascontiguousarray(x) for x in (*arrays, *fixed)]
        kernel = cuda_kernel.Kernel(program, kinds, card, 2**28)
        kernel([*given, *found], len(arrays[0]), ctypes.c_bool())
        return found

    return run


@pytest.fixture(scope="session")
def ours():
    """The name of our compiler's target on this machine."""
    return "cpu" if jax.default_backend() == "cpu" else "cuda"
