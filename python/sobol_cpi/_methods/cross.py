"""`cross_importance`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import model_selection

from .._estimators.questions import is_classifier
from .._estimators.refitting import checked_fit_params, fit_params_of_rows, fresh_copy, refittable
from .._predictors.model import is_one_hot
from .._runtime.messages import listing, warn
from .._runtime.options import is_integer
from .._runtime.progress import progress_bar
from .._runtime.seeds import derive, resolve_seed, small_seed
from .._runtime.workers import map_workers
from .._scoring.outcome import Outcome, read_column, read_outcome, require_rows
from .._tables.base import Table
from .._tables.schema import Schema
from .._types import Array, Ints
from .base import Method, procedure_of
from .docstrings import documented
from .procedure import MIN_TRAIN_ROWS, HeldOut, Procedure, Result, Training

_MIN_FOLD_ROWS = 2


@documented
def cross_importance(
    method: Method[Result],
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    groups: Any = None,
    sample_weight: Any = None,
    fit_params: Any = None,
) -> Result:
    """Fit and score on each fold, so that every row is a test row.

    Rows of different folds are not independent, so each fold is tested alone and the p-values are
    joined by the Cauchy combination. Only the z test of `LOCO` takes all rows at once.

    Parameters
    ----------
    method : SobolCPI, CPI, PFI, LOCO or HierarchicalCPI
        Its estimator is cloned and refitted on each fold, even if it is already fitted. A
        hierarchy is clustered once, on all of `X`.
    X : array, sparse matrix or data frame of shape (n_rows, n_columns)
        All the rows.
    y : array-like of shape (n_rows,) or (n_rows, n_outputs)
        Matched to the rows by position.
    cv : int, scikit-learn splitter or iterable of (train, test) positions, default=5
        An integer gives shuffled folds, stratified for a classifier, that keep `groups` whole.
    {rows}
    fit_params : dict, optional
        Keyword arguments for every fit of the estimator, which does not get `sample_weight`
        otherwise. Entries with one value for each row of `X` follow the rows into the folds.

    Returns
    -------
    ImportanceResult or HierarchyResult
        A row that is tested more than once counts with its mean.

    Raises
    ------
    TypeError
        If `method` is none of these, or its estimator cannot be refitted.
    ValueError
        If a fold is too small or lacks a class, or the table, y or an option do not fit.

    References
    ----------
    .. [1] Y. Liu and J. Xie, "Cauchy combination test", Journal of the American Statistical
       Association, 2020.

    Examples
    --------
    >>> from sobol_cpi import SobolCPI, cross_importance, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(500, 8, n_active=2, random_state=0)
    >>> result = cross_importance(SobolCPI(LinearRegression(), random_state=0), X, y)
    >>> len(result.select(fwer=0.01))
    2
    """
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a SobolCPI, CPI, PFI, LOCO or HierarchicalCPI object; got "
            f"{type(method).__name__}. Wrap an estimator as SobolCPI(estimator)."
        )
    procedure, seed = procedure_of(method), resolve_seed(method.random_state)
    estimator = fresh_copy(refittable(method.estimator, "cross_importance"))
    table, arguments = procedure.open(X, "X"), checked_fit_params(fit_params)
    outcome = read_outcome(y, sample_weight, groups, table)
    # A splitter gets the labels themselves, whose order may matter to it.
    groups = None if groups is None else read_column(groups, table, "groups")
    labels = _class_labels(outcome.y) if is_classifier(estimator) else None
    splits = _splits(cv, table, outcome, groups, labels, seed)
    if labels is not None:
        _require_classes(labels, outcome, splits)
    schema, settings = procedure.schema(table, table), procedure.settings
    within_fold = replace(
        procedure.for_folds(table, schema), estimator=estimator, settings=settings.within_job()
    )
    folds, parts = _Folds(within_fold, table, outcome, arguments, schema, seed), []
    with progress_bar(settings.progress, len(splits), "Cross-fitting", unit="fold") as advance:
        for part in map_workers(_Folds.examine, folds, enumerate(splits), settings.workers):
            parts.append(part)
            advance(1)
    tested = np.unique(np.concatenate([test for _, test in splits]))
    return procedure.conclude(schema, parts, outcome, tested, seed)


@dataclass(frozen=True)
class _Folds:
    procedure: Procedure[Any]
    table: Table
    outcome: Outcome
    fit_params: Mapping[str, Any]
    schema: Schema
    seed: int

    def examine(self, job: tuple[int, tuple[Ints, Ints]]) -> Any:
        (number, (train, test)), table, outcome = job, self.table, self.outcome
        seed, rows = derive(self.seed, f"fold {number}"), test[outcome.weights[test] > 0]
        arguments = fit_params_of_rows(self.fit_params, table.n_rows, train)
        training = Training(
            table.take(train), outcome.y[train], self.schema, seed, False, arguments
        )
        fitted = self.procedure.fit(training, users_model=None)
        return self.procedure.examine(HeldOut(fitted, rows, table.take(rows), outcome.take(rows)))


def _class_labels(y: Array) -> Array | None:
    if is_one_hot(y):
        return y.argmax(axis=1)
    return y if y.ndim == 1 and not y.dtype.names else None


def _require_classes(labels: Array, outcome: Outcome, splits: list[tuple[Ints, Ints]]) -> None:
    for train, test in splits:
        tested = set(labels[test[outcome.weights[test] > 0]].tolist())
        if unseen := tested.difference(labels[train].tolist()):
            raise ValueError(
                f"A training fold of cv lacks class {listing(sorted(unseen, key=str))}, which its "
                "test fold holds. Drop or merge the rarest classes, or use a stratified cv."
            )


def _splits(
    cv: Any, table: Table, outcome: Outcome, groups: Array | None, labels: Array | None, seed: int
) -> list[tuple[Ints, Ints]]:
    if is_integer(cv) and cv >= 2:
        require_rows(table.n_rows, max(_MIN_FOLD_ROWS * cv, 2 * MIN_TRAIN_ROWS), f"X, for cv={cv},")
        kind = (
            ("" if labels is None else "Stratified") + ("" if groups is None else "Group") + "KFold"
        )
        cv = getattr(model_selection, kind)(
            cv, shuffle=True, random_state=small_seed(seed, "folds")
        )
    if hasattr(cv, "split") and not isinstance(cv, str):
        cv = cv.split(table.native, outcome.y if labels is None else labels, groups)
    elif not isinstance(cv, Iterable) or isinstance(cv, str):
        raise ValueError(
            "cv must be an integer of at least 2, a scikit-learn splitter, or an iterable of "
            f"(train, test) positions; got {cv!r}."
        )
    splits = [_checked(split, outcome) for split in cv]
    if not splits:
        raise ValueError("cv gave no split. A generator is empty once used: pass a list.")
    units = outcome.groups
    if units is not None and any(
        np.isin(units[test], units[train]).any() for train, test in splits
    ):
        warn(
            "cv puts one of the groups on both sides of a split, so the model has seen rows like "
            "its test rows. Use an integer cv, or a splitter such as GroupKFold."
        )
    return splits


def _checked(split: Any, outcome: Outcome) -> tuple[Ints, Ints]:
    everything = np.arange(len(outcome.y))
    try:
        train, test = (everything[np.asarray(side)] for side in split)
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"cv must give (train, test) pairs of row positions below {len(everything):,}."
        ) from error
    test = np.unique(test)
    require_rows(len(train), MIN_TRAIN_ROWS, "A training fold of cv")
    require_rows(int(np.count_nonzero(outcome.weights[test])), _MIN_FOLD_ROWS, "A test fold of cv")
    if np.isin(test, train).any():
        raise ValueError("cv puts a row on both sides of a split. Test rows must be held out.")
    return train, test
