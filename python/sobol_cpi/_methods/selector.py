"""`SobolSelector`."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import get_tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._estimators.questions import is_classifier
from .._runtime.messages import listing, warn
from .._runtime.options import check_choice, check_fraction
from .._tables.opening import is_frame, open_table
from .._types import Bools
from .base import procedure_of
from .conditional import SobolCPI
from .cross import cross_importance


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
    test : {"wilcoxon", "sign", "rank", "z"}, optional
        As in `ImportanceResult.select`. The other parameters are those of `SobolCPI`.

    Attributes
    ----------
    result_ : ImportanceResult
    support_ : array of bool

    Examples
    --------
    >>> from sobol_cpi import SobolSelector, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(500, 8, n_active=2, random_state=0)
    >>> SobolSelector(LinearRegression(), fdr=0.01, random_state=0).fit_transform(X, y).shape
    (500, 2)
    """

    def __init__(
        self,
        estimator: Any,
        *,
        fdr: float = 0.1,
        cv: Any = 5,
        test: str | None = None,
        n_cal: int = 10,
        sampler: Any = "auto",
        loss: Any = "auto",
        feature_types: Any = None,
        engine: str = "auto",
        n_threads: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        progress: bool | str = "auto",
    ) -> None:
        self.estimator = estimator
        self.fdr = fdr
        self.cv = cv
        self.test = test
        self.n_cal = n_cal
        self.sampler = sampler
        self.loss = loss
        self.feature_types = feature_types
        self.engine = engine
        self.n_threads = n_threads
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: Any, groups: Any = None, *, fit_params: Any = None) -> Self:
        """Run `cross_importance` on `X` and `y`, with its `groups` and `fit_params`."""
        options = self.get_params(deep=False)
        fdr = check_fraction("fdr", options.pop("fdr"))
        cv = options.pop("cv")
        test = options.pop("test")
        method = SobolCPI(**options)
        if test is not None:
            check_choice("test", test, procedure_of(method).scheme.tests, also="None")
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
        if is_classifier(self.estimator) and not callable(self.loss):
            check_classification_targets(y)
        self.result_ = cross_importance(method, X, y, cv=cv, groups=groups, fit_params=fit_params)
        if unscored := self.result_.diagnostics["unscored"]:
            warn(f"SobolSelector keeps column {listing(unscored)}, which it could not score.")
        kept = {*self.result_.select(fdr=fdr, test=test), *unscored}
        self.support_ = np.array([name in kept for name in open_table(X, "X").labels])
        return self

    def transform(self, X: Any) -> Any:
        """The columns of `X` that are kept."""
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
    """scikit-learn would turn the numbers in a list of mixed rows into text."""
    is_mixed = isinstance(X, list) and np.asarray(X).dtype.kind == "U"
    return np.array(X, dtype=object) if is_mixed else X
