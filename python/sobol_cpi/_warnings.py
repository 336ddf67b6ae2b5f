"""The reasons to distrust a run that are known before any draw, each worded as a warning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ._data.columns import Columns, stride
from ._data.data import Data
from ._data.table import Table
from ._losses.loss import Loss, Metric
from ._models.estimators import final_model, inner_models, is_plain_function
from ._models.model import Baseline, Model, Wanted
from ._models.objectives import objective_of
from ._runtime.messages import listing
from ._types import Array, Bools, Floats, Keys

# Five groups whose signs all agree are the fewest that reach p < 0.05.
_FEW_GROUPS = 5
# Rows that carry less information than this in all can match by chance.
_MIN_BITS = 24
# A look at twice this many rows rules out nearly every column as a copy of y.
_PREVIEW_ROWS = 32
# A leak is reported only if the chance of such a coincidence is below this.
_CHANCE = 1e-6
_COMPARED_COLUMNS = 64
# A total that is off by this factor is no chance error.
_MISSED_TOTAL = 1.5
# Nor is a difference in deviance of this many standard errors.
_CLEAR_ERRORS = 3
# Served probabilities may be rounded by this much in all.
_ROUNDED = 0.05


def warnings_about_rows(
    estimator: Any, trained: Keys | None, data: Data, table: Table, losses: Sequence[Loss]
) -> list[str]:
    """Warn of leaks and of too few groups. `trained` are the hashes of the training rows."""
    # This also refuses predictions for which a loss is not defined, before anything is drawn.
    has_errors = [loss.baseline_losses.any() for loss in losses]
    # A function that is exactly right is a simulation without noise, where y may be a column.
    is_truth = is_plain_function(estimator) and not any(has_errors)
    warnings = [] if is_truth or data.y is None else _leaked_target(table, data.y)

    if trained is not None and _repeats_training(data.table.columns.row_hashes(), trained):
        warnings.append(
            "Most test rows are also training rows, so the importances reflect overfitting and "
            "the p-values are not valid. Pass held-out rows, or use cross_importance."
        )
    if data.groups is not None and data.groups.max() + 1 < _FEW_GROUPS:
        warnings.append(
            f"The test rows (of a fold) hold under {_FEW_GROUPS} groups, so the tests can hardly "
            "reach significance. Use more rows, fewer folds, or finer groups if those are "
            "independent."
        )
    return [*warnings, *(warning for loss in losses for warning in loss.warnings)]


def warnings_about_outputs(
    model: Model, metrics: Sequence[Metric], baseline: Baseline, y: Array | None
) -> list[str]:
    """Warn if a loss takes the model's output for something that it is not."""
    warnings, wanted = [], {metric.kind.wanted for metric in metrics if metric.kind}
    if any(metric.kind is None for metric in metrics) and model.classes is None:
        for inner in inner_models(model.estimator):
            if advice := objective_of(inner).advice:
                warnings.append(
                    "loss='auto' is the squared error, under which the importances may even come "
                    f"out in reverse order: this {type(inner).__name__} {advice}."
                )
    if model.classes is None or model.gives_labels or model.method not in ("predict", "__call__"):
        return warnings
    values = set(np.unique(baseline.predicted[:, -1]).tolist())
    are_labels = len(values) > 1 and values in (
        {0, 1},
        set(np.ravel([] if y is None else y).tolist()),
    )
    if not np.allclose(baseline.predicted.sum(axis=1), 1, atol=_ROUNDED):
        columns = f" {listing(model.names)}" if model.names else ""
        warnings.append(
            f"The model's columns{columns} are taken for the probabilities of the classes "
            f"{listing(model.classes.tolist())}, but they do not add up to 1. Pass a function that "
            "returns just those probabilities."
        )
    elif are_labels and wanted & {Wanted.PROBABILITIES, Wanted.SCORES}:
        warnings.append(
            "The model returns labels, but the loss needs probabilities or scores, so it judges "
            "the model as far worse than it is. Pass a function that returns predict_proba, or use "
            "loss='accuracy'."
        )
    return warnings


def warnings_about_offset(
    estimator: Any, users_model: Any, argument: str | None, loss: Loss
) -> list[str]:
    """Warn if the scoring and the fit disagree on the offset.

    `argument` is the entry of `fit_params` that held one. Unless the `estimator` is the
    `users_model`, it is a copy that was fitted with those.
    """
    if loss.offset is None:
        return missing_offset(estimator if users_model is None else users_model, argument)
    if estimator is not users_model and argument is None:
        return [
            f"This {type(final_model(estimator)).__name__} was fitted without an offset, but is "
            "scored with one. Give fit that of the training rows in fit_params, under the name "
            "that the estimator has for it."
        ]
    is_multiplied = loss.offset.link.name == "log" and loss.target.min() >= 0 < loss.target.max()
    return _unlike_an_exposure(loss, loss.offset.values) if is_multiplied else []


def missing_offset(fitted: Any, argument: str | None = None) -> list[str]:
    """Warn of scoring without an offset, if a model is known to have been fitted with one."""
    final = final_model(fitted)
    if (argument := argument or objective_of(final).offset_argument) is None:
        return []
    wanted = "the log of the exposure" if argument.endswith("exposure") else "it"
    return [
        f"This {type(final).__name__} was fitted with {argument}, but is scored without it, so its "
        f"loss and the importances are wrong. Pass {wanted} as offset."
    ]


def _unlike_an_exposure(loss: Loss, offset: Floats) -> list[str]:
    """Warn if y is far from proportional to the exponential of the offset."""
    y, weights = loss.target[:, 0], loss.weights / loss.weights.sum()
    scores, total = np.log(loss.predicted[:, 0].clip(1e-300)), weights @ y

    def deviances(scores: Floats) -> Floats:
        """Give Poisson deviances less a constant, with the predictions scaled to the mean of y."""
        scores = scores - special.logsumexp(scores, b=weights) + np.log(total)
        return np.exp(scores) - y * scores

    if offset.min() > 0 and np.ptp(offset):
        gains = deviances(scores) - deviances(scores - offset + np.log(offset))
        gain = weights @ gains
        if gain > _CLEAR_ERRORS * np.linalg.norm(weights * (gains - gain)):
            return [
                "y follows the logarithm of offset better than offset itself. If that is an "
                "exposure, pass numpy.log(exposure)."
            ]
    ratio = weights @ loss.predicted[:, 0] / total
    error = np.linalg.norm(weights * (y - total)) / total
    if abs(np.log(ratio)) > np.log(_MISSED_TOTAL) + _CLEAR_ERRORS * error:
        return [
            f"With offset, the predictions add up to {ratio:.2g} times y. Check that it is "
            "numpy.log(exposure), with the exposure in the unit that the model was fitted with."
        ]
    return []


def _repeats_training(test: Keys, train: Keys) -> bool:
    """Tell from their hashes whether most test rows are also training rows."""
    distinct, counts = np.unique(train, return_counts=True)
    if min(len(test), len(train)) * np.log2(len(distinct)) < _MIN_BITS:
        return False
    if np.array_equal(test, train):
        return True
    # Discrete rows recur by chance, about as often as they do within the training rows.
    chance = counts[counts > 1].sum() / len(train)
    if chance ** len(test) > _CHANCE:
        return False
    test = np.sort(test)
    nearest = distinct[np.searchsorted(distinct[:-1], test)]
    return bool((nearest == test).mean() > max(0.5, (1 + chance) / 2))


def _leaked_target(table: Table, y: Array) -> list[str]:
    """Warn if a column is y, perhaps on another scale or with other labels."""
    fields = y.dtype.names
    outputs = [y[name] for name in fields] if fields else list(y.reshape(len(y), -1).T)
    found = {j for output in outputs for j in _copies_of(output, table.columns)}
    if not found:
        return []
    return [
        f"Column {listing(table.labels[j] for j in sorted(found))} is y itself, or y on another "
        "scale. Given the target, no other feature can matter. Drop the column from X and X_train."
    ]


def _copies_of(y: Array, values: Columns) -> list[int]:
    """Find the columns that order the rows as `y` does, or that group them as its labels do."""
    if y.ndim > 1:
        return []
    try:
        codes = np.unique(y, return_inverse=True)[1]
    except TypeError:
        codes = np.unique(y.astype(str), return_inverse=True)[1]
    counts = np.bincount(codes)
    orderings = special.gammaln(len(y) + 1) - special.gammaln(counts + 1).sum()
    if orderings < np.log(values.width / _CHANCE):
        return []
    order, are_labels = np.argsort(codes, kind="stable"), len(counts) <= len(y) / 10

    def follows(columns: Array, rows: Array) -> Bools:
        with np.errstate(over="ignore"):
            steps = np.diff(columns, axis=1)
        shares_ties = ((steps != 0) == (np.diff(codes[rows]) > 0)).all(axis=1)
        return shares_ties & (are_labels | (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1))

    # Neighbouring rows, so that some of them tie, from both ends, so that some do not.
    ends = np.append(order[:_PREVIEW_ROWS], order[_PREVIEW_ROWS:][-_PREVIEW_ROWS:])
    preview = values.take(ends)
    suspects = np.flatnonzero(preview.summarise().varies)
    suspects = suspects[follows(preview[suspects], ends)]
    copies = [
        j
        for run in values.runs(suspects)
        for j in run[follows(values[run][:, order], order)].tolist()
    ]
    if copies:
        # Repeated rows tie in every column, which says nothing: each must count once.
        sampled = np.vstack([codes, values[:: stride(values.width, _COMPARED_COLUMNS)]])
        rows = np.unique(np.nan_to_num(sampled), axis=1, return_index=True)[1]
        if len(counts) == len(rows) < len(y) and values.width > 1:
            return _copies_of(y[rows], values.take(rows))
    return copies
