"""Imports point one way."""

import ast
from pathlib import Path

import jaxepi

PACKAGE = Path(jaxepi.__file__).parent
RANKS = ["numerics", "models", "analyses", "engine", "io", "fit", "reproduce", "cli"]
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
