"""The devices, cores, memory and libraries that jaxepi sees."""

import os
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import jax
import psutil

import jaxepi
from jaxepi.cli.doctor.gpus import cuda_plugins, present_gpus, why_unused
from jaxepi.compiler.cpu import doubles_in_a_register
from jaxepi.compiler.cuda.probe import UnfitCard, trusted_card
from jaxepi.engine.execution.devices import hardware_of
from jaxepi.engine.execution.kernels.cache import is_nvidia
from jaxepi.engine.output.sinks import readable_bytes
from jaxepi.machine import free_memory, total_memory, usable_cores

Rows = list[tuple[str, str]]
_LIBRARIES = ("jax", "jaxlib", "llvmlite", "numpy", "scipy", "xarray", "zarr", "numcodecs")
_EXTRAS = {"distributed": "cluster", "openpyxl": "excel", "cuda-core": "cuda"}


def started_devices() -> tuple[Sequence[Any], str]:
    """JAX's devices, or none and the reason."""
    try:
        return jax.local_devices(), ""
    except (RuntimeError, AssertionError) as error:
        return [], str(error) or f"it has no backend for JAX_PLATFORMS={_platforms()}"


def machine(devices: Sequence[Any], failure: str) -> Rows:
    whole = psutil.virtual_memory().total
    memory = f"{readable_bytes(free_memory())} free of {readable_bytes(total_memory())}"
    if total_memory() < whole:
        memory += f", the limit of this job or container (the machine has {readable_bytes(whole)})"
    vectors = f"{doubles_in_a_register()} numbers at a time"
    return [
        ("system", f"{platform.system()} {platform.release()} on {platform.machine()}"),
        ("cores", f"{usable_cores()} usable of {os.cpu_count()}, each computing {vectors}"),
        ("memory", memory),
        *_devices(devices, failure),
        ("kernel cache", os.environ.get("JAX_COMPILATION_CACHE_DIR") or "none"),
    ]


def probes(devices: Sequence[Any]) -> Rows:
    """Each NVIDIA card is tried again, whatever its last verdict was."""
    rows = []
    for device in filter(is_nvidia, devices):
        try:
            trusted_card(device.local_hardware_id, afresh=True)
            rows.append((str(device), "passed"))
        except UnfitCard as error:
            rows.append((str(device), f"sweeps will use XLA, because {error}"))
    return rows


def versions() -> Rows:
    rows = [("jaxepi", jaxepi.__version__), ("python", platform.python_version())]
    for name in (*_LIBRARIES, *_EXTRAS):
        try:
            rows.append((name, metadata.version(name)))
        except metadata.PackageNotFoundError:
            extra = f' (the extra "{_EXTRAS[name]}")' if name in _EXTRAS else ""
            rows.append((name, f"not installed{extra}"))
    return rows + list(cuda_plugins().items())


def _devices(devices: Sequence[Any], failure: str) -> Rows:
    if devices and devices[0].platform != "cpu":
        sizes = (readable_bytes(hardware_of([device], 1).memory) for device in devices)
        return [
            ("device", f"{device}: {device.device_kind}, of which JAX may use {size}")
            for device, size in zip(devices, sizes, strict=True)
        ]
    rows = [("device", "cpu" if devices else f"none, as JAX could not start: {failure}")]
    gpus = present_gpus()
    rows += [("GPU", f"{name}: not used") for name in gpus] or [("GPU", "no NVIDIA GPU found")]
    return rows + [("", reason) for reason in (why_unused(_platforms()) if gpus else ())]


def _platforms() -> str:
    return os.environ.get("JAX_PLATFORMS") or os.environ.get("JAX_PLATFORM_NAME", "")
