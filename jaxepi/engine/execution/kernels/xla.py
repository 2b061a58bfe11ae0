"""The kernel for a GPU, and on a CPU for plans that are vectorised or that `simd` cannot take."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Results
from jaxepi.engine.execution.kernels.arguments import Arrays, Batch
from jaxepi.engine.execution.kernels.point import one_lane
from jaxepi.engine.execution.rewriting import for_cpu
from jaxepi.engine.planning.subsweeps import Subsweep

# Our own threads keep each core on a tile that fits its cache. XLA's would split every step.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# This compiles about three times as fast, and runs about five times as slowly.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_last = threading.local()


def over_tiles(subsweep: Subsweep, size: int) -> Callable[..., Results]:
    """Run the whole of `compute` on one tile after another, so that a tile stays in cache.

    The results go over `reused` ones where those are given, which saves clearing new memory.
    """

    @jax.jit
    def tile(batch: Batch, index: Any) -> Results:
        varying, shared = jax.tree.map(lambda x: x[index], (batch.varying, batch.shared))

        def lane(own: dict[str, Array]) -> Results:
            return one_lane(subsweep, size, own, shared, batch.fixed, batch.block)

        if batch.lanes == 1:
            return jax.tree.map(lambda x: x[None], lane({k: x[0] for k, x in varying.items()}))
        return jax.vmap(lane)(varying)

    def run(batch: Batch, reused: Results | None = None) -> Results:
        if reused is None:
            tiles = next(iter(batch.varying.values())).shape[0]
            shapes = jax.eval_shape(tile, batch, batch.tiles)
            reused = jax.tree.map(lambda x: jnp.zeros((tiles, *x.shape), x.dtype), shapes)

        def fill(index: Array, results: Results) -> Results:
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0),
                results,
                tile(batch, index),
            )

        return lax.fori_loop(jnp.int32(0), batch.tiles, fill, reused)

    return run


class XlaKernel:
    def __init__(self, subsweep: Subsweep, size: int, batch: Batch, device: Any) -> None:
        # The name of this kind of sharding differs between releases of JAX.
        sharding = jax.device_put(False, device).sharding
        run, on_cpu = over_tiles(subsweep, size), device.platform == "cpu"
        reused = jax.eval_shape(run, batch)
        jitted = jax.jit(for_cpu(run) if on_cpu else run, in_shardings=sharding, donate_argnums=1)
        options = _CPU_OPTIONS | ({} if subsweep.optimised else _UNOPTIMISED)
        self._kernel = _with_options(jitted.lower(batch, reused), options if on_cpu else {})

    def __call__(self, batch: Batch, into: Arrays, stop: ctypes.c_bool) -> Arrays:
        """Hand the kernel this thread's last results. JAX spares any that NumPy still views."""
        maker, reused = vars(_last).pop("call", (None, None))
        if maker is not self:
            reused = {name: np.zeros(x.shape, x.dtype) for name, x in self._kernel.out_info.items()}
        results = jax.block_until_ready(self._kernel(batch, reused))
        _last.call = self, results
        return {
            name: np.asarray(x).reshape(x.shape[0] * x.shape[1], *x.shape[2:])
            for name, x in results.items()
        }


def _with_options(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # A later XLA may drop an option. That costs speed only.
        known = {key: value for key, value in options.items() if key not in str(error)}
        if known == options:
            raise
        return _with_options(lowered, known)
