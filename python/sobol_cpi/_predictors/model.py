"""The user's model as a checked function from a container to rows by outputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.estimators import is_classifier
from .._runtime.messages import listing
from .._tables.base import Table
from .._types import Array, Floats

# A change below this many machine epsilons of a prediction's size counts as none.
_ROUNDING: dict[type, int] = {np.float64: 64, np.float32: 4}


@dataclass
class Model:
    estimator: Any
    # The method to call, or None for a plain function.
    method: str | None
    # For a classifier, the class of each output. Predicted labels are turned into one-hot rows.
    classes: Array | None
    gives_labels: bool
    outputs: int
    # It may also come out later, when the model refuses a read-only buffer.
    writes_input: bool

    def call(self, native: Any) -> Any:
        return (getattr(self.estimator, self.method) if self.method else self.estimator)(native)

    def as_matrix(self, output: Any, rows: int) -> Floats:
        """A checked copy of `output`, which may be a view of a buffer about to be rewritten."""
        output = np.asarray(output)
        width = output.shape[1] if output.ndim == 2 else 1
        if output.ndim not in (1, 2) or len(output) != rows or not width:
            raise ValueError(
                f"The model returned shape {output.shape} for {rows:,} rows. It must return one "
                "prediction for each row: shape (rows,) or (rows, outputs)."
            )
        matrix = self._one_hot(output) if self.gives_labels else _finite(output).reshape(rows, -1)
        if self.classes is not None and not self.gives_labels:
            matrix = _probabilities(matrix, len(self.classes))
        if matrix.shape[1] != self.outputs:
            raise ValueError(
                f"The model returned shape {output.shape}, after {self.outputs} outputs before."
            )
        return matrix

    def _one_hot(self, labels: Array) -> Floats:
        assert self.classes is not None
        if labels.size != len(labels):
            raise ValueError(_MULTI_LABEL)
        return one_hot(labels.ravel(), self.classes, "The model predicted")


_MULTI_LABEL = (
    "Multi-label and multi-output classifiers are not supported. Score one output at a time, "
    "through a function that returns its probabilities."
)


def _finite(output: Array) -> Floats:
    try:
        numbers = output.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The model returned values of dtype {output.dtype} that are not numbers. "
            "If they are class labels, pass loss='zero_one'."
        ) from error
    if not np.isfinite(numbers).all():
        raise ValueError(
            "The model returned NaN or infinite predictions. It must be finite on X and on "
            "conditional draws near X: impute missing values, or clip its input, inside the model."
        )
    return numbers


def _probabilities(matrix: Floats, classes: int) -> Floats:
    if matrix.shape[1] == 1 and classes == 2:
        matrix = np.hstack([1 - matrix, matrix])
    if matrix.shape[1] != classes:
        raise ValueError(
            f"The model returned shape {matrix.shape}, but there are {classes} classes. It must "
            "return one probability for each class, in the order of classes_."
        )
    if matrix.min() < -1e-6 or matrix.max() > 1 + 1e-6:
        raise ValueError(
            "The model returned probabilities outside [0, 1]. Return probabilities, not scores."
        )
    return matrix


def one_hot(labels: Array, classes: Array, subject: str) -> Floats:
    positions = {label: position for position, label in enumerate(classes.tolist())}
    cells = labels.tolist()
    if unknown := set(cells).difference(positions):
        raise ValueError(
            f"{subject} labels {listing(sorted(unknown, key=str))} that are not among the classes "
            f"{listing(positions)}. Use the labels that the model was fitted on."
        )
    return (
        np.array([positions[cell] for cell in cells])[:, None] == np.arange(len(classes))
    ).astype(float)


@dataclass
class Baseline:
    """The model's predictions on the original rows, rows by outputs."""

    predicted: Floats
    # The precision that the model appears to compute in.
    precision: type

    @property
    def tolerance(self) -> Floats:
        sizes = np.abs(self.predicted)
        epsilon = float(np.finfo(self.precision).eps)
        return _ROUNDING[self.precision] * epsilon * (sizes + sizes.mean(axis=0))


def open_model(
    estimator: Any, table: Table, y: Array, wants_classes: bool
) -> tuple[Model, Baseline]:
    """Call the model on a copy of `table`, and learn from that call how to treat it."""
    method = next((name for name in ("predict_proba", "predict") if hasattr(estimator, name)), None)
    classifies = is_classifier(estimator)
    if method and not classifies:
        method = "predict"
    classes = getattr(estimator, "classes_", None) if classifies else None
    if isinstance(classes, list) and classes and np.ndim(classes[0]):
        raise ValueError(_MULTI_LABEL)
    copy, gives_labels = table.copy(), classifies and method == "predict"
    output = np.array((getattr(estimator, method) if method else estimator)(copy))
    if classifies or wants_classes:
        if y.size != len(y):
            raise ValueError(_MULTI_LABEL)
        if not classifies:
            gives_labels = output.dtype.kind != "f" or _are_labels(output)
        classes = _classes_of(y, output, gives_labels) if classes is None else np.asarray(classes)
    outputs = len(classes) if classes is not None else output.shape[1] if output.ndim == 2 else 1
    model = Model(estimator, method, classes, gives_labels, outputs, not table.equals(copy))
    return model, Baseline(model.as_matrix(output, table.n_rows), _precision_of(output))


def _are_labels(output: Array) -> bool:
    return output.size == len(output) and bool((output % 1 == 0).all() and np.ptp(output) > 1)


def _classes_of(y: Array, output: Array, gives_labels: bool) -> Array:
    """For a model that does not list its classes."""
    labels, width = np.unique(y), output.shape[1] if output.ndim == 2 else 1
    if gives_labels:
        return np.union1d(labels, output)
    positions = np.arange(max(width, 2))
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
