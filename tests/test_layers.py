"""Imports point one way, between layers and within them."""

import ast
import graphlib
from pathlib import Path

import jaxepi

PACKAGE = Path(jaxepi.__file__).parent
RANKS = ["compiler", "numerics", "models", "analyses", "engine", "io", "fit", "reproduce", "cli"]
# Modules at the top, such as errors and results, serve every layer and so import none.
MAY_IMPORT = {layer: set(RANKS[: rank + 1]) for rank, layer in enumerate(RANKS)}
MAY_IMPORT |= {"plots": {"plots"}, "__main__": {"cli"}, "__init__": {*RANKS, "plots"}}
MAY_IMPORT["reproduce"].add("plots")
MAY_IMPORT["cli"].add("plots")


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").split(".")
                if parts[0] == "jaxepi" and parts[1:] and parts[1] in {*RANKS, "plots"}:
                    yield parts[1]


def test_imports_point_one_way():
    edges = {
        (path.relative_to(PACKAGE), layer)
        for path in PACKAGE.rglob("*.py")
        for layer in imported_layers(path)
    }
    assert (Path("engine/sweep.py"), "analyses") in edges
    wrong = {
        f"{path} imports {layer}"
        for path, layer in edges
        if layer not in MAY_IMPORT.get(path.parts[0].removesuffix(".py"), ())
    }
    assert not wrong


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def imported_modules(source, modules):
    """Wherever the import stands: at the top, in a function, or only for type checkers."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from {alias.name for alias in node.names} & modules
        elif isinstance(node, ast.ImportFrom) and node.module in modules:
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in inner)


def circle_among(sources):
    imports = {name: set(imported_modules(text, set(sources))) for name, text in sources.items()}
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other_in_a_circle():
    sources = {module_of(path): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    assert circle_among(sources) is None


def test_a_circle_is_seen_through_an_import_inside_a_function():
    sources = {"p": "", "p.a": "from p import b", "p.b": "def f():\n    from p.a import g"}
    assert set(circle_among(sources)) == {"p.a", "p.b"}
