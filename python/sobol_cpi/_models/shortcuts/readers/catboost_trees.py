"""Reading CatBoost models from their JSON format."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import special

from ...._data.table import Table
from ...._types import Array, Floats
from ...libraries import library_of
from ..stages.base import Head, NoShortcut
from ..stages.link import Link, identity, probabilities
from ..stages.trees import (
    CATEGORY_SPLIT,
    MISSING_LEFT,
    Encoder,
    Ensemble,
    TreeNodes,
    as_float32,
    layout_of,
    tree_head,
)
from .reading import Reading, name_of

# An oblivious tree is laid out in full, with two to the power of its depth leaves.
_MAX_LEAVES = 2**22
# Every whole number within a coded column's range is hashed, as a draw may take any of them.
_MAX_CODES = 10_000


def _read_catboost(model: Any, method: str, reading: Reading) -> Head:
    table, library = reading.table, library_of(model)
    if model.get_text_feature_indices() or model.get_embedding_feature_indices():
        raise NoShortcut("there is no shortcut for CatBoost's text and embedding features")
    if model.get_tree_leaf_counts().sum() > _MAX_LEAVES:
        raise NoShortcut("CatBoost's trees are too deep to lay out")
    texts = {column: _texts(table, column) for column in model.get_cat_feature_indices()}
    exported = _exported(model, texts)
    features = exported["features_info"]
    if features.get("ctrs"):
        raise NoShortcut(
            "CatBoost encodes some categorical features by their target statistics, for which "
            "there is no shortcut: it covers numeric and one-hot splits"
        )
    hashes = {one["value"]: one["hash"] % 2**32 for one in features.get("cat_features_hash", ())}
    splits = _Splits(features)
    if "oblivious_trees" in exported:
        trees = [_oblivious(tree, splits) for tree in exported["oblivious_trees"]]
    else:
        trees = [_nested(tree, splits) for tree in exported["trees"]]
    layout, (scale, bias) = layout_of(trees), exported["scale_and_bias"]
    layout["leaf_values"] *= scale
    offset = np.zeros(layout["leaf_values"].shape[1]) + bias
    encoders = {
        column: _encoder({value: splits.codes.get(hashes[text], -1) for value, text in own.items()})
        for column, own in texts.items()
    }
    classifies = library.classes(model) is not None
    if method == "predict" and library.has_threshold(model):
        offset -= special.logit(model.get_probability_threshold())
    ensemble = Ensemble(layout, offset, _link(model, classifies), as_float32, encoders)
    return tree_head(ensemble, name_of(model), method, classifies, table)


def _texts(table: Table, column: int) -> dict[float, str]:
    """Give the text that CatBoost hashes for each value that a categorical column can take."""
    storage, values = table.columns.storage[column], table.columns[column]
    if storage.form == "labels":
        return {float(code): str(level) for code, level in enumerate(storage.levels)}
    if np.ptp(values) <= _MAX_CODES and np.abs(values).max() < 2**53:
        return {float(code): str(code) for code in range(int(values.min()), int(values.max()) + 1)}
    raise NoShortcut(f"the codes of column {table.labels[column]!r} span too wide a range")


def _exported(model: Any, texts: dict[int, dict[float, str]]) -> dict[str, Any]:
    """Export the model as JSON, through a file. A pool makes it list the categories' hashes."""
    import pandas as pd
    from catboost import Pool

    rows, names = max(map(len, texts.values()), default=0), model.feature_names_
    frame = pd.DataFrame(np.zeros((rows, len(names)), dtype=np.float32), columns=names)
    for column, own in texts.items():
        frame[names[column]] = np.resize(np.array(list(own.values()), dtype=object), rows)
    pool = Pool(frame, cat_features=list(texts)) if texts else None
    try:
        with TemporaryDirectory() as folder:
            model.save_model(path := str(Path(folder, "model.json")), format="json", pool=pool)
            return dict(json.loads(Path(path).read_bytes()))
    except OSError as error:
        raise NoShortcut(f"CatBoost could not write to a temporary file ({error})") from error


def _encoder(codes: dict[float, int]) -> Encoder:
    known, found = np.array(list(codes)), np.array(list(codes.values()), dtype=float)

    def encode(values: Floats) -> Floats:
        places = np.searchsorted(known, values).clip(max=len(known) - 1)
        if (known[places] != values).any():
            raise NoShortcut("a draw is a category whose hash is not known")
        return found[places]

    return encode


class _Splits:
    """Splits as the tree kernel has them: a row goes left up to a border, or if it is equal."""

    def __init__(self, features: dict[str, Any]) -> None:
        self._floats = {one["feature_index"]: one for one in features.get("float_features", ())}
        self._labels = {
            one["feature_index"]: one for one in features.get("categorical_features", ())
        }
        hashes = {value % 2**32 for one in self._labels.values() for value in one.get("values", ())}
        # A small number for each hash that a split tests.
        self.codes = {value: code for code, value in enumerate(sorted(hashes))}

    def read(self, split: dict[str, Any]) -> tuple[int, float, int]:
        """Give a split's column, its border or its code, and its flags."""
        if split["split_type"] == "OneHotFeature":
            column = self._labels[split["cat_feature_index"]]["flat_feature_index"]
            return column, self.codes[split["value"] % 2**32], CATEGORY_SPLIT
        feature = self._floats[split["float_feature_index"]]
        flags = MISSING_LEFT * (feature["nan_value_treatment"] != "AsTrue")
        return feature["flat_feature_index"], float(np.float32(split["border"])), flags


def _tree(fields: Array, false: Array, true: Array, values: Array) -> TreeNodes:
    """Build a tree from each node's `_Splits.read`, and its children if that is false or true."""
    column, threshold, flags = fields[:, 0].astype(int), fields[:, 1], fields[:, 2].astype(int)
    is_label = flags == CATEGORY_SPLIT
    categories = {node: threshold[node : node + 1] for node in np.flatnonzero(is_label).tolist()}
    left, right = np.where(is_label, true, false), np.where(is_label, false, true)
    return TreeNodes(column, threshold, left, right, flags, values, categories=categories)


_LEAF = -1, 0.0, 0


def _oblivious(tree: dict[str, Any], splits: _Splits) -> TreeNodes:
    """Lay out a symmetric tree. Split j sets bit j of a leaf's number, so the last is the root."""
    levels = [*map(splits.read, reversed(tree["splits"] or ())), _LEAF]
    fields = np.repeat(np.array(levels), 2 ** np.arange(len(levels)), axis=0)
    leaves = np.reshape(tree["leaf_values"], (2 ** (len(levels) - 1), -1))
    false = 2 * np.arange(len(fields)) + 1
    return _tree(fields, false, false + 1, np.concatenate([leaves[1:], leaves]))


def _nested(root: dict[str, Any], splits: _Splits) -> TreeNodes:
    nodes, false = [root], []
    for node in nodes:
        false.append(len(nodes))
        nodes += [node["left"], node["right"]] if "split" in node else []
    fields = np.array([splits.read(node["split"]) if "split" in node else _LEAF for node in nodes])
    values = np.array([np.ravel(node.get("value", nodes[-1]["value"])) for node in nodes])
    return _tree(fields, np.array(false), np.array(false) + 1, values)


def _link(model: Any, classifies: bool) -> Link:
    loss = model.get_all_params()["loss_function"].split(":")[0]
    if classifies:
        return special.expit if loss == "MultiClassOneVsAll" else probabilities
    is_logarithm = loss in ("Poisson", "Tweedie") and name_of(model) == "CatBoostRegressor"
    return np.exp if is_logarithm else identity


MODELS = {
    f"catboost.CatBoost{kind}": _read_catboost for kind in ("", "Regressor", "Classifier", "Ranker")
}
