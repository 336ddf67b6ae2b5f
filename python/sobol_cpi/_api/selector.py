"""`SobolSelector`, the scikit-learn step that keeps the columns which are found to matter."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import get_tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.containers import is_frame, open_table
from .._docstrings import documented
from .._losses.user import UserLoss
from .._models.estimators import is_classifier
from .._runtime.messages import check_fraction, listing, warn
from .._types import Bools
from .conditional import SobolCPI
from .cross import cross_importance


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class SobolSelector(MetaEstimatorMixin, SelectorMixin, BaseEstimator):
    """A pipeline step that keeps the columns which `cross_importance` finds to matter.

    Columns that duplicate one another are each useless given the rest, so all are dropped.
    Columns that cannot be scored, such as free text, are kept.

    Parameters
    ----------
    estimator : scikit-learn estimator
        Cloned and fitted on each fold.
    fdr : float, default=0.1
        The false discovery rate of the selection.
    cv : int, splitter or iterable, default=5
        As in `cross_importance`.
    {test}
    {n_cal}
    {sampler}
    {loss}
    {losses}
    {running}

    Attributes
    ----------
    result_ : ImportanceResult
        Of `SobolCPI` [1]_ on the folds.
    support_ : ndarray of bool of shape (n_columns,)
        Whether each column is kept.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from sobol_cpi import SobolSelector, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(500, 8, n_active=2, random_state=0)
    >>> SobolSelector(LinearRegression(), fdr=0.01, random_state=0).fit_transform(X, y).shape
    (500, 2)
    """

    estimator: Any = field(kw_only=False)
    fdr: float = 0.1
    cv: Any = 5
    test: str | None = None
    n_cal: int = 10
    sampler: Any = "auto"
    loss: Any = "auto"
    feature_types: Any = None
    engine: str = "auto"
    n_threads: int | None = None
    n_jobs: int | None = None
    random_state: Any = None
    progress: bool | str = "auto"

    def fit(
        self, X: Any, y: Any, groups: Any = None, *, time: Any = None, fit_params: Any = None
    ) -> Self:
        """Find the columns to keep.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_rows, n_columns)
            All the rows.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            Matched to the rows by position.
        groups : array-like of shape (n_rows,), optional
            Rows with one label are not independent, and stay in one fold.
        time : array-like of shape (n_rows,), optional
            A date or a number for each row, if the rows form a series. See `cross_importance`.
        fit_params : dict, optional
            Keyword arguments for every fit of the estimator.

        Returns
        -------
        self
            Ready for `transform`.

        Raises
        ------
        ValueError
            If the table, y or an option does not fit.
        """
        options = self.get_params(deep=False)
        fdr = check_fraction("fdr", options.pop("fdr"))
        cv = options.pop("cv")
        method = SobolCPI(**options)
        takes_any_target = all(metric.kind is UserLoss for metric in method._options().metrics)
        if is_frame(X):
            validate_data(self, X, y, skip_check_array=True)
        else:
            checks = {
                "ensure_all_finite": "allow-nan" if get_tags(self).input_tags.allow_nan else True,
                "ensure_min_samples": 2,
                "multi_output": True,
            }
            X, y = validate_data(
                self, _with_own_cells(X), y, accept_sparse="csr", dtype=None, **checks
            )
        if is_classifier(self.estimator) and not takes_any_target:
            check_classification_targets(y)
        self.result_ = cross_importance(
            method, X, y, cv=cv, groups=groups, time=time, fit_params=fit_params
        )
        if unscored := self.result_.diagnostics["unscored"]:
            warn(f"SobolSelector keeps column {listing(unscored)}, which it could not score.")
        kept = {*self.result_.select(fdr=fdr), *unscored}
        self.support_ = np.array([name in kept for name in open_table(X, "X").labels])
        return self

    def transform(self, X: Any) -> Any:
        """Keep the selected columns.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_rows, n_columns)
            With the columns that `fit` was given.

        Returns
        -------
        array or sparse matrix of shape (n_rows, n_kept)
            Or a frame, after ``set_output``.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        try:
            return super().transform(_with_own_cells(X))
        except np.exceptions.DTypePromotionError:
            # A pandas frame of dates and numbers, which scikit-learn cannot make one array of.
            return X.iloc[:, self.support_].to_numpy()

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self, "support_")
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        # A pipeline, or an estimator without tags, does not say what it takes: its own fit will.
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        with suppress(AttributeError):
            inner = get_tags(self.estimator).input_tags
            tags.input_tags.sparse = inner.sparse
            tags.input_tags.allow_nan = inner.allow_nan or hasattr(self.estimator, "steps")
        return tags


def _with_own_cells(X: Any) -> Any:
    """Keep the numbers in a list of mixed rows, which scikit-learn would turn into text."""
    is_mixed = isinstance(X, list) and np.asarray(X).dtype.kind == "U"
    return np.array(X, dtype=object) if is_mixed else X
