"""The user's model as a checked function, and the first call, which shows how to read it."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from .._data.table import Table
from .._runtime.messages import listing, noting
from .._types import Array, Floats, Ints
from .estimators import call, is_classifier, main_method
from .libraries import UNKNOWN, Kind, library_of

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

    @property
    def output_key(self) -> Hashable:
        """A key that is equal for two readings of a model that give the same matrix."""
        classes = None if self.classes is None else tuple(self.classes.tolist())
        return self.method, classes, self.gives_labels, self.outputs

    def call(self, native: Any) -> Any:
        return call(self.estimator, self.method, native)

    def as_matrix(self, output: Any, rows: int) -> Floats:
        """Validate and copy `output`, which may be a view of a buffer that will be rewritten."""
        output = np.asarray(output)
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
        matrix = _finite(output).reshape(rows, -1)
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


def target_for(y: Array, estimator: Any) -> Array:
    """Turn one-hot rows into labels, as a library's classifier would take them as multi-label."""
    takes_labels = library_of(estimator) is not UNKNOWN and is_classifier(estimator)
    return y.argmax(axis=1) if takes_labels and is_one_hot(y) else y


def _finite(output: Array) -> Floats:
    try:
        numbers = output.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The model returned values of dtype {output.dtype} that are not numbers. "
            "It must return numbers, probabilities or class labels."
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
            "return one probability for each class, in the order of classes_."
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

    def is_reproduced_by(self, predicted: Floats) -> bool:
        """Compare loosely, since a model may round differently in another batch or use float32."""
        return bool((np.abs(predicted - self.predicted) <= self.allowance(1e-5)).all())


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


class FirstCall:
    """Calls the model on a copy of the table, and learns from that call how to treat it."""

    def __init__(self, estimator: Any, table: Table, y: Array) -> None:
        self._estimator, self._table, self._y = estimator, table, y
        self._library = library_of(estimator)
        self._kind = self._library.kind(estimator)
        self._classes = self._library.classes(estimator) if self._kind is Kind.CLASSIFIER else None
        # By method: its output, and whether it wrote into its input.
        self._calls: dict[str, tuple[Array, bool]] = {}

    def read(self, wanted: Wanted) -> tuple[Model, Baseline]:
        """Choose the method and the reading of its output that give what a loss wants."""
        kind, classes, method, y = self._kind, self._classes, self._method(wanted), self._y
        if isinstance(classes, list):
            raise ValueError(MULTI_LABEL)
        output, writes_input = self._call(method)
        outputs, gives_labels = output.shape[1] if output.ndim == 2 else 1, False
        gives_scores = wanted is Wanted.SCORES and outputs == 1 and method != "predict_proba"
        if kind is Kind.CLASSIFIER:
            gives_labels = method not in ("predict_proba", "decision_function")
        elif kind is Kind.FUNCTION and _is_read_as_classes(output, y, wanted):
            kind, gives_labels = Kind.CLASSIFIER, _are_labels(output, y, wanted)
        if classes is not None:
            outputs = len(classes)
        elif kind is Kind.CLASSIFIER:
            classes = _classes_of(y, output, gives_labels)
            # To a loss function each label is handed back, so none may be lumped with others.
            is_lumped = gives_labels and wanted is not Wanted.ANYTHING
            classes = np.union1d(classes, output) if gives_labels and not is_lumped else classes
            outputs = len(classes) + is_lumped
        model = Model(
            self._estimator, method, classes, gives_labels, outputs, writes_input, gives_scores
        )
        epsilon = float(np.finfo(output.dtype if output.dtype.kind == "f" else float).eps)
        predicted = model.as_matrix(output, self._table.n_rows)
        baseline = Baseline(predicted, _precision_of(output), epsilon)
        if wanted is Wanted.DECISIONS and method == "predict_proba":
            return self._with_own_decisions(model, baseline)
        return model, baseline

    def _method(self, wanted: Wanted) -> str:
        method = main_method(self._estimator)
        # For more classes, what its columns mean depends on the model.
        is_binary = self._classes is not None and len(self._classes) == 2
        if wanted is Wanted.SCORES and is_binary and method != "predict_proba":
            has_scores = self._library.has_method(self._estimator, "decision_function")
            return "decision_function" if has_scores else method
        return method

    def _call(self, method: str) -> tuple[Array, bool]:
        if method not in self._calls:
            copy = self._table.copy()
            output = _first_output(self._estimator, method, copy)
            self._calls[method] = output, not self._table.equals(copy)
        return self._calls[method]

    def _with_own_decisions(self, model: Model, baseline: Baseline) -> tuple[Model, Baseline]:
        """Score the labels of `predict` instead, if they are not the most probable classes."""
        if self._library.has_method(self._estimator, "predict"):
            deciding = replace(model, method="predict", gives_labels=True)
            output = self._call("predict")[0]
            # Some models' `predict` gives no labels at all.
            with suppress(ValueError):
                decided = deciding.as_matrix(output, self._table.n_rows)
                differs = (most_probable(decided) != most_probable(baseline.predicted)).any()
                if differs or self._library.has_threshold(self._estimator):
                    return deciding, Baseline(decided, np.float64)
        return model, baseline


def _first_output(estimator: Any, method: str, native: Any) -> Array:
    with noting(
        f"Raised by the model on X, given to it as {type(native).__name__}. If it takes or "
        "returns another type, such as a tensor, pass a function that converts them."
    ):
        return np.array(call(estimator, method, native))


def _is_read_as_classes(output: Array, y: Array, wanted: Wanted) -> bool:
    if output.size and isinstance(output.item(0), str):
        return True
    if wanted is not Wanted.SUITABLE:
        return wanted is not Wanted.ANYTHING
    # Against one label a row, several outputs that add up to 1 can only be probabilities.
    is_wide = y.ndim == 1 and output.ndim == 2 and output.shape[1] > 1 and output.dtype.kind == "f"
    return is_wide and output.min() >= 0 and np.allclose(output.sum(axis=1), 1, atol=1e-3)


def _are_labels(output: Array, y: Array, wanted: Wanted) -> bool:
    """Tell whether one column of output holds labels, or the probability of the second class."""
    if output.size != len(np.atleast_1d(output)):
        return False
    if wanted is Wanted.SCORES:
        return output.dtype.kind not in "fiub"
    if output.dtype.kind != "f":
        return True
    found = set(output.ravel().tolist())
    labels = set(y.tolist() if y.ndim == 1 else range(len(y[0])))
    if output.min() < 0 or output.max() > 1:
        return found <= labels or bool((output % 1 == 0).all())
    # For the labels 0 and 1, both readings give the same decisions.
    return wanted is Wanted.DECISIONS and found <= labels and not labels <= {0, 1}


def _classes_of(y: Array, output: Array, gives_labels: bool) -> Array:
    """Infer the classes of a model that does not list them."""
    labels = np.arange(y.shape[1]) if y.ndim == 2 else np.unique(y)
    if gives_labels:
        if y.ndim == 1 and set(labels.tolist()).isdisjoint(output.ravel().tolist()):
            raise ValueError(
                f"The model returned labels such as {output.item(0)!r}, none of which y holds: it "
                f"has {y.item(0)!r}. Make the model return the labels of y, or probabilities."
            )
        return labels
    positions = np.arange(max(output.shape[1] if output.ndim == 2 else 1, 2))
    return positions if set(labels.tolist()) <= set(positions.tolist()) else labels


def _precision_of(output: Array) -> type:
    if output.dtype.kind != "f":
        return np.float64
    if output.dtype.itemsize < 8:
        return np.float32
    # float32 results that were merely widened, as many wrappers do. Round numbers prove nothing.
    with np.errstate(over="ignore"):
        narrowed = output.astype(np.float32)
    uses_last_bits = (narrowed.view(np.uint32) & 1).any() and (output % 1 != 0).any()
    return np.float32 if uses_last_bits and (narrowed == output).all() else np.float64
