"""What is asked about an estimator, and the answers for one of no known library."""

from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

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
    """Any object with `predict`, or a function. A known library overrides where it differs."""

    # Parameters that can point at particular columns.
    column_parameters: tuple[str, ...] = ()
    # A cell that a sparse matrix does not store is missing to it, not zero.
    reads_absent_as_missing = False

    def remedy(self, estimator: Any) -> str | None:
        """What to pass instead, if this object of the library is no model."""
        return None

    def inputs(self, estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
        """`offered` are the names of the table that it is about to get."""
        names = getattr(estimator, "feature_names_in_", None)
        width = getattr(estimator, "n_features_in_", None)
        width = int(width) if width is not None and width > 0 else None
        if names is None:
            return Inputs(width)
        return Inputs(width, np.asarray(names).tolist(), needs_names=True)

    def member(self, estimator: Any) -> Any:
        """The estimator to which a wrapper hands X unchanged, or None."""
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
        """A list, for a classifier of several outputs."""
        classes = getattr(estimator, "classes_", None)
        if classes is None or not len(classes):
            return None
        return list(classes) if np.ndim(classes[0]) else np.asarray(classes)

    def has_method(self, estimator: Any, method: str) -> bool:
        return hasattr(estimator, method)

    def call(self, estimator: Any, method: str, X: Any) -> Any:
        return getattr(estimator, method)(X)

    def has_threshold(self, estimator: Any) -> bool:
        """Whether `predict` is known not to take the most probable class."""
        return False

    def built(self, estimator: Any, parameters: dict[str, Any]) -> Any:
        """A new estimator of the same class."""
        return type(estimator)(**parameters)
