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
from ._types import Array, Bools, Keys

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


def warnings_about_rows(
    estimator: Any, trained: Keys | None, data: Data, table: Table, losses: Sequence[Loss]
) -> list[str]:
    """Warn of leaks and of too few groups. `trained` are the hashes of the training rows."""
    # This also refuses predictions for which a loss is not defined, before anything is drawn.
    has_errors = [loss.baseline_losses.any() for loss in losses]
    # A function that is exactly right is a simulation without noise, where y may be a column.
    is_truth = is_plain_function(estimator) and not any(has_errors)
    warnings = [] if is_truth else _leaked_target(table, data.y)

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
    model: Model, metrics: Sequence[Metric], baseline: Baseline, y: Array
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
    if model.method in ("predict", "__call__") and wanted & {Wanted.PROBABILITIES, Wanted.SCORES}:
        values = set(np.unique(baseline.predicted[:, -1]).tolist())
        if len(values) > 1 and (values == {0, 1} or values == set(y.ravel().tolist())):
            warnings.append(
                "The model returns labels, but the loss needs probabilities or scores, so it "
                "judges the model as far worse than it is. Pass a function that returns "
                "predict_proba, or use loss='accuracy'."
            )
    return warnings


def warnings_about_offset(
    model: Model, loss: Loss, argument: str | None, is_copy: bool
) -> list[str]:
    """Warn if the scoring and the fit disagree on the offset.

    `argument` is the entry of `fit_params` that held one. With `is_copy`, the fit was our own.
    """
    final, offset = final_model(model.estimator), loss.offset
    name = type(final).__name__
    if offset is None:
        if not (argument or is_copy):
            argument = objective_of(final).offset_argument
        if argument is None:
            return []
        wanted = "the log of the exposure" if argument.endswith("exposure") else "it"
        return [
            f"This {name} was fitted with {argument}, but is scored without it, so its loss and "
            f"the importances are wrong. Pass {wanted} for the test rows as offset."
        ]
    if is_copy and argument is None:
        return [
            f"This {name} was fitted without an offset, but is scored with one. Give fit that of "
            "the training rows in fit_params, under the name that the estimator has for it."
        ]
    if offset.link.name == "log" and offset.values.min() > 0 and loss.target.sum() > 0:
        # Under a log link the predictions of a fitted model add up to about the total of y.
        as_given = loss.predicted[:, 0]
        as_exposure = as_given * offset.values * np.exp(-offset.values)
        totals = np.array([as_given, as_exposure]) @ loss.weights
        with np.errstate(divide="ignore"):
            errors = np.abs(np.log(totals / (loss.weights @ loss.target[:, 0])))
        if errors[0] > np.log(_MISSED_TOTAL) > 2 * errors[1]:
            return [
                "offset seems to be an exposure: the predictions match y only with its logarithm. "
                "Pass numpy.log(exposure)."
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
    suspects = np.flatnonzero(follows(values.take(ends)[:], ends))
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
