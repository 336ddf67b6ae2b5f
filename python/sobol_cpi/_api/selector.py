"""`SobolSelector`, the scikit-learn step that keeps the columns which are found to matter."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from narwhals.dependencies import is_polars_dataframe
from scipy import sparse
from scipy.sparse import csgraph
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import get_tags
from sklearn.utils._set_output import _get_output_config
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.containers import is_frame, open_table
from .._data.data import RowArguments
from .._data.schema import Feature, columns_of
from .._docstrings import documented
from .._inference.folds import pool
from .._inference.tests import adjusted
from .._losses.user import UserLoss
from .._models.copies import checked_fit_params
from .._models.estimators import final_model, fit_keyword, is_classifier, takes_argument
from .._results.result import ImportanceResult
from .._runtime.messages import check_fraction, listing, warn
from .._runtime.parallel import using_threads
from .._types import Bools
from .conditional import ResamplingOptions, SobolCPI, fit_and_score
from .cross import read_folds, score_folds
from .folds import Folds

_NAMED_SETS = 5


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class SobolSelector(MetaEstimatorMixin, SelectorMixin, BaseEstimator):
    """A pipeline step that keeps the columns which `cross_importance` finds to matter.

    Columns that duplicate one another are each useless given the rest, so all are dropped. A
    warning names those that matter together. Columns that cannot be scored, such as free text, are
    kept.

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
        fit_params = self._routed(params) | dict(checked_fit_params(fit_params))
        by_row = RowArguments(params.get("sample_weight"), groups, time, offset)
        checked, folds = read_folds(method, X, y, cv, by_row, fit_params)
        self.result_ = score_folds(method, checked, folds)
        if unscored := self.result_.diagnostics["unscored"]:
            warn(f"SobolSelector keeps column {listing(unscored)}, which it could not score.")
        kept = {*self.result_.select(fdr=fdr), *unscored}
        self.support_ = np.array([name in kept for name in open_table(X, "X").labels])
        dropped = [feature for feature in folds.schema.features if feature.name not in kept]
        _warn_of_lost_twins(_tied_groups(dropped, self.result_), fdr, checked, folds)
        return self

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


def _tied_groups(dropped: Sequence[Feature], result: ImportanceResult) -> list[Feature]:
    """Join into groups those of the `dropped` features that stand in for one another."""
    places = {feature.name: place for place, feature in enumerate(dropped)}
    stand_ins = dict(zip(result.feature_names, result._summary().stand_ins, strict=True))
    links = [
        (place, places[other])
        for name, place in places.items()
        for other in stand_ins[name]
        if other in places
    ]
    if not links:
        return []
    graph = sparse.coo_array((np.ones(len(links)), np.transpose(links)), (len(dropped),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    sets = [
        [dropped[place] for place in np.flatnonzero(labels == label).tolist()]
        for label in np.flatnonzero(np.bincount(labels) > 1)
    ]
    return [Feature(listing(one.name for one in own), tuple(columns_of(own))) for own in sets]


def _warn_of_lost_twins(
    twins: Sequence[Feature], fdr: float, options: ResamplingOptions, folds: Folds
) -> None:
    """Score each group of dropped `twins`, and name those that matter."""
    groups = [one for one in twins if folds.data.table.columns.may_be_dense(len(one.columns))]
    if not groups:
        return
    folds = replace(folds, schema=replace(folds.schema, features=groups))
    options = replace(options, metrics=options.metrics[:1])
    with using_threads(options.settings.threads):
        scored = [own[0] for own in folds.map(fit_and_score, options)]
    pooled = pool(scored, folds.tested, folds.seed)
    is_lost = (adjusted(pooled.pvalues("rank"), "bh") <= fdr) & (pooled.normalized > 0)
    lost = [
        f"{groups[index].name} (normalized importance {pooled.normalized[index]:.2g})"
        for index in np.argsort(-pooled.normalized)
        if is_lost[index]
    ]
    if lost:
        warn(
            "SobolSelector drops columns that stand in for one another, though together they "
            f"matter: {'; '.join(lost[:_NAMED_SETS])}{'; ...' * (len(lost) > _NAMED_SETS)}. Of two "
            "copies, remove one from X and fit again. Of a larger set, keep some by other means."
        )


def _with_own_cells(X: Any) -> Any:
    """Keep the numbers in a list of mixed rows, which scikit-learn would turn into text."""
    is_mixed = isinstance(X, list) and np.asarray(X).dtype.kind == "U"
    return np.array(X, dtype=object) if is_mixed else X
