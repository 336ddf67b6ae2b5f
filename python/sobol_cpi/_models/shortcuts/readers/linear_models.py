"""Reading scikit-learn's linear models and GLMs."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from ..stages.affine import Linear
from ..stages.base import Head, NoShortcut, Part, is_float32
from ..stages.link import Link, identity, one_versus_rest, probabilities, responding
from .reading import Reading, flattened, key_of, name_of
from .transformers import SCALERS


def _read_linear(model: Any, method: str, reading: Reading) -> Head:
    name = name_of(model)
    if not hasattr(model, "coef_"):
        raise NoShortcut(f"there is no shortcut for {name}")
    slopes = model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_
    is_single = slopes.dtype == np.float32 and is_float32(reading.table)
    part = Part("linear", f"{name} is linear", is_single)
    head = Linear.of(np.atleast_2d(slopes).T, model.intercept_, reading.table, part)
    return responding(head, _link(model, method), method, is_classifier(model))


def _link(model: Any, method: str) -> Link:
    if method == "predict_proba":
        if getattr(model, "loss", "log_loss") != "log_loss":
            raise NoShortcut(f"there is no shortcut for probabilities from loss={model.loss!r}")
        is_one_versus_rest = (
            name_of(model) == "SGDClassifier"
            or getattr(model, "multi_class", None) == "ovr"
            or getattr(model, "solver", None) == "liblinear"
        )
        return one_versus_rest if is_one_versus_rest else probabilities
    link = getattr(getattr(model, "_base_loss", None), "link", None)
    return np.exp if name_of(link) == "LogLink" else identity


def looks_linear(estimator: Any) -> bool:
    """Tell, without reading it, whether a model is linear, perhaps behind scalers."""
    *scalers, final = flattened(getattr(estimator, "best_estimator_", estimator))
    is_linear = type(final).__module__.startswith("sklearn.linear_model") or key_of(final) in MODELS
    return is_linear and all(key_of(scaler) in SCALERS for scaler in scalers)


MODELS = {
    f"sklearn.{name}": _read_linear
    for name in ("linear_model", "LinearSVR", "LinearSVC", "LinearDiscriminantAnalysis")
}
