"""`cross_importance`, which runs any method on the folds of one table."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from .._data.data import RowArguments
from .._data.levels import Category, level_numbers
from .._data.schema import CATEGORICAL
from .._docstrings import documented
from .._models.copies import State, fresh_copy, refittable, state_of
from .._results.hierarchy import HierarchyResult
from .._runtime.messages import listing, warn
from .._runtime.parallel import using_threads
from .._thresholds import SIGNIFICANT, TRAIT_SHARE
from .._warnings import missing_offset
from .base import Method, Result
from .folds import Folds


@documented
def cross_importance(
    method: Method[Result],
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    groups: Any = None,
    time: Any = None,
    offset: Any = None,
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
        With `time` it gives forward splits: each fold is tested by a fit on all earlier rows.
    {rows}
    fit_params : dict, optional
        Keyword arguments for every fit of the estimator, which does not get `sample_weight`
        otherwise. Entries with one value for each row of `X` follow the rows into the folds.
        An offset among them, such as ``init_score``, is also used in the scoring. Likewise, every
        fit is given `offset`.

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
    by_row = RowArguments(sample_weight, groups, time, offset)
    return score_folds(method, *read_folds(method, X, y, cv, by_row, fit_params))


def read_folds(
    method: Method[Any], X: Any, y: Any, cv: Any, by_row: RowArguments, fit_params: Any
) -> tuple[Any, Folds]:
    """Validate a method's options, and split the table. The options get an unfitted estimator."""
    options = method._options()
    estimator = fresh_copy(refittable(method.estimator, "cross_importance"))
    options = replace(options, estimator=estimator)
    with using_threads(options.settings.threads):
        folds = Folds.read(options, X, y, cv, by_row, fit_params)
    if folds.data.offset is None and state_of(method.estimator) is State.FITTED:
        for message in missing_offset(method.estimator):
            warn(message)
    return options, folds


def score_folds(method: Method[Result], options: Any, folds: Folds) -> Result:
    with using_threads(options.settings.threads):
        result = method._cross_importance(options, folds)
    _warn_of_identifiers(folds, result)
    return result


def _warn_of_identifiers(folds: Folds, result: Any) -> None:
    """Warn of significant features that may only tell the model which known group a row is from."""
    data, groups = folds.data, folds.data.groups
    if data.time is None or groups is None:
        return
    is_known = np.concatenate(
        [np.isin(groups[test], groups[train]) for train, test in folds.splits]
    )
    if is_known.mean() < 0.5:
        return
    if isinstance(result, HierarchyResult):
        found = {name for members in result.select() for name in members}
    else:
        found = set(compress(result.feature_names, result.pvalue <= SIGNIFICANT))

    by_group = Category(groups)

    def tells_the_group(column: int) -> bool:
        codes = level_numbers(data.table.columns[column])
        # The groups' own column is meant to do so.
        is_own = folds.schema.kinds[column] == CATEGORICAL and codes.max() == groups.max()
        return not is_own and by_group.explained_share(codes) > TRAIT_SHARE

    suspects = [
        name
        for name, columns in folds.schema.features
        if name in found and any(map(tells_the_group, columns))
    ]
    if suspects:
        warn(
            f"{listing(suspects)} varies mostly between the groups, and the model was trained on "
            "earlier rows of the same groups. Any such column helps it to recognise a group, even "
            "one of random numbers. To learn whether it matters for new groups, leave out time."
        )
