"""The threads that run kernels: one for each CPU core, or one for each other device."""

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import jax

from jaxepi.compiler.xla.stopping import new_flag
from jaxepi.engine.execution.threads import Pool
from jaxepi.engine.planning.widths import Hardware, memory_of
from jaxepi.forks import jax_has_started
from jaxepi.machine import usable_cores

Item = TypeVar("Item")
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


class Devices:
    """By default JAX's own: the GPUs if there are any, and otherwise the CPU."""

    def __init__(self, devices: Sequence[Any] = (), cores: int | None = None) -> None:
        self.devices = devices or jax.local_devices()
        self.hardware = hardware_of(self.devices, cores or usable_cores())
        self.threads = self.hardware.threads
        self.stop = new_flag()
        """Kernels on a CPU watch this."""
        self._turns = itertools.cycle(self.devices)
        self._own = threading.local()
        self._pool = Pool(self.threads, self._take_device)
        self.host = self._host_for(cores)
        """Where plans in plain Python run: on the CPU's cores, even beside a GPU."""

    def _host_for(self, cores: int | None) -> "Devices":
        apart = self.hardware.platform != "cpu" and (cpus := host_devices())[0].platform == "cpu"
        return Devices(cpus, cores) if apart else self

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
        self._pool.close()
        if self.host is not self:
            self.host.close()


def hardware_of(devices: Sequence[Any], cores: int) -> Hardware:
    platform = devices[0].platform
    if platform == "cpu":
        return Hardware(platform, max(cores, len(devices)))
    return Hardware(platform, len(devices), min(map(memory_of, devices)))


def host_devices() -> Sequence[Any]:
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()


def share_of(items: Sequence[Item], number: int, among: int) -> Sequence[Item]:
    """Deal GPUs out in turn to processes numbered from 0. With too few, some get the same one.

    >>> share_of("abcd", 1, 2), share_of("ab", 2, 4)
    ('bd', 'a')
    """
    return items[number % len(items) :: among]


def start_without_reserving() -> None:
    """Left to itself, JAX takes 75% of each GPU's memory, and a second process finds too little."""
    if not jax_has_started() and PREALLOCATE not in os.environ:
        os.environ[PREALLOCATE] = "false"
        try:
            jax.local_devices()
        finally:
            os.environ.pop(PREALLOCATE, None)


def environment_for(gpus: Sequence[Any]) -> dict[str, str]:
    """For a new process that is to see only these of our GPUs, and reserve none of their memory."""
    if not gpus:
        return {PREALLOCATE: "false"}
    places = [gpu.local_hardware_id for gpu in gpus]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [visible.split(",")[i].strip() if visible else str(i) for i in places]
    return {PREALLOCATE: "false", "CUDA_VISIBLE_DEVICES": ",".join(names)}
