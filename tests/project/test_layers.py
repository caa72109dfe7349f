"""Imports run one way."""

import ast

import pytest
from support import ROOT

LAYERS = [
    "errors",
    "merging",
    "declare",
    "solver",
    "equations",
    "methods",
    "gmm",
    "options",
    "sources",
    "responses",
    "formulas",
    "plan",
    "cells",
    "engines",
    "stages",
    "runs",
    "simulation",
    "api",
    "cli",
]
PACKAGE = ROOT / "ddimm_spark"


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    imported = set()
    for file in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                imported |= {f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names}
    ours = {name.split(".")[1] for name in imported if name.startswith("ddimm_spark.")}
    others = {name.split(".")[0] for name in imported}
    assert imported and ours <= {*LAYERS[: LAYERS.index(layer) + 1], "__version__", "passes", "views", "results"}
    assert layer == "engines" or "pyspark" not in others
    assert layer not in ("solver", "equations", "methods", "gmm") or not others & {"pyarrow", "pandas", "formulaic"}
