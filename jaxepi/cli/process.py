"""Settings of the whole process, which the program may change and the library may not."""

import contextlib
import gc
import io
import os
import platform
import sys
import zlib

from jaxepi.machine import cache_folder


def prepare_process() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Importing and tracing make many objects and little garbage, so look for it less often.
    gc.set_threshold(100_000)
    # JAX would reserve 75% of each GPU, which other parts and workers may need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    _keep_compiled_kernels()


def _keep_compiled_kernels() -> None:
    """Through the environment, so that JAX need not be loaded yet and workers inherit it."""
    folder = cache_folder() / f"kernels-{_processor()}"
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    writable = os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)
    if folder.is_absolute() and writable and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        # On many processors XLA logs that its own kernels were made for another (jax#38445).
        # In this folder they never are, and real failures still raise.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _processor() -> str:
    """A cluster's nodes share a home folder, but may not be able to run each other's code."""
    features = b""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", "rb") as lines:
        features = next((line for line in lines if line.startswith((b"flags", b"Features"))), b"")
    return f"{platform.machine()}-{zlib.crc32(features):08x}"
