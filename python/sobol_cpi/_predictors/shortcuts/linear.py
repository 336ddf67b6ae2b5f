"""Linear models and GLMs, also behind scalers: a score moves by coefficient times change."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._kernels.api import Kernels
from ..._tables.base import Table
from ..._types import Array, Floats, Ints
from ..model import Model
from .base import Link, NoShortcut, Shortcut, identity, labels, one_versus_rest, probabilities

SCALERS = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")
_OTHER_LINEAR = ("LinearSVR", "LinearSVC", "LinearDiscriminantAnalysis")


@dataclass
class _LinearScores:
    coefficients: Floats
    intercept: Floats
    values: Array

    def original(self) -> Floats:
        return self.values.T @ self.coefficients + self.intercept

    def replaced(
        self, base: Floats, columns: Ints, offsets: Ints, draws: Floats, kernels: Kernels
    ) -> Floats:
        return kernels.linear_scores(
            base, self.coefficients[columns], self.values[columns], offsets, draws
        )


def is_linear(final: Any) -> bool:
    in_family = type(final).__module__.startswith("sklearn.linear_model")
    return (in_family or type(final).__name__ in _OTHER_LINEAR) and hasattr(final, "coef_")


def coefficients_of(final: Any) -> Floats:
    """Columns by scores."""
    slopes = final.coef_.toarray() if sparse.issparse(final.coef_) else final.coef_
    return np.array(np.atleast_2d(slopes).T, dtype=float, order="C")


def read_linear(final: Any, scalers: list[Any], model: Model, table: Table) -> Shortcut:
    name = type(final).__name__
    if not all(storage.is_numeric for storage in table.columns.storage):
        raise NoShortcut("the linear shortcut needs numeric columns")
    coefficients = coefficients_of(final)
    intercept = np.ravel(final.intercept_).astype(float)
    for scaler in reversed(scalers):
        factor, shift = _affine(scaler, table.n_columns)
        intercept = intercept + shift @ coefficients
        coefficients = coefficients * factor[:, None]
    if len(coefficients) != table.n_columns:
        raise NoShortcut(f"the coefficients of {name} do not match the columns")

    def scores(values: Array, kernels: Kernels) -> _LinearScores:
        return _LinearScores(coefficients, intercept, values)

    link = _link(final, model)
    plain = coefficients[:, 0] if link is identity and coefficients.shape[1] == 1 else None
    return Shortcut(
        "linear",
        f"{name} is linear in its columns",
        link,
        scores,
        np.count_nonzero(coefficients, axis=1) > 0,
        plain,
    )


def _affine(scaler: Any, width: int) -> tuple[Floats, Floats]:
    """The scaler as x * factor + shift."""
    if getattr(scaler, "clip", False):
        raise NoShortcut(f"this {type(scaler).__name__} clips, so it is not linear")
    scale = np.ones(width) if scaler.scale_ is None else scaler.scale_.astype(float)
    if type(scaler).__name__ == "MinMaxScaler":
        return scale, scaler.min_
    centre = (
        scaler.mean_ if getattr(scaler, "with_mean", False) else getattr(scaler, "center_", None)
    )
    return 1 / scale, np.zeros(width) if centre is None else -centre / scale


def _link(final: Any, model: Model) -> Link:
    if model.gives_labels:
        return labels
    if model.method == "predict_proba":
        if getattr(final, "loss", "log_loss") != "log_loss":
            raise NoShortcut(f"there is no shortcut for probabilities from loss={final.loss!r}")
        is_one_versus_rest = (
            type(final).__name__ == "SGDClassifier"
            or getattr(final, "multi_class", None) == "ovr"
            or getattr(final, "solver", None) == "liblinear"
        )
        return one_versus_rest if is_one_versus_rest else probabilities
    link = getattr(getattr(final, "_base_loss", None), "link", None)
    return np.exp if type(link).__name__ == "LogLink" else identity
