"""The layout: imports run one way, and each class has a name of its own."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from support import ROOT

LAYERS = [
    "version",
    "errors",
    "arrays",
    "declare",
    "equations",
    "methods",
    "gmm",
    "inference",
    "options",
    "sources",
    "responses",
    "formulas",
    "plan",
    "cells",
    "engines",
    "stages",
    "margins",
    "weights",
    "survival",
    "runs",
    "curves",
    "views",
    "results",
    "comparison",
    "maps",
    "sites",
    "simulation",
    "api",
    "cli",
]
MATHEMATICS = ["equations", "methods", "gmm", "inference"]
PACKAGE = ROOT / "ddimm_spark"


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_name(file): ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py")}


def imported(module):
    """The modules that it imports anywhere: at the top, in a function, or for types alone."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                found.add(whole if whole in TREES else node.module)
    return found


def layer_of(module):
    return module.partition(".")[2].partition(".")[0]


def test_every_module_is_in_a_layer():
    assert {layer_of(module) for module in TREES} - {"", "__main__"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    names = {name for module in TREES if layer_of(module) == layer for name in imported(module)}
    if layer != "cli":  # which uses the public interface
        assert {layer_of(name) for name in names if name in TREES} <= set(LAYERS[: LAYERS.index(layer) + 1])
    libraries = {name.partition(".")[0] for name in names}
    if layer != "engines":
        assert "pyspark" not in libraries
    if layer in MATHEMATICS:
        assert not libraries & {"pyarrow", "pandas", "formulaic"}


def test_there_is_no_circle_of_imports():
    graph = {module: imported(module) & TREES.keys() for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)  # a circle raises, and is named


def test_no_module_imports_another_ones_private_name():
    private = [
        f"{module}: {alias.name}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module in TREES
        for alias in node.names
        if alias.name.startswith("_") and not alias.name.startswith("__")
    ]
    assert not private


def test_no_two_classes_have_one_name():
    names = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]
