"""Reading LightGBM models from their text format, without importing LightGBM."""

from typing import Any

import numpy as np
from scipy import special

from ..._tables.base import Table
from ..._types import Array, Floats
from ...reference._models import CATEGORICAL, MISSING_LEFT, ZERO_MISSING
from .base import Link, NoShortcut, identity, probabilities
from .trees import Encoder, Ensemble, Tree, as_float32, declared_columns, level_encoder, set_bits

# LightGBM reads anything this small as zero.
_ZERO = float(np.float32(1e-35))
_IDENTITY = ("regression", "regression_l1", "huber", "fair", "quantile", "mape", "lambdarank")


def read_lightgbm(estimator: Any, table: Table) -> Ensemble:
    is_booster = type(estimator).__name__ == "Booster"
    booster = estimator if is_booster else estimator.booster_
    # Like `predict`, this stops at early stopping's best iteration.
    head, *sections = booster.model_to_string().split("end of trees")[0].split("\nTree=")
    header = _fields(head)
    outputs = int(header["num_tree_per_iteration"])
    weight = outputs / len(sections) if "average_output" in head.split() else 1.0
    trees = [_tree(_fields(text), weight, at % outputs) for at, text in enumerate(sections)]

    encoders: dict[int, Encoder] = {
        int(tree.column[node]): np.trunc for tree in trees for node in tree.categories
    }
    declared = declared_columns(table)
    known = booster.pandas_categorical or [table.columns.storage[j].levels for j in declared]
    for column, levels in zip(declared, known, strict=True):
        encoders[column] = level_encoder(table, column, levels)
    is_narrowed = getattr(table.native, "dtype", np.dtype(float)).kind in "iub"

    def prepare(values: Floats) -> Floats:
        values = as_float32(values) if is_narrowed else values
        return np.where(np.abs(values) <= _ZERO, 0.0, values)

    link = _link(header["objective"], hasattr(estimator, "predict_proba"))
    return Ensemble(trees, np.zeros(outputs), link, prepare, encoders)


def _fields(text: str) -> dict[str, str]:
    return dict(line.split("=", 1) for line in text.splitlines() if "=" in line)


def _tree(fields: dict[str, str], weight: float, output: int) -> Tree:
    if fields.get("is_linear", "0") != "0":
        raise NoShortcut("the trees have linear models in their leaves")

    def numbers(name: str, dtype: type = np.int64) -> Array:
        return np.array(fields.get(name, "").split(), dtype=dtype)

    leaves, threshold, rule = (
        numbers("leaf_value", float),
        numbers("threshold", float),
        numbers("decision_type"),
    )
    is_categorical, missing_type, default_left = rule & 1 > 0, rule >> 2 & 3, rule & 2 > 0
    # With no rule for missing values, NaN is read as zero. At a categorical split it goes right.
    missing_left = np.where(missing_type == 0, threshold >= 0, default_left) & ~is_categorical
    flags = MISSING_LEFT * missing_left + np.where(
        is_categorical, CATEGORICAL, ZERO_MISSING * (missing_type == 1)
    )
    bounds, words = numbers("cat_boundaries"), numbers("cat_threshold")
    categories = {
        node: set_bits(words[bounds[int(threshold[node])] : bounds[int(threshold[node]) + 1]])
        for node in np.flatnonzero(is_categorical).tolist()
    }

    def with_leaves(splits: Array, filler: int = 0) -> Array:
        return np.concatenate([splits, np.full(len(leaves), filler)])

    left, right = (
        np.where(child < 0, len(rule) + ~child, child)
        for child in map(numbers, ("left_child", "right_child"))
    )
    values = np.concatenate([np.zeros(len(rule)), weight * leaves])
    columns = with_leaves(numbers("split_feature"), -1)
    links = with_leaves(threshold), with_leaves(left), with_leaves(right)
    return Tree(columns, *links, with_leaves(flags), values, output, categories)


def _link(objective: str, gives_both_classes: bool) -> Link:
    name, *options = objective.split()
    slope = next((float(option[8:]) for option in options if option.startswith("sigmoid:")), 1.0)
    if name in _IDENTITY:
        return (lambda scores: scores * np.abs(scores)) if "sqrt" in options else identity
    if name in ("poisson", "gamma", "tweedie"):
        return np.exp
    if name == "multiclass" or (name in ("binary", "cross_entropy") and gives_both_classes):
        return lambda scores: probabilities(slope * scores)
    if name in ("binary", "cross_entropy", "multiclassova"):
        return lambda scores: special.expit(slope * scores)
    raise NoShortcut(f"there is no shortcut for LightGBM's objective {name!r}")
