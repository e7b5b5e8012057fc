"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imported_by(path, modules):
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)


def test_no_modules_import_each_other():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "torchdiva").rglob("*.py")
    }
    graph = {module: set(imported_by(path, paths)) for module, path in paths.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # Raises at a circle.
    assert order.index("torchdiva.nn.front_end") < order.index("torchdiva.corpus")
