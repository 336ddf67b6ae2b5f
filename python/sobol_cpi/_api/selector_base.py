"""The scikit-learn face that `SobolSelector` and `SobolPruner` share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
from narwhals.dependencies import is_polars_dataframe
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import get_tags
from sklearn.utils._set_output import _get_output_config
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.containers import is_frame
from .._data.data import RowArguments
from .._losses.metrics import read_metrics
from .._losses.user import UserLoss
from .._models.copies import checked_fit_params
from .._models.estimators import (
    check_estimator,
    final_model,
    fit_keyword,
    is_classifier,
    takes_argument,
)
from .._runtime.messages import warn
from .._types import Bools


class Selector(MetaEstimatorMixin, SelectorMixin, BaseEstimator, ABC):
    """`fit` and `transform`. A subclass says which columns to keep."""

    estimator: Any
    loss: Any

    # The scoring always follows weights that are routed here.
    __metadata_request__fit: ClassVar = {"sample_weight": True}

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        *,
        time: Any = None,
        offset: Any = None,
        fit_params: Any = None,
        **params: Any,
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
        offset : array-like of shape (n_rows,), optional
            What the model adds to each row's score on its link scale, in the fits and the scoring.
        fit_params : dict, optional
            Keyword arguments for every fit of the estimator.
        **params
            More of those. Among them, ``sample_weight`` also weights the rows in the scoring. Under
            metadata routing, the estimator gets the ones that it requests.

        Returns
        -------
        self
            Ready for `transform`.

        Raises
        ------
        ValueError
            If the table, y or an option does not fit.
        """
        check_estimator(self.estimator)
        takes_any_target = all(metric.kind is UserLoss for metric in read_metrics(self.loss))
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
        fit_params = self._routed(params) | dict(checked_fit_params(fit_params))
        by_row = RowArguments(params.get("sample_weight"), groups, time, offset)
        self.support_ = self._choose(X, y, by_row, fit_params)
        return self

    @abstractmethod
    def _choose(self, X: Any, y: Any, by_row: RowArguments, fit_params: Mapping[str, Any]) -> Bools:
        """Validate the options, mark the columns to keep, and set any other fitted attributes."""

    def _routed(self, params: dict[str, Any]) -> dict[str, Any]:
        """Choose the arguments of `fit` that go on to the estimator.

        Weights come among them, as in scikit-learn's selectors. A `fit` that names them is taken to
        treat a weight of 2 as two rows, which no test may.
        """
        if get_config()["enable_metadata_routing"]:
            return dict(process_routing(self, "fit", **params)["estimator"]["fit"])
        params = dict(params)
        if (weights := params.pop("sample_weight", None)) is None:
            return params
        if not takes_argument(final_model(self.estimator), "sample_weight"):
            warn("The estimator's fit takes no sample_weight, so only the scoring is weighted.")
            return params
        return params | {fit_keyword(self.estimator, "sample_weight"): weights}

    def get_metadata_routing(self) -> MetadataRouter:
        """Describe which metadata the selector uses, and which it passes on to its estimator.

        Returns
        -------
        MetadataRouter
            For scikit-learn's metadata routing.
        """
        to_fit = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self.estimator, method_mapping=to_fit)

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
        if _get_output_config("transform", self)["dense"] == "polars" and is_polars_dataframe(X):
            # scikit-learn would go through an array, which has one dtype for all columns.
            check_is_fitted(self, "support_")
            validate_data(self, X, skip_check_array=True, reset=False)
            if self.support_.any():
                return X[:, np.flatnonzero(self.support_).tolist()]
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
