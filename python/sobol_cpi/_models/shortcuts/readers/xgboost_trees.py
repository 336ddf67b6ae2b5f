"""Reading XGBoost models from their JSON format, without importing XGBoost."""

import json
from collections.abc import Hashable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import special

from ...._data.containers import frame_library
from ...._data.sparse import SparseTable
from ...._data.table import Table
from ...._types import Floats
from ...estimators import is_classifier
from ..stages.base import Head, NoShortcut
from ..stages.link import Link, identity, probabilities
from ..stages.trees import (
    CATEGORY_SPLIT,
    MISSING_LEFT,
    Encoder,
    Ensemble,
    TreeNodes,
    as_float32,
    declared_columns,
    layout_of,
    level_encoder,
    tree_head,
)
from .reading import Reading, name_of

_IDENTITY = (
    "squarederror",
    "squaredlogerror",
    "pseudohubererror",
    "absoluteerror",
    "quantileerror",
)
_LOG = ("count:poisson", "reg:gamma", "reg:tweedie")


def _read(estimator: Any, method: str, reading: Reading) -> Head:
    table, is_booster = reading.table, name_of(estimator) == "Booster"
    booster = estimator if is_booster else estimator.get_booster()
    learner = json.loads(booster.save_raw("json"))["learner"]
    if (kind := learner["gradient_booster"]["name"]) != "gbtree":
        raise NoShortcut(f"there is no shortcut for XGBoost's {kind} booster")
    model, sizes = learner["gradient_booster"]["model"], learner["learner_model_param"]
    count = len(model["trees"])
    # A booster's own `predict` takes every tree, also after early stopping.
    if not is_booster and "best_iteration" in learner["attributes"]:
        count = model["iteration_indptr"][int(learner["attributes"]["best_iteration"]) + 1]
    trees = list(map(_tree, model["trees"][:count], model["tree_info"]))

    link, to_margin = _link(learner["objective"]["name"], hasattr(estimator, "predict_proba"))
    base = np.array(sizes["base_score"].strip("[]").split(","), dtype=np.float32).astype(float)
    offset = to_margin(base) * np.ones(max(int(sizes["num_class"]), int(sizes["num_target"])))

    encoders: dict[int, Encoder] = {
        column: np.floor
        for column in {int(tree.column[node]) for tree in trees for node in tree.categories}
        if table.columns.storage[column].is_numeric
    }
    # Since version 3.1 the model stores its levels; before, it trusted the frame's codes.
    stored = model.get("cats", {}).get("enc")
    for column in declared_columns(table):
        levels = (
            _levels(stored[column], table, column)
            if stored
            else table.columns.storage[column].levels
        )
        encoders[column] = level_encoder(table, column, levels)
    missing = getattr(estimator, "missing", None)
    # The zeros of a transformer's sparse output are not stored, and so are missing.
    is_sparse = isinstance(table, SparseTable) and table.absent == 0
    missing = np.float32(0 if is_sparse else np.nan if missing is None else missing)

    def prepare(values: Floats) -> Floats:
        values = as_float32(values)
        return values if np.isnan(missing) else np.where(values == missing, np.nan, values)

    ensemble = Ensemble(layout_of(trees), offset, link, prepare, encoders, is_single=True)
    classifies = is_classifier(estimator)
    return tree_head(ensemble, name_of(estimator), method, classifies, table)


def _levels(stored: dict[str, Any], table: Table, column: int) -> Sequence[Hashable]:
    """List the model's levels in its order, with None for one that the table lacks."""
    if "offsets" not in stored:
        return list(stored["values"])
    levels = table.columns.storage[column].levels
    known = _cut(bytes(byte % 256 for byte in stored["values"]), stored["offsets"])
    own = [str(level).encode() for level in levels]
    if frame_library(table) == "pandas":
        # Older releases cut the joined UTF-8 bytes by the levels' lengths in characters.
        miscut = _cut(b"".join(own), [0, *accumulate(len(str(level)) for level in levels)])
        own = max(own, miscut, key=lambda cut: len(set(cut) & set(known)))
    return levels if own == known else list(map(dict(zip(own, levels, strict=True)).get, known))


def _cut(text: bytes, offsets: Sequence[int]) -> list[bytes]:
    return [text[start:stop] for start, stop in pairwise(offsets)]


def _tree(fields: dict[str, Any], output: int) -> TreeNodes:
    if int(fields["tree_param"]["size_leaf_vector"]) > 1:
        raise NoShortcut("the trees have vector leaves")
    left, right = np.array(fields["left_children"]), np.array(fields["right_children"])
    # This holds a leaf's value as well as a split's threshold.
    numbers = as_float32(np.array(fields["split_conditions"], dtype=float))
    is_categorical = np.array(fields["split_type"]) == 1
    spans = zip(
        fields["categories_nodes"],
        fields["categories_segments"],
        fields["categories_sizes"],
        strict=True,
    )
    categories = {node: np.array(fields["categories"][at : at + size]) for node, at, size in spans}
    # XGBoost sends the listed categories right, and x left only if strictly below the threshold.
    missing_left = np.array(fields["default_left"], dtype=bool) ^ is_categorical
    return TreeNodes(
        np.where(left < 0, -1, fields["split_indices"]),
        np.nextafter(numbers, -np.inf),
        np.where(is_categorical, right, left),
        np.where(is_categorical, left, right),
        MISSING_LEFT * missing_left + CATEGORY_SPLIT * is_categorical,
        numbers,
        output,
        categories,
    )


def _link(objective: str, gives_both_classes: bool) -> tuple[Link, Link]:
    """Give an objective's link, and the map from its stored base score to a margin."""
    if objective.removeprefix("reg:") in _IDENTITY:
        return identity, identity
    if objective == "binary:hinge" or objective.startswith("rank:"):
        return identity, identity
    if objective in _LOG:
        return np.exp, np.log
    if objective in ("binary:logistic", "reg:logistic"):
        return probabilities if gives_both_classes else special.expit, special.logit
    if objective in ("multi:softprob", "multi:softmax"):
        return probabilities, identity
    raise NoShortcut(f"there is no shortcut for XGBoost's objective {objective!r}")


_KINDS = ("Regressor", "Classifier", "Ranker", "RFRegressor", "RFClassifier")
MODELS = {"xgboost.Booster": _read} | {f"xgboost.XGB{kind}": _read for kind in _KINDS}
