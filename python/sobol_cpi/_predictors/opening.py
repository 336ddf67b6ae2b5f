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


def open_model(estimator: Any, table: Table, y: Array, wanted: Wanted) -> tuple[Model, Baseline]:
    """Call the model on a copy of `table`, and learn from that call how to treat it."""
    library, method, copy = library_of(estimator), main_method(estimator), table.copy()
    kind = library.kind(estimator)
    classes = library.classes(estimator) if kind is Kind.CLASSIFIER else None
    if isinstance(classes, list):
        raise ValueError(MULTI_LABEL)
    output = _first_output(estimator, method, copy)
    outputs, gives_labels = output.shape[1] if output.ndim == 2 else 1, False
    if kind is Kind.CLASSIFIER:
        gives_labels = method != "predict_proba"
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
    model = Model(estimator, method, classes, gives_labels, outputs, not table.equals(copy))
    baseline = Baseline(model.as_matrix(output, table.n_rows), _precision_of(output))
    if wanted is Wanted.DECISIONS and method == "predict_proba":
        return _with_own_decisions(model, baseline, table)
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


def _with_own_decisions(model: Model, baseline: Baseline, table: Table) -> tuple[Model, Baseline]:
    """Where `predict` is not the most probable class, its labels are scored instead."""
    library = library_of(model.estimator)
    if library.has_method(model.estimator, "predict"):
        deciding = replace(model, method="predict", gives_labels=True)
        output = deciding.call(table.copy())
        # Some models' `predict` gives no labels at all.
        with suppress(ValueError):
            decided = deciding.as_matrix(output, table.n_rows)
            differs = (most_probable(decided) != most_probable(baseline.predicted)).any()
            if differs or library.has_threshold(model.estimator):
                return deciding, Baseline(decided, np.float64)
    return model, baseline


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
