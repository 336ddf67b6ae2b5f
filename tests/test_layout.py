"""Imports go one way, in the order of docs/code-map.md."""

import ast
import re
from pathlib import Path

import sobol_cpi

ORDER = [
    "_types",
    "_records",
    "_native",
    "_runtime",
    "_estimators",
    "reference",
    "_kernels",
    "_settings",
    "_tables",
    "_samplers",
    "_predictors",
    "_statistics",
    "_scoring",
    "_grouping",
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


def imports_of(path):
    """Each imported module, with a dot for each level that a relative import climbs."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def test_the_seams_are_kept():
    root = Path(sobol_cpi.__file__).parent
    for path in (root / "_samplers" / "families").glob("*.py"):
        assert not [name for name in imports_of(path) if re.match(r"\.\w|\.\.families", name)]
    for path in (root / "_predictors" / "stages").glob("*.py"):
        libraries = r"sklearn|lightgbm|xgboost|catboost|skrub|\.+readers|\.+_estimators"
        assert not [name for name in imports_of(path) if re.match(libraries, name)]
    scoring = {name for path in (root / "_scoring").glob("*.py") for name in imports_of(path)}
    assert {name for name in scoring if "_samplers" in name} == {".._samplers.api"}


def test_the_paper_s_page_imports_nothing_from_the_package():
    page = Path(sobol_cpi.__file__).parent / "reference" / "_paper.py"
    assert {name.split(".")[0] for name in imports_of(page)} == {
        "collections",
        "typing",
        "numpy",
        "scipy",
    }
