"""What import-linter's layers leave open: circles within a layer, and the tests' own imports."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports_within(*packages):
    """For each module of these packages, those of them that it imports, also inside functions."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in packages
        for path in (ROOT / package).rglob("*.py")
    }
    return {module: set(imported_by(path, paths)) & paths.keys() for module, path in paths.items()}


def imported_by(path, modules):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)


def test_no_modules_import_each_other():
    graph = imports_within("torchdiva")
    order = list(graphlib.TopologicalSorter(graph).static_order())  # Raises at a circle.
    assert order.index("torchdiva.nn.front_end") < order.index("torchdiva.corpus")


def test_what_tests_share_is_not_taken_from_a_test_module():
    graph = imports_within("tests")
    assert "tests.support.signals" in graph["tests.nn.test_layer"]
    assert not {(user, name) for user, names in graph.items() for name in names if ".test_" in name}


def test_only_the_tests_of_the_recipes_import_them():
    users = {
        user
        for user, names in imports_within("tests", "recipes").items()
        if any(name.startswith("recipes") for name in names)
        and not user.startswith(("recipes", "tests.recipes", "tests.released"))
    }
    assert users == {"tests.support.devices"}  # The benchmarks' recorder of operations.
