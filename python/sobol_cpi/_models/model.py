"""The user's model as a checked function, from a table to a matrix of rows by outputs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from .._runtime.messages import listing
from .._types import Array, Floats, Ints
from .estimators import call, is_classifier
from .libraries import UNKNOWN, library_of
from .outputs import Output

MULTI_LABEL = (
    "Multi-label and multi-output classifiers are not supported, nor are probabilities as y. Pass "
    "one label for each row, or one-hot rows. Score several outputs one at a time, through a "
    "function that returns the probabilities of one."
)
# Losses, or probabilities, this close in relative terms differ by rounding alone.
ROUNDING = 1e-12
# A change below this many machine epsilons of a prediction's size counts as none.
_EPSILONS: dict[type, int] = {np.float64: 64, np.float32: 4}


@dataclass
class Model:
    """One method of the user's model, and how to read its output as rows by outputs."""

    estimator: Any
    method: str
    # For a classifier, the class of each output. Predicted labels are turned into one-hot rows.
    classes: Array | None
    gives_labels: bool
    # A function that gives labels has one more than classes: draws may bring out other labels.
    outputs: int
    # It may also come out later, when the model refuses a read-only buffer.
    writes_input: bool
    # In place of a probability, a score that only ranks the rows.
    gives_scores: bool = False
    # If the model names the columns of its output: the name of each output.
    names: tuple[Hashable, ...] | None = None

    @property
    def output_key(self) -> Hashable:
        """A key that is equal for two readings of a model that give the same matrix."""
        classes = None if self.classes is None else tuple(self.classes.tolist())
        return self.method, classes, self.gives_labels, self.outputs

    def call(self, native: Any) -> Any:
        return call(self.estimator, self.method, native)

    def as_matrix(self, output: Any, rows: int) -> Floats:
        """Validate and copy `output`, which may be a view of a buffer that will be rewritten."""
        output = Output.of(output).taking(self.names)
        width = output.shape[1] if output.ndim == 2 else 1
        if output.ndim not in (1, 2) or len(output) != rows or not width:
            raise ValueError(
                f"The model returned shape {output.shape} for {rows:,} rows. It must return one "
                "prediction for each row: shape (rows,) or (rows, outputs)."
            )
        if self.gives_labels:
            if width > 1:
                raise ValueError(MULTI_LABEL)
            return self._one_hot(output.ravel(), "The model predicted")
        matrix = _finite(output, self.names).reshape(rows, -1)
        if self.classes is not None:
            matrix = _probabilities(matrix, len(self.classes), self.gives_scores)
        if matrix.shape[1] != self.outputs:
            raise ValueError(
                f"The model returned shape {output.shape}, after {self.outputs} outputs before."
            )
        return matrix

    def class_target(self, y: Array) -> Floats:
        """Convert a classifier's `y`, given as labels or as one-hot rows, to rows by outputs."""
        assert self.classes is not None
        if y.ndim == 1:
            return self._one_hot(y, "y holds")
        if not is_one_hot(y):
            raise ValueError(MULTI_LABEL)
        if y.shape[1] != len(self.classes):
            raise ValueError(
                f"y is one-hot with {y.shape[1]} columns, but the model has "
                f"{len(self.classes)} classes. Give it one column for each, or pass labels."
            )
        return np.eye(self.outputs)[y.argmax(axis=1)]

    def _one_hot(self, labels: Array, subject: str) -> Floats:
        assert self.classes is not None
        positions = {label: position for position, label in enumerate(self.classes.tolist())}
        cells, spare = labels.tolist(), len(positions)
        if spare == self.outputs and (unknown := set(cells).difference(positions)):
            raise ValueError(
                f"{subject} labels {listing(sorted(unknown, key=str))} that are not among the "
                f"classes {listing(positions)}. Use the labels that the model was fitted on."
            )
        codes = np.array([positions.get(cell, spare) for cell in cells])
        return (codes[:, None] == np.arange(self.outputs)).astype(float)


def is_one_hot(y: Array) -> bool:
    if y.ndim != 2 or y.shape[1] < 2 or y.dtype.kind not in "fiubO":
        return False
    return bool((((y == 1).sum(axis=1) == 1) & ((y == 0).sum(axis=1) == y.shape[1] - 1)).all())


def class_labels(y: Array) -> Array | None:
    """Give one label for each row, or None if y has no such reading."""
    if is_one_hot(y):
        return y.argmax(axis=1)
    return y if y.ndim == 1 and not y.dtype.names else None


def target_for(y: Array, estimator: Any) -> Array:
    """Turn one-hot rows into labels, as a library's classifier would take them as multi-label."""
    takes_labels = library_of(estimator) is not UNKNOWN and is_classifier(estimator)
    return y.argmax(axis=1) if takes_labels and is_one_hot(y) else y


def _finite(output: Array, names: Sequence[Hashable] | None) -> Floats:
    try:
        numbers = output.astype(float)
    except (TypeError, ValueError) as error:
        what = f"columns {listing(names)}" if names else f"values of dtype {output.dtype}"
        raise ValueError(
            f"The model returned {what} that are not numbers. Pass a function that returns just "
            "numbers, class labels, or a probability for each class."
        ) from error
    if not np.isfinite(numbers).all():
        raise ValueError(
            "The model returned NaN or infinite predictions. It must be finite on X and on "
            "conditional draws near X: impute missing values, or clip its input, inside the model."
        )
    return numbers


def _probabilities(matrix: Floats, classes: int, may_be_scores: bool) -> Floats:
    if matrix.shape[1] == 1 and classes == 2:
        matrix = np.hstack([1 - matrix, matrix])
    if matrix.shape[1] != classes:
        raise ValueError(
            f"The model returned shape {matrix.shape}, but there are {classes} classes. It must "
            "return one probability for each class, in the order of classes_. To judge a single "
            "score by its AUC, give y two classes."
        )
    if not may_be_scores and (matrix.min() < -1e-6 or matrix.max() > 1 + 1e-6):
        raise ValueError(
            "The model returned probabilities outside [0, 1]. Return probabilities, not scores."
        )
    return matrix


@dataclass
class Baseline:
    """The model's predictions on the original rows, rows by outputs."""

    predicted: Floats
    # The precision that the model appears to compute in.
    precision: type
    # Of the dtype that it returns, which may be wider.
    epsilon: float = float(np.finfo(float).eps)

    @property
    def rounding(self) -> float:
        return _EPSILONS[self.precision] * float(np.finfo(self.precision).eps)

    @cached_property
    def tolerance(self) -> Floats:
        sizes = np.abs(self.predicted)
        return self.rounding * (sizes + sizes.mean(axis=0))

    def allowance(self, share: float) -> Floats:
        """Give a margin for each output: this share of the predictions' range, plus rounding."""
        return share * np.ptp(self.predicted, axis=0) + 16 * self.tolerance.max(axis=0)

    def is_reproduced_by(self, predicted: Floats, rows: Ints | slice = slice(None)) -> bool:
        """Compare loosely, since a model may round differently in another batch or use float32."""
        return bool((np.abs(predicted - self.predicted[rows]) <= self.allowance(1e-5)).all())


def most_probable(probabilities: Array) -> Ints:
    """Find the first class that is within rounding of the highest probability."""
    top = probabilities.max(axis=-1, keepdims=True)
    return np.argmax(probabilities >= top - ROUNDING, axis=-1)


class Wanted(Enum):
    """What the loss needs of a model."""

    ANYTHING = auto()
    # Whatever suits y: this is the default loss.
    SUITABLE = auto()
    PROBABILITIES = auto()
    DECISIONS = auto()
    # Probabilities, or for two classes anything that ranks the rows.
    SCORES = auto()
