"""`SobolSelector`, the scikit-learn step that keeps the columns which are found to matter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._data.data import RowArguments
from .._data.schema import Feature, columns_of
from .._docstrings import documented
from .._inference.folds import pool
from .._inference.tests import adjusted
from .._results.result import ImportanceResult
from .._runtime.messages import check_fraction, listing, warn
from .._runtime.parallel import using_threads
from .._types import Bools
from .conditional import ResamplingOptions, SobolCPI, fit_and_score
from .cross import read_folds, score_folds
from .folds import Folds
from .selector_base import Selector

_NAMED_SETS = 5


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class SobolSelector(Selector):
    """A pipeline step that keeps the columns which `cross_importance` finds to matter.

    Columns that duplicate one another are each useless given the rest, so all are dropped. A
    warning names those that matter together. Columns that cannot be scored, such as free text, are
    kept. To make a model smaller, use `SobolPruner` instead.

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

    def _choose(self, X: Any, y: Any, by_row: RowArguments, fit_params: Mapping[str, Any]) -> Bools:
        options = self.get_params(deep=False)
        fdr, cv = check_fraction("fdr", options.pop("fdr")), options.pop("cv")
        method = SobolCPI(**options)
        checked, folds = read_folds(method, X, y, cv, by_row, fit_params)
        self.result_ = score_folds(method, checked, folds)
        if unscored := self.result_.diagnostics["unscored"]:
            warn(f"SobolSelector keeps column {listing(unscored)}, which it could not score.")
        kept = {*self.result_.select(fdr=fdr), *unscored}
        dropped = [feature for feature in folds.schema.features if feature.name not in kept]
        _warn_of_lost_twins(_tied_groups(dropped, self.result_), fdr, checked, folds)
        return np.array([name in kept for name in folds.schema.labels])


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
            f"matter: {'; '.join(lost[:_NAMED_SETS])}{'; ...' * (len(lost) > _NAMED_SETS)}. To "
            "drop columns and keep the model's performance, use SobolPruner."
        )
