"""Offsets: a number for each row that the model adds to its score, such as a log exposure.

The model is called without its offset, and the offset is then added on the link scale. So it costs
no shortcut, and no batch of rows needs to carry it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.data import as_numbers
from .._types import Floats
from .copies import is_by_row
from .estimators import final_model, fit_keyword
from .libraries import package_among
from .model import Model
from .objectives import Link, objective_of

# By library, the argument of `fit` that takes an offset.
_ARGUMENTS = {
    "lightgbm": "init_score",
    "xgboost": "base_margin",
    "catboost": "baseline",
    "glum": "offset",
    "interpret": "init_score",
}
_INSTEAD = (
    "For an exposure, fit the model to y / exposure, and pass the exposure as sample_weight. Or "
    "make the offset a column of X that the model reads, and leave it out of features."
)


@dataclass(frozen=True)
class Offset:
    """The offset of each row, and the link on whose scale it is added."""

    link: Link
    values: Floats
    # The base score that the model adds when it is given no offset. `values` take it off again.
    start: float = 0.0

    @classmethod
    def of(cls, model: Model, values: Floats) -> "Offset":
        """Find how to add `values` to the predictions of `model`, or refuse."""
        final = final_model(model.estimator)
        objective = objective_of(final)
        is_one_number = model.outputs == (1 if model.classes is None else 2)
        if not is_one_number or model.gives_labels or model.method == "decision_function":
            raise ValueError(
                "offset needs a model that predicts one number, or the probabilities of two "
                "classes. Leave it out, or use a loss of probabilities."
            )
        if objective.link is None:
            raise ValueError(
                f"offset cannot be applied to this {type(final).__name__}, whose link is not "
                "known. It works for LightGBM, XGBoost, CatBoost, glum and the GLMs of "
                f"statsmodels, also at the end of a pipeline. {_INSTEAD}"
            )
        return cls(objective.link, values - objective.start, objective.start)

    def apply(self, predicted: Floats) -> Floats:
        """Add the offset to predictions that end in rows by outputs."""
        with np.errstate(divide="ignore", over="ignore"):
            return self.from_scores(self.scores(predicted) + self.values, predicted.shape[-1])

    def scores(self, predicted: Floats) -> Floats:
        """Put the last output on the link scale. Of two classes, that is the second."""
        last = predicted[..., -1]
        # A shortcut may round a probability to just outside its range.
        last = last.clip(0, 1) if self.link.name == "logit" else last
        return self.link.to_score(last.ravel()).reshape(last.shape)

    def from_scores(self, scores: Floats, outputs: int) -> Floats:
        last = self.link.from_score(scores.ravel()).reshape(*scores.shape, 1)
        return last if outputs == 1 else np.concatenate([1 - last, last], axis=-1)


def offset_argument(fit_params: Mapping[str, Any]) -> str | None:
    """Name the entry of `fit_params` that is an offset or an exposure, if there is one."""
    names = {*_ARGUMENTS.values(), "exposure"}
    given = (name for name, value in fit_params.items() if value is not None)
    return next((name for name in given if name.split("__")[-1] in names), None)


def offset_in(fit_params: Mapping[str, Any], estimator: Any, rows: int) -> Floats | None:
    """Take from `fit_params` an offset that the estimator's library is known to add."""
    name = offset_argument(fit_params)
    if name is None or name.split("__")[-1] != _argument_of(estimator):
        return None
    if not is_by_row(fit_params[name], rows) or np.size(fit_params[name]) != rows:
        return None
    values = as_numbers(np.ravel(fit_params[name]), f"fit_params[{name!r}]")
    if not np.isfinite(values).all():
        raise ValueError(f"fit_params[{name!r}] holds NaN or infinite values. Drop those rows.")
    return values


def with_offset(fit_params: Mapping[str, Any], estimator: Any, values: Floats) -> Mapping[str, Any]:
    """Add an offset to `fit_params`, under the name that the estimator's library has for it."""
    if offset_argument(fit_params):
        return fit_params
    if (argument := _argument_of(estimator)) is None:
        raise ValueError(
            f"This {type(final_model(estimator)).__name__} cannot be fitted with an offset. "
            f"LightGBM, XGBoost, CatBoost and glum can. {_INSTEAD}"
        )
    return {**fit_params, fit_keyword(estimator, argument): values}


def _argument_of(estimator: Any) -> str | None:
    return _ARGUMENTS.get(package_among(final_model(estimator), _ARGUMENTS) or "")
