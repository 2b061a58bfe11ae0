"""Users' own Python files, named as "file.py:attribute"."""

import contextlib
import importlib
import linecache
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxepi.errors import InputError, listed, suggestion
from jaxepi.io.text import read_text
from jaxepi.options import as_keyword, spelt


def is_reference(value: object) -> bool:
    return isinstance(value, str) and (".py:" in value or value.endswith(".py"))


def load_attribute(reference: str, base: Path) -> Any:
    """Run the file afresh, and take the attribute from it. A relative path starts at `base`."""
    file, _, attribute = reference.rpartition(".py")
    path, attribute = base / Path(f"{file}.py").expanduser(), attribute.removeprefix(":").strip()
    if not attribute:
        raise InputError(f'"{reference}" must also say what to take from it: "{file}.py:model".')
    names = vars(_executed(path))
    if attribute not in names:
        own = [k for k, v in names.items() if k[0] != "_" and not isinstance(v, ModuleType)]
        raise InputError(
            f'{path} has no "{attribute}". It defines {listed(own)}.{suggestion(attribute, own)}'
        )
    return names[attribute]


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    """Report whatever goes wrong inside as bad input, at the user's line."""
    from jaxepi.models.tracing.mistakes import blamed_on_user

    try:
        yield
    except SyntaxError as error:
        source = f"\n    {error.text.strip()}" if error.text else ""
        raise InputError(f"{error.filename}, line {error.lineno}:{source}\n{error.msg}") from None
    except (Exception, SystemExit) as error:
        raise InputError(str(blamed_on_user(error)).replace("InputError: ", "", 1)) from error


def _executed(path: Path) -> ModuleType:
    source = read_text(path)
    module = ModuleType(f"_jaxepi_user_{path.stem}")
    module.__file__ = filename = str(path.absolute())
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    with users_code(), spelt(as_keyword), _importable_for_now(module, Path(filename).parent):
        exec(compile(source, filename, "exec", dont_inherit=True), vars(module))
    return module


@contextlib.contextmanager
def _importable_for_now(module: ModuleType, folder: Path) -> Iterator[None]:
    """Let the file import its neighbours, and then forget them all.

    So an edit counts at the next load, and Dask sends their functions by value, to workers that
    have no such files.
    """
    before, bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.modules[module.__name__], sys.dont_write_bytecode = module, True
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = bytecode
        new = sys.modules.keys() - before
        theirs = {module.__name__} | {name for name in new if _is_neighbour(name, folder)}
        for name in new:
            if name.partition(".")[0] in theirs:
                del sys.modules[name]


def _is_neighbour(name: str, folder: Path) -> bool:
    found = getattr(sys.modules.get(name), "__spec__", None)
    places = getattr(found, "submodule_search_locations", None) or [getattr(found, "origin", None)]
    return any(place and Path(place).parent == folder for place in places)
