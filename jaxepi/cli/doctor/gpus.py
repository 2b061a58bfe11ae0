"""Which NVIDIA GPUs the machine has, and what keeps JAX from using them."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import jax

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"
_INSTALL = 'In a clone of jaxepi, run: pip install ".[cuda]"'


def present_gpus() -> list[str]:
    """As the driver names them or, where it does not answer, as the PCI bus lists them."""
    return _from_driver() or list(_on_the_bus())


def cuda_plugins() -> dict[str, str]:
    """The versions of those that are installed."""
    found = {}
    for name in ("jax-cuda12-plugin", "jax-cuda13-plugin"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def why_unused(platforms: str) -> list[str]:
    """Every obstacle that shows, or else JAX's own account."""
    if reasons := list(_obstacles(platforms)):
        return reasons
    try:
        jax.devices("cuda")
    except (RuntimeError, AssertionError) as error:
        return [f"JAX could not open it: {error}"]
    return ["JAX can open it, but is set to prefer the CPU."]


def _obstacles(platforms: str) -> Iterator[str]:
    plugins, jaxlib = cuda_plugins(), metadata.version("jaxlib")
    if sys.platform != "linux":
        yield "JAX uses NVIDIA's GPUs only on Linux, which includes WSL 2."
    elif not plugins:
        yield f'The extra "cuda" is not installed. {_INSTALL}'
    elif jaxlib not in plugins.values():
        name, version = plugins.popitem()
        yield f"{name} is {version}, but must be {jaxlib}, as jaxlib is. {_INSTALL}"
    if platforms and platforms.split(",")[0] not in ("cuda", "gpu"):
        yield f'JAX_PLATFORMS asks for "{platforms}". Unset it.'
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is not None and visible.strip() in ("", "-1", "NoDevFiles"):
        yield f'CUDA_VISIBLE_DEVICES is "{visible}", which hides every GPU.'
    if not _from_driver():
        yield (
            '"nvidia-smi -L" lists none. Install the driver, or ask for a GPU: --gpus=1 in Slurm, '
            "--gpus all in Docker, --nv in Apptainer."
        )


def _from_driver() -> list[str]:
    try:
        said = subprocess.check_output(
            ["nvidia-smi", "-L"], stderr=subprocess.DEVNULL, errors="replace", timeout=20
        )
    except (OSError, subprocess.SubprocessError):
        return []
    lines = (line.partition(" (UUID")[0] for line in said.splitlines())
    return [line for line in lines if line.strip() and not line.startswith((" ", "No devices"))]


def _on_the_bus() -> Iterator[str]:
    for device in sorted(_PCI_DEVICES.glob("*")):
        with contextlib.suppress(OSError):
            vendor, kind = ((device / name).read_text().strip() for name in ("vendor", "class"))
            if vendor == _NVIDIA and kind.startswith(_DISPLAY_CLASS):
                yield f"NVIDIA's card at {device.name}"
