"""Where each library keeps its names and classes, and how it is called.

None of them is imported unless the user's model comes from it.
"""

import json
import re
from collections.abc import Container, Hashable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import is_pandas_dataframe

from .._types import Array


class Kind(Enum):
    REGRESSOR = auto()
    CLASSIFIER = auto()
    # Its outputs may be numbers, probabilities or labels: the loss says which.
    FUNCTION = auto()


class Inputs(NamedTuple):
    """What a fitted model recalls of its columns."""

    width: int | None = None
    names: Sequence[Hashable] | None = None
    # If not, the names only give the order, and a table without them goes by position.
    needs_names: bool = False
    # Its library would have recorded names, had there been any.
    was_array: bool = False


class Library:
    """How to treat any object with `predict`, or a function. Known libraries override parts."""

    # Parameters that can point at particular columns.
    column_parameters: tuple[str, ...] = ()
    # A cell that a sparse matrix does not store is missing to it, not zero.
    reads_absent_as_missing = False

    def remedy(self, estimator: Any) -> str | None:
        """Say what to pass instead, if this object of the library is not a model."""
        return None

    def inputs(self, estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
        """Read what the model recalls of its columns. `offered` are the names that it will get."""
        names = getattr(estimator, "feature_names_in_", None)
        width = getattr(estimator, "n_features_in_", None)
        width = int(width) if width is not None and width > 0 else None
        if names is None:
            return Inputs(width)
        # interpret-core makes up names, or records those for display, and then goes by position.
        needs_names = _package(type(estimator)) != "interpret"
        return Inputs(width, np.asarray(names).tolist(), needs_names)

    def member(self, estimator: Any) -> Any:
        """Give the estimator to which a wrapper hands X unchanged, or None."""
        return None

    def kind(self, estimator: Any) -> Kind:
        # An estimator may have no tags, or ask a member that has none.
        try:
            declared = estimator.__sklearn_tags__().estimator_type
        except AttributeError:
            declared = None
        if declared == "regressor":
            return Kind.REGRESSOR
        has_classes = hasattr(estimator, "predict_proba") or self.classes(estimator) is not None
        return Kind.CLASSIFIER if declared == "classifier" or has_classes else Kind.FUNCTION

    def classes(self, estimator: Any) -> Array | list[Array] | None:
        """Give a classifier's classes, or a list of them if it has several outputs."""
        classes = getattr(estimator, "classes_", None)
        if classes is None or not len(classes):
            return None
        return list(classes) if np.ndim(classes[0]) else np.asarray(classes)

    def has_method(self, estimator: Any, method: str) -> bool:
        return hasattr(estimator, method)

    def call(self, estimator: Any, method: str, X: Any) -> Any:
        return getattr(estimator, method)(X)

    def has_threshold(self, estimator: Any) -> bool:
        """Tell whether `predict` is known not to take the most probable class."""
        return False

    def built(self, estimator: Any, parameters: dict[str, Any]) -> Any:
        """Build a new estimator of the same class."""
        return type(estimator)(**parameters)


def _package(member: Any) -> str:
    return str(getattr(member, "__module__", "")).split(".")[0]


def _is_inherited(estimator: Any, method: str) -> bool:
    """Tell whether `method` is still a library's own, and not that of a user's subclass."""
    return _package(getattr(type(estimator), method, None)) in LIBRARIES


class ScikitLearn(Library):
    column_parameters: tuple[str, ...] = (
        "transformers",
        "func",
        "categories",
        "categorical_features",
        "monotonic_cst",
        "interaction_cst",
    )

    def inputs(self, estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
        found = super().inputs(estimator, offered)
        is_unnamed = found.names is None and found.width is not None
        return found._replace(was_array=is_unnamed and _is_inherited(estimator, "fit"))

    def member(self, estimator: Any) -> Any:
        own = vars(estimator)
        if "steps" in own:
            # Resampling steps do nothing at prediction time.
            steps = (step for _, step in own["steps"] if not hasattr(step, "fit_resample"))
            return next((step for step in steps if step not in (None, "passthrough")), None)
        if "calibrated_classifiers_" in own:
            return own["calibrated_classifiers_"][0].estimator
        # The fitted copies come first, then what they are copied from.
        for name in ("best_estimator_", "regressor_", "estimators_", "estimator_"):
            if own.get(name) is not None:
                return own[name][0] if isinstance(own[name], list) else own[name]
        if own.get("estimators"):
            return own["estimators"][0][1]
        return own.get("estimator", own.get("regressor"))

    def has_threshold(self, estimator: Any) -> bool:
        if not hasattr(estimator, "response_method"):
            # A support vector machine fits its probabilities apart from its decisions.
            return hasattr(estimator, "support_vectors_")
        threshold = getattr(estimator, "best_threshold_", getattr(estimator, "threshold", "auto"))
        return threshold not in ("auto", 0.5) or estimator.response_method == "decision_function"


class LightGBM(ScikitLearn):
    # With all their aliases.
    column_parameters = (
        *("categorical_feature", "categorical_features", "categorical_column"),
        *("cat_feature", "cat_column"),
        *("monotone_constraints", "monotone_constraint", "monotonic_cst", "mc"),
        *("feature_contri", "feature_contrib", "feature_penalty", "fc", "fp"),
        *("forcedsplits_filename", "forced_splits_filename", "forced_splits_file"),
        *("forced_splits", "fs"),
        *("ignore_column", "ignore_feature", "blacklist"),
        "interaction_constraints",
        "max_bin_by_feature",
        "forcedbins_filename",
        "cegb_penalty_feature_lazy",
        "cegb_penalty_feature_coupled",
    )

    def remedy(self, estimator: Any) -> str | None:
        is_many = type(estimator).__name__ == "CVBooster"
        return "Pass one of its boosters, or a function that averages them." if is_many else None

    def inputs(self, estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
        if not hasattr(estimator, "fit"):
            return Inputs(estimator.num_feature(), estimator.feature_name())
        found = super().inputs(estimator, offered)
        made_up = [f"Column_{j}" for j in range(found.width or 0)]
        return Inputs(found.width, was_array=True) if found.names == made_up else found


class XGBoost(ScikitLearn):
    column_parameters = (
        "monotone_constraints",
        "interaction_constraints",
        "feature_types",
        "feature_weights",
    )
    reads_absent_as_missing = True

    def inputs(self, estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
        if hasattr(estimator, "fit"):
            return super().inputs(estimator, offered)
        return Inputs(estimator.num_features(), estimator.feature_names)

    def classes(self, estimator: Any) -> Array | list[Array] | None:
        if hasattr(estimator, "fit"):
            return super().classes(estimator)
        learner = json.loads(estimator.save_config())["learner"]
        # Under these objectives a booster predicts labels.
        if learner["objective"]["name"] not in ("multi:softmax", "binary:hinge"):
            return None
        return np.arange(max(int(learner["learner_model_param"]["num_class"]), 2))

    def call(self, estimator: Any, method: str, X: Any) -> Any:
        if hasattr(estimator, "fit") or not _is_inherited(estimator, method):
            return super().call(estimator, method, X)
        from xgboost import DMatrix

        types = None if hasattr(X, "columns") else estimator.feature_types
        matrix = DMatrix(X, feature_types=types, enable_categorical=True)
        # The columns are in its order already, but may have come without names.
        return estimator.predict(matrix, validate_features=False)


class CatBoost(Library):
    def inputs(self, estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
        names = estimator.feature_names_ or []
        is_made_up = names == [str(j) for j in range(len(names))]
        return Inputs(len(names) or None, None if is_made_up else names, was_array=is_made_up)

    def classes(self, estimator: Any) -> Array | list[Array] | None:
        return super().classes(estimator) if estimator.is_fitted() else None

    def has_method(self, estimator: Any, method: str) -> bool:
        is_classifier = self.kind(estimator) is Kind.CLASSIFIER
        return hasattr(estimator, method) or (method == "predict_proba" and is_classifier)

    def call(self, estimator: Any, method: str, X: Any) -> Any:
        # What `catboost.train` returns predicts raw scores unless told otherwise.
        if not hasattr(estimator, "predict_proba") and self.classes(estimator) is not None:
            wanted = "Probability" if method == "predict_proba" else "Class"
            return estimator.predict(X, prediction_type=wanted)
        return super().call(estimator, method, X)

    def has_threshold(self, estimator: Any) -> bool:
        read = getattr(estimator, "get_probability_threshold", None)
        return read is not None and read() != 0.5

    def built(self, estimator: Any, parameters: dict[str, Any]) -> Any:
        if type(estimator).__name__ == "CatBoost":
            return type(estimator)(parameters)
        return super().built(estimator, parameters)


class Statsmodels(Library):
    def remedy(self, estimator: Any) -> str | None:
        remedy = "Pass the result of its fit() to conditional_importance, which refits nothing."
        return remedy if hasattr(estimator, "fit") else None

    def inputs(self, estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
        model = getattr(estimator, "model", None)
        if (formula := getattr(model, "formula", None)) is not None:
            return Inputs(names=_mentioned(formula, offered or ()))
        data = getattr(model, "data", None)
        if is_pandas_dataframe(frame := getattr(data, "orig_exog", None)):
            return Inputs(frame.shape[1], list(frame.columns))
        # These outlive `remove_data`, but are made up for an array.
        names = getattr(data, "xnames", None) or ()
        is_made_up = all(re.fullmatch(r"const|x\d+", str(name)) for name in names)
        return Inputs(names=None if is_made_up else list(names))


def _mentioned(formula: Any, names: Sequence[Hashable]) -> list[Hashable] | None:
    """Find the `names` on the right of a formula, in its order, or None if that cannot be told."""
    terms = formula.partition("~")[2] if isinstance(formula, str) else ""
    if re.search(r"(?<![\w)\]])\.(?!\d)", terms):
        # A dot stands for all other columns.
        return None
    found = {
        name: re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", terms) for name in names
    }
    places = {name: match.start() for name, match in found.items() if match}
    return sorted(places, key=places.__getitem__) or None


LIBRARIES = {
    "sklearn": ScikitLearn(),
    "lightgbm": LightGBM(),
    "xgboost": XGBoost(),
    "catboost": CatBoost(),
    "statsmodels": Statsmodels(),
}
UNKNOWN = Library()


def package_among(estimator: Any, packages: Container[str]) -> str | None:
    """Find the package of an estimator's nearest ancestor, but for scikit-learn's base classes."""
    for ancestor in type(estimator).__mro__:
        is_generic = ancestor.__module__.startswith(("sklearn.base", "sklearn.utils"))
        if _package(ancestor) in packages and not is_generic:
            return _package(ancestor)
    return None


def library_of(estimator: Any) -> Library:
    return LIBRARIES.get(package_among(estimator, LIBRARIES) or "", UNKNOWN)
