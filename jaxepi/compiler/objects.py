"""From LLVM's text to machine code, which is kept on disk wherever JAX keeps its own kernels."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import llvmlite
import llvmlite.binding as llvm

import jaxepi

_CHECKSUM_BYTES = 32


def emitted(
    text: str,
    machine: llvm.TargetMachine,
    target: Any,
    passes: Sequence[str],
    assembly: bool = False,
) -> bytes:
    """An object file, or else assembly. `target` is all that went into making the `machine`."""
    compiler = jaxepi.__version__, llvmlite.__version__, llvm.llvm_version_info, passes
    recipe = f"{compiler} {machine.triple} {target}\n{text}"
    return _kept(recipe, lambda: _compiled(text, machine, passes, assembly))


def _compiled(
    text: str, machine: llvm.TargetMachine, passes: Sequence[str], assembly: bool
) -> bytes:
    module = llvm.parse_assembly(text)
    module.verify()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    manager = llvm.create_new_module_pass_manager()
    for name in passes:
        getattr(manager, f"add_{name}_pass")()
    manager.run(module, builder)
    return machine.emit_assembly(module).encode() if assembly else machine.emit_object(module)


def _kept(recipe: str, make: Callable[[], bytes]) -> bytes:
    """make(), or what it gave for this `recipe` before. The recipe is all that decides the code.

    A file that is damaged, or a folder that cannot be written, costs only the time to compile.
    """
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not folder or "://" in str(folder) or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return make()
    key = hashlib.sha256(recipe.encode()).digest()
    path = Path(folder, f"jaxepi-{key.hex()}")
    with contextlib.suppress(OSError):
        contents = path.read_bytes()
        checksum, code = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(key + code).digest():
            return code
    code = make()
    with contextlib.suppress(OSError):
        write_at_once(path, hashlib.sha256(key + code).digest() + code)
    return code


def write_at_once(path: Path, contents: bytes) -> None:
    """In one step, as other processes may be reading."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, partial = tempfile.mkstemp(".partial", dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(contents)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
