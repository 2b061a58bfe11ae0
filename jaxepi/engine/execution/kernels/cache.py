"""Choose a compiler for a plan, and keep what it makes."""

import contextlib
import threading
from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from jaxepi.engine.execution.kernels.arguments import Batch
from jaxepi.engine.execution.kernels.simd import SimdKernel
from jaxepi.engine.execution.kernels.xla import GpuKernel, XlaKernel
from jaxepi.engine.execution.simd.program import UnsupportedError
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.errors import InputError
from jaxepi.models.tracing.traces import blamed_on_user

Compiled = SimdKernel | XlaKernel | GpuKernel
"""Called with a batch, it gives a row for each point. It may write them `into` arrays that fit."""

_MOST_KEPT = 256
_compiled: OrderedDict[Any, Any] = OrderedDict()
_compiling = threading.Lock()


def compiled(subsweep: Subsweep, identity: Any, size: int, batch: Batch, device: Any) -> Compiled:
    """The kernel for batches like this one. Equal models share it, whichever object they are."""
    leaves, structure = jax.tree.flatten(batch)
    key = identity, size, device, structure, tuple(np.shape(leaf) for leaf in leaves)
    kernel = _compiled.get(key)
    if kernel is None:
        with _compiling:
            kernel = _compiled.get(key) or _compile(subsweep, size, batch, device)
            _compiled[key] = kernel
            if len(_compiled) > _MOST_KEPT:
                _compiled.popitem(last=False)
    return kernel


def _compile(subsweep: Subsweep, size: int, batch: Batch, device: Any) -> Compiled:
    try:
        if device.platform != "cpu":
            return GpuKernel(subsweep, size, batch, device)
        if not subsweep.plan.vectorised:
            with contextlib.suppress(UnsupportedError):
                return SimdKernel(subsweep, size, batch)
        return XlaKernel(subsweep, size, batch, device)
    except jax.errors.JAXTypeError as error:
        raise blamed_on_user(error) from error
    except NotImplementedError as error:
        raise InputError(f"JAX cannot take this model through this analysis: {error}") from error
