"""Imports go one way, in the order of docs/code-map.md."""

import ast
from pathlib import Path

import sobol_cpi

ORDER = [
    "_types",
    "_native",
    "_runtime",
    "reference",
    "_kernels",
    "_settings",
    "_tables",
    "_samplers",
    "_predictors",
    "_statistics",
    "_scoring",
    "_results",
    "_methods",
    "datasets",
    "__init__",
]


def test_each_part_imports_only_earlier_ones():
    root, backwards = Path(sobol_cpi.__file__).parent, []
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (
                    [node.module.split(".")[0]]
                    if node.module
                    else [name.name for name in node.names]
                )
                backwards += [
                    (parts, name) for name in imported if ORDER.index(name) > ORDER.index(parts[0])
                ]
    assert backwards == []
