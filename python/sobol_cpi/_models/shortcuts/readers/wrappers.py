"""Reading scikit-learn's estimators that hold others, by recursion."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, is_classifier

from ...._data.containers import in_library
from ...._data.table import ArrayTable
from ...._types import Array, Floats
from ..stages.affine import ScoresAsColumns
from ..stages.base import Head, Part, Step, calling_user_code, require_numbers
from ..stages.called import opened
from ..stages.composition import Blend, Concatenate, Select, behind
from ..stages.link import Linked, labels
from .reading import Reading, name_of

_SEARCHES = ("GridSearchCV", "RandomizedSearchCV", "HalvingGridSearchCV", "HalvingRandomSearchCV")


class _Echo(ClassifierMixin, BaseEstimator):
    """Stands in for a member, and answers with the scores that it is given as X."""

    def __init__(self, member: Any, method: str) -> None:
        def answer(scores: Floats) -> Floats:
            return scores[:, 0] if scores.shape[1] == 1 else scores

        answer.__name__ = self.method = method
        self.member, self.classes_ = member, getattr(member, "classes_", None)
        setattr(self, method, answer)

    def fit(self, X: Any, y: Any) -> "_Echo":
        return self


def _through(
    wrapper: Any, attribute: str, response: str, method: str, reading: Reading, name: str
) -> Head:
    """Read the wrapper's member, and apply the wrapper's own `method` to that `response`."""
    member = getattr(wrapper, attribute)
    head, stand_in = reading.member(member, response), copy.copy(wrapper)
    setattr(stand_in, attribute, _Echo(member, response))
    precision = np.float32 if head.parts[-1].is_single else np.float64
    classes = getattr(wrapper, "classes_", ()) if method == "predict" else ()

    def link(scores: Floats) -> Floats:
        # A copy, as a transformer may write into its input.
        with calling_user_code():
            output = np.asarray(getattr(stand_in, method)(scores.astype(precision)))
        output = output[:, None] == classes if len(classes) else output
        return output.astype(float, copy=False).reshape(len(scores), -1)

    return Linked(head, link, (Part("link", f"{name} on the outputs"),))


def _first_of(member: Any, *methods: str) -> str:
    return next(method for method in methods if hasattr(member, method))


def _read_target_transform(wrapper: Any, method: str, reading: Reading) -> Head:
    return _through(wrapper, "regressor_", "predict", method, reading, name_of(wrapper))


def _read_threshold(wrapper: Any, method: str, reading: Reading) -> Head:
    attribute = "estimator_" if hasattr(wrapper, "estimator_") else "estimator"
    member, response = getattr(wrapper, attribute), wrapper.response_method
    if method != "predict":
        return reading.model(member, method)
    response = (
        _first_of(member, "predict_proba", "decision_function") if response == "auto" else response
    )
    return _through(wrapper, attribute, response, method, reading, name_of(wrapper))


def _mean(wrapper: Any, members: list[Head], weights: Any, method: str) -> Head:
    blend = Blend(members, weights, Part("blend", f"{name_of(wrapper)} takes their mean"))
    return Linked(blend, labels) if method == "predict" and is_classifier(wrapper) else blend


def _read_calibration(wrapper: Any, method: str, reading: Reading) -> Head:
    members = []
    for pair in wrapper.calibrated_classifiers_:
        response = _first_of(pair.estimator, "decision_function", "predict_proba")
        members.append(
            _through(pair, "estimator", response, "predict_proba", reading, "calibration")
        )
    return _mean(wrapper, members, None, method)


def _read_voting(wrapper: Any, method: str, reading: Reading) -> Head:
    response = "predict_proba" if getattr(wrapper, "voting", None) == "soft" else "predict"
    members = [reading.member(member, response) for member in wrapper.estimators_]
    weights = wrapper._weights_not_none
    if response == "predict" and is_classifier(wrapper):
        # The last bit of a sum of weights decides a hard vote.
        part = Part("blend", f"{name_of(wrapper)} counts their votes")
        return Linked(Blend(members, weights, part, is_total=True), _winner)
    return _mean(wrapper, members, weights, method)


def _winner(totals: Floats) -> Floats:
    return np.eye(totals.shape[1])[totals.argmax(axis=1)]


def _read_bagging(wrapper: Any, method: str, reading: Reading) -> Head:
    """Read a bagging. Its members get arrays, and perhaps only some columns and some classes."""
    table, members = in_library(reading.table, None, None), []
    for member, columns in zip(wrapper.estimators_, wrapper.estimators_features_, strict=True):
        is_whole = np.array_equal(columns, np.arange(table.n_columns))
        own = table if is_whole else table.select(columns.tolist())
        if not is_classifier(wrapper) or method == "decision_function":
            head = reading.on(own).member(member, method)
        else:
            head = reading.on(own).member(member, _first_of(member, "predict_proba", "predict"))
            if len(member.classes_) < wrapper.n_classes_:
                head = Linked(head, _times(np.eye(wrapper.n_classes_)[member.classes_]))
        steps = [] if own is reading.table else [Select(reading.table, columns, own)]
        members.append(behind(steps, head))
    return _mean(wrapper, members, None, method)


def _times(matrix: Array) -> Callable[[Floats], Floats]:
    return lambda scores: scores @ matrix


def _read_stacking(wrapper: Any, method: str, reading: Reading) -> Head:
    table, branches = reading.table, list[Step]()
    responses = [response for response in wrapper.stack_method_ if response is not None]
    for member, response in zip(wrapper.estimators_, responses, strict=True):
        head = reading.member(member, response)
        if response == "predict" and is_classifier(member):
            head = Linked(head, _times(member.classes_[:, None].astype(float)))
        elif response == "predict_proba" and len(wrapper.classes_) == 2:
            head = Linked(head, lambda scores: scores[:, 1:])
        branches.append(
            ScoresAsColumns(head, table, ArrayTable(head.base, None, "a member's output"))
        )
    joined = np.hstack([branch.output.native for branch in branches])
    if wrapper.passthrough:
        require_numbers(table)
        branches.append(Select(table, np.arange(table.n_columns), table))
        if sparse.issparse(table.native):
            joined = sparse.hstack([joined, table.native], format="csr")
        else:
            joined = np.hstack([joined, table.columns[:].T])
    output = opened(joined)
    step = Concatenate(branches, output, Part("wiring", name_of(wrapper)))
    return behind([step], reading.on(output).member(wrapper.final_estimator_, method))


def _read_search(wrapper: Any, method: str, reading: Reading) -> Head:
    return reading.model(wrapper.best_estimator_, method)


def _read_frozen(wrapper: Any, method: str, reading: Reading) -> Head:
    return reading.model(wrapper.estimator, method)


MODELS = {
    "sklearn.FrozenEstimator": _read_frozen,
    **{f"sklearn.{name}": _read_search for name in _SEARCHES},
    "sklearn.TransformedTargetRegressor": _read_target_transform,
    "sklearn.FixedThresholdClassifier": _read_threshold,
    "sklearn.TunedThresholdClassifierCV": _read_threshold,
    "sklearn.CalibratedClassifierCV": _read_calibration,
    **{
        f"sklearn.{family}{kind}": read
        for family, read in (
            ("Voting", _read_voting),
            ("Bagging", _read_bagging),
            ("Stacking", _read_stacking),
        )
        for kind in ("Regressor", "Classifier")
    },
}
