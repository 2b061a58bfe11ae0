"""Machine code kept on disk, wherever JAX is set to keep its own kernels."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax

_CHECKSUM_BYTES = 32


def kept(recipe: str, make: Callable[[], bytes]) -> bytes:
    """make(), or what it gave for this `recipe` before. The recipe is all that decides the code.

    A file that is damaged, or a folder that cannot be written, costs only the time to compile.
    """
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not folder or "://" in str(folder) or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return make()
    key = hashlib.sha256(recipe.encode()).digest()
    path = Path(folder, f"simd-{key.hex()}.o")
    with contextlib.suppress(OSError):
        contents = path.read_bytes()
        checksum, code = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(key + code).digest():
            return code
    code = make()
    with contextlib.suppress(OSError):
        _write(path, hashlib.sha256(key + code).digest() + code)
    return code


def _write(path: Path, contents: bytes) -> None:
    """In one step, as other processes may be reading."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, partial = tempfile.mkstemp(".partial", dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(contents)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
