"""Reading LightGBM models from their text format, without importing LightGBM."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import special

from ...._types import Array, Floats, Lists
from ..stages.base import Head, NoShortcut
from ..stages.link import Link, identity, probabilities
from ..stages.trees import (
    CATEGORY_SPLIT,
    MISSING_LEFT,
    ZERO_MISSING,
    Encoder,
    Ensemble,
    as_float32,
    declared_columns,
    level_encoder,
    set_bits,
    tree_head,
)
from .reading import Reading, name_of

# LightGBM reads anything this small as zero.
_ZERO = float(np.float32(1e-35))
_OFF = (None, False, "false", "False")
_IDENTITY = ("regression", "regression_l1", "huber", "fair", "quantile", "mape", "lambdarank")
# By the name of a field, its text in each tree.
Fields = dict[str, list[str]]


def _read(estimator: Any, method: str, reading: Reading) -> Head:
    table, is_booster = reading.table, name_of(estimator) == "Booster"
    if not is_booster and estimator.get_params().get("pred_early_stop") not in _OFF:
        raise NoShortcut("pred_early_stop leaves out trees, depending on the row")
    booster = estimator if is_booster else estimator.booster_
    # Like `predict`, this stops at early stopping's best iteration.
    text = booster.model_to_string().split("end of trees")[0]
    head = text.split("\nTree=", 1)[0]
    header = dict(line.split("=", 1) for line in head.splitlines() if "=" in line)
    outputs = int(header["num_tree_per_iteration"])
    layout = _layout(_fields(text), outputs, is_average="average_output" in head.split())

    coded = np.unique(layout["column"][layout["flags"] & CATEGORY_SPLIT > 0])
    storage = table.columns.storage
    encoders: dict[int, Encoder] = {j: np.trunc for j in coded.tolist() if storage[j].is_numeric}
    declared = declared_columns(table)
    known = booster.pandas_categorical or [table.columns.storage[j].levels for j in declared]
    for column, levels in zip(declared, known, strict=True):
        encoders[column] = level_encoder(table, column, levels)
    is_narrowed = getattr(table.native, "dtype", np.dtype(float)).kind in "iub"
    has_zero_as_missing = (layout["flags"] & ZERO_MISSING).any()

    def prepare(values: Floats) -> Floats:
        values = as_float32(values) if is_narrowed else values
        # Any other split sends the tiniest numbers where it sends zero.
        return values * (np.abs(values) > _ZERO) if has_zero_as_missing else values

    classifies = hasattr(estimator, "predict_proba")
    link = _link(header.get("objective", "custom"), classifies)
    ensemble = Ensemble(layout, np.zeros(outputs), link, prepare, encoders)
    return tree_head(ensemble, name_of(estimator), method, classifies, table)


def _fields(text: str) -> Fields:
    fields = defaultdict(list)
    for line in text.split("\n"):
        name, _, numbers = line.partition("=")
        fields[name].append(numbers)
    return fields


def _numbers(fields: Fields, name: str, dtype: type = np.int64) -> Array:
    """Parse one field of all the trees at once, which is five times faster than tree by tree."""
    return np.fromstring(" ".join(fields[name]).strip(), dtype, sep=" ")


def _layout(fields: Fields, outputs: int, is_average: bool) -> dict[str, Array]:
    """Lay out the splits of all trees, and then their leaves."""
    if _numbers(fields, "is_linear").any():
        raise NoShortcut("the trees have linear models in their leaves")
    leaf_counts, leaves = _numbers(fields, "num_leaves"), _numbers(fields, "leaf_value", float)
    threshold, rule = _numbers(fields, "threshold", float), _numbers(fields, "decision_type")
    trees = np.arange(len(leaf_counts))
    split_trees = np.repeat(trees, leaf_counts - 1)
    first_leaves = np.cumsum(leaf_counts) - leaf_counts
    first_splits = first_leaves - trees

    def nodes(children: Array, tree: Array) -> Array:
        return np.where(
            children < 0, len(rule) + first_leaves[tree] + ~children, first_splits[tree] + children
        )

    def with_leaves(splits: Array, filler: int = 0) -> Array:
        return np.concatenate([splits, np.full(len(leaves), filler)])

    is_categorical, missing_type, default_left = rule & 1 > 0, rule >> 2 & 3, rule & 2 > 0
    # With no rule for missing values, NaN is read as zero. At a categorical split it goes right.
    missing_left = np.where(missing_type == 0, threshold >= 0, default_left) & ~is_categorical
    flags = MISSING_LEFT * missing_left + np.where(
        is_categorical, CATEGORY_SPLIT, ZERO_MISSING * (missing_type == 1)
    )
    sets, coded = _category_sets(fields), np.flatnonzero(is_categorical)
    set_counts = _numbers(fields, "num_cat")
    own = sets.take(
        (np.cumsum(set_counts) - set_counts)[split_trees[coded]] + threshold[coded].astype(np.int64)
    )
    categories = Lists.gathered(coded[own.item_lists], own.items, len(rule) + len(leaves))
    weight = outputs / len(trees) if is_average else 1.0
    return {
        "roots": nodes(np.where(leaf_counts > 1, 0, -1), trees),
        "tree_outputs": trees % outputs,
        "column": with_leaves(_numbers(fields, "split_feature"), -1),
        "threshold": with_leaves(threshold),
        "left": with_leaves(nodes(_numbers(fields, "left_child"), split_trees)),
        "right": with_leaves(nodes(_numbers(fields, "right_child"), split_trees)),
        "flags": with_leaves(flags).astype(np.uint8),
        "leaf_values": np.concatenate([np.zeros(len(rule)), weight * leaves])[:, None],
        "category_offsets": categories.offsets,
        "categories": categories.items.astype(float),
    }


def _category_sets(fields: Fields) -> Lists:
    """List the codes in each bit set. Each tree counts the words of its sets afresh from 0."""
    bounds = _numbers(fields, "cat_boundaries")
    lengths = np.diff(bounds)[bounds[1:] > 0]
    bits, starts = set_bits(_numbers(fields, "cat_threshold")), 32 * (np.cumsum(lengths) - lengths)
    sets = np.searchsorted(starts, bits, side="right") - 1
    return Lists.gathered(sets, bits - starts[sets], len(lengths))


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


MODELS = {
    f"lightgbm.{name}": _read
    for name in ("Booster", "LGBMModel", "LGBMRegressor", "LGBMClassifier", "LGBMRanker")
}
