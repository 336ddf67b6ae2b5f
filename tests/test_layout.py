"""Imports go one way, in the order of docs/code-map.md."""

import ast
import re
from pathlib import Path

import sobol_cpi

ORDER = [
    *("_types", "_thresholds", "_native", "_docstrings", "_runtime", "reference", "_backend"),
    *(
        "_data",
        "_models",
        "_sampling",
        "_losses",
        "_warnings",
        "_test_set",
        "_inference",
        "_resample",
        "_repair",
        "_loco",
    ),
    *("_hierarchy", "_explaining", "_pruning", "_results", "_api", "datasets", "__init__"),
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
    for path in (root / "_models" / "shortcuts" / "stages").glob("*.py"):
        libraries = r"sklearn|lightgbm|xgboost|catboost|skrub|\.+(readers|libraries|estimators)"
        assert not [name for name in imports_of(path) if re.match(libraries, name)]
    # A sampler knows no model. It needs only to copy a regressor, and to tell it from a classifier.
    of_samplers = {name for path in (root / "_sampling").rglob("*.py") for name in imports_of(path)}
    assert {name.lstrip(".") for name in of_samplers if "_models" in name} == {
        "_models.copies",
        "_models.estimators",
    }


def test_only_the_numpy_backend_imports_the_reference():
    root, pattern = Path(sobol_cpi.__file__).parent, r"^from \.+(reference| import .*reference)"
    importers = [
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        if re.search(pattern, path.read_text(encoding="utf-8"), re.M)
    ]
    assert sorted(importers) == ["__init__.py", "_backend.py"]


def test_the_paper_s_page_imports_nothing_from_the_package():
    page = Path(sobol_cpi.__file__).parent / "reference" / "_paper.py"
    assert {name.split(".")[0] for name in imports_of(page)} == {
        "collections",
        "typing",
        "numpy",
        "scipy",
    }
