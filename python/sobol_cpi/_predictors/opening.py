"""The first call of the model, which shows how its output is to be read."""

from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np

from .._estimators.libraries import library_of
from .._estimators.library import Kind
from .._estimators.questions import call, main_method
from .._tables.base import Table
from .._types import Array
from ..reference._losses import most_probable
from .model import MULTI_LABEL, Baseline, Model


class Wanted(Enum):
    """What the loss needs of a model."""

    ANYTHING = auto()
    # Whatever suits y: this is the default loss.
    SUITABLE = auto()
    PROBABILITIES = auto()
    DECISIONS = auto()
    # Probabilities, or for two classes anything that ranks the rows.
    SCORES = auto()


class Opener:
    """Calls the model on a copy of the table, and learns from that call how to treat it."""

    def __init__(self, estimator: Any, table: Table, y: Array) -> None:
        self._estimator, self._table, self._y = estimator, table, y
        self._library = library_of(estimator)
        self._kind = self._library.kind(estimator)
        self._classes = self._library.classes(estimator) if self._kind is Kind.CLASSIFIER else None
        # By method: its output, and whether it wrote into its input.
        self._calls: dict[str, tuple[Array, bool]] = {}

    def open(self, wanted: Wanted) -> tuple[Model, Baseline]:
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
        """Where `predict` is not the most probable class, its labels are scored instead."""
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
    try:
        return np.array(call(estimator, method, native))
    except Exception as error:
        error.add_note(
            f"Raised by the model on X, given to it as {type(native).__name__}. If it takes or "
            "returns another type, such as a tensor, pass a function that converts them."
        )
        raise


def _is_read_as_classes(output: Array, y: Array, wanted: Wanted) -> bool:
    if output.size and isinstance(output.item(0), str):
        return True
    if wanted is not Wanted.SUITABLE:
        return wanted is not Wanted.ANYTHING
    # Against one label a row, several outputs that add up to 1 can only be probabilities.
    is_wide = y.ndim == 1 and output.ndim == 2 and output.shape[1] > 1 and output.dtype.kind == "f"
    return is_wide and output.min() >= 0 and np.allclose(output.sum(axis=1), 1, atol=1e-3)


def _are_labels(output: Array, y: Array, wanted: Wanted) -> bool:
    """One column of floats may hold labels, or the probability of the second class."""
    if output.size != len(np.atleast_1d(output)):
        return False
    if wanted is Wanted.SCORES:
        return output.dtype.kind not in "fiub"
    if output.dtype.kind != "f":
        return True
    found, labels = (
        set(output.ravel().tolist()),
        set(y.tolist() if y.ndim == 1 else range(len(y[0]))),
    )
    if output.min() < 0 or output.max() > 1:
        return found <= labels or bool((output % 1 == 0).all())
    # For the labels 0 and 1, both readings give the same decisions.
    return wanted is Wanted.DECISIONS and found <= labels and not labels <= {0, 1}


def _classes_of(y: Array, output: Array, gives_labels: bool) -> Array:
    """For a model that does not list its classes."""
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
