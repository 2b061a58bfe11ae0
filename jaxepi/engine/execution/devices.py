"""The threads that run kernels: one for each CPU core, or one for each other device."""

import ctypes
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxepi.machine import usable_cores


class Devices:
    """JAX's default devices: the GPUs if there are any, and otherwise the CPU."""

    def __init__(self, threads: int | None = None) -> None:
        self.devices = jax.local_devices()
        self.platform = self.devices[0].platform
        cores = usable_cores() if self.platform == "cpu" else 1
        self.threads = threads or max(cores, len(self.devices))
        self.stop = ctypes.c_bool(False)
        """Kernels that can be stopped watch this."""
        self._turns = itertools.cycle(self.devices)
        self._own = threading.local()
        self._pool = ThreadPoolExecutor(self.threads, "jaxepi-device", self._take_device)

    def _take_device(self) -> None:
        self._own.device = next(self._turns)

    def submit(self, float64: bool, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Run work(device, *arguments) on the next thread that is free."""

        def run() -> Any:
            # Both settings are local to a thread, so the caller's JAX is left as it is.
            with jax.enable_x64(float64), jax.default_device(self._own.device):
                return work(self._own.device, *arguments)

        return self._pool.submit(run)

    def close(self) -> None:
        self.stop.value = True
        self._pool.shutdown(wait=False, cancel_futures=True)
