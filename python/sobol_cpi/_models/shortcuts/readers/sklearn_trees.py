"""Reading scikit-learn's trees, forests and both kinds of gradient boosting."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ...._data.table import Table
from ...._types import Floats
from ..stages.base import Head, NoShortcut
from ..stages.link import Link, identity, probabilities, votes
from ..stages.trees import (
    CATEGORY_SPLIT,
    Ensemble,
    TreeNodes,
    as_float32,
    layout_of,
    level_encoder,
    set_bits,
    tree_head,
)
from .reading import Reading, name_of


def _read(estimator: Any, method: str, reading: Reading) -> Head:
    table, name = reading.table, name_of(estimator)
    ensemble = ensemble_of(estimator, table)
    return tree_head(ensemble, name, method, is_classifier(estimator), table)


def ensemble_of(estimator: Any, table: Table) -> Ensemble:
    if name_of(estimator).startswith("GradientBoosting"):
        return _boosting(estimator, table)
    if name_of(estimator).startswith("HistGradientBoosting"):
        return _histogram_boosting(estimator, table)
    return _forest(getattr(estimator, "estimators_", [estimator]), is_classifier(estimator))


def _tree(fitted: Any, values: Floats, output: int = 0) -> TreeNodes:
    tree = fitted.tree_
    column = np.where(tree.children_left < 0, -1, tree.feature)
    children = tree.children_left, tree.children_right
    return TreeNodes(
        column, tree.threshold, *children, tree.missing_go_to_left != 0, values, output
    )


def _forest(members: list[Any], classifies: bool) -> Ensemble:
    trees = []
    for member in members:
        values = member.tree_.value.reshape(member.tree_.node_count, -1)
        if classifies:
            values = values / np.maximum(values.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        trees.append(_tree(member, values / len(members)))
    offset = np.zeros(trees[0].values.shape[1])
    link: Link = partial(votes, voters=len(members)) if classifies else identity
    return Ensemble(layout_of(trees), offset, link, as_float32)


def _doubled_logit(scores: Floats) -> Floats:
    return probabilities(2 * scores)


def _link(estimator: Any) -> Link:
    known: dict[str, Link] = {
        "IdentityLink": identity,
        "LogLink": np.exp,
        "LogitLink": probabilities,
        "HalfLogitLink": _doubled_logit,
        "MultinomialLogit": probabilities,
    }
    return known[type(estimator._loss.link).__name__]


def _boosting(estimator: Any, table: Table) -> Ensemble:
    if estimator.init not in (None, "zero"):
        raise NoShortcut("the boosting starts from another estimator")
    trees = [
        _tree(member, estimator.learning_rate * member.tree_.value.ravel(), output)
        for stage in estimator.estimators_
        for output, member in enumerate(stage)
    ]
    constant = np.zeros((1, table.n_columns), dtype=np.float32)
    offset = estimator._raw_predict_init(constant)[0]
    return Ensemble(layout_of(trees), offset, _link(estimator), as_float32)


def _histogram_boosting(estimator: Any, table: Table) -> Ensemble:
    order, encoders = np.arange(table.n_columns), {}
    if estimator._preprocessor is not None:
        # The model moves its categorical columns to the front, and codes their levels in order.
        categorical = np.flatnonzero(estimator.is_categorical_)
        order = np.concatenate([categorical, np.flatnonzero(~estimator.is_categorical_)])
        levels = estimator._preprocessor.named_transformers_["encoder"].categories_
        for column, known in zip(categorical.tolist(), levels, strict=True):
            encoders[column] = level_encoder(table, column, known.tolist())
    trees = []
    for stage in estimator._predictors:
        for output, member in enumerate(stage):
            nodes = member.nodes
            is_split = nodes["is_leaf"] == 0
            categories = {
                node: set_bits(member.raw_left_cat_bitsets[nodes["bitset_idx"][node]])
                for node in np.flatnonzero(is_split & (nodes["is_categorical"] != 0)).tolist()
            }
            columns = np.where(is_split, order[nodes["feature_idx"]], -1)
            flags = nodes["missing_go_to_left"] + CATEGORY_SPLIT * nodes["is_categorical"]
            links = nodes["num_threshold"], nodes["left"], nodes["right"]
            trees.append(TreeNodes(columns, *links, flags, nodes["value"], output, categories))
    offset = np.ravel(estimator._baseline_prediction)
    return Ensemble(layout_of(trees), offset, _link(estimator), encoders=encoders)


_FAMILIES = ("DecisionTree", "ExtraTree", "RandomForest", "ExtraTrees", "GradientBoosting")
MODELS = {
    f"sklearn.{family}{kind}": _read
    for family in (*_FAMILIES, "HistGradientBoosting")
    for kind in ("Regressor", "Classifier")
}
