"""`SobolPruner`, the scikit-learn step that drops every column which the model can do without."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_polars_dataframe
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.data import Data, RowArguments
from .._data.schema import UNSCORED, ColumnFinder, Feature, Schema, columns_of
from .._data.table import Table
from .._docstrings import documented
from .._inference.folds import FoldResult, pool
from .._models.copies import refittable
from .._pruning.elimination import Elimination
from .._pruning.path import Path
from .._results import path_plot
from .._results.combine import poor_model
from .._runtime.messages import check_size, listing, warn
from .._runtime.parallel import using_threads
from .._types import Bools
from .conditional import ResamplingOptions, SobolCPI
from .cross import read_folds
from .inputs import Training
from .selector_base import Selector


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class SobolPruner(Selector):
    """A pipeline step that keeps the fewest columns with which the model does about as well.

    It refits the estimator round after round, each time without the features that add least to
    the rest. The same is done within each fold of `cv`, to learn what each size of the set costs
    on unseen rows. The smallest size is taken whose cost, plus half its standard error, is within
    `tolerance`. At least one feature always stays.

    Parameters
    ----------
    estimator : scikit-learn estimator
        Cloned and fitted twice for each round and fold. If it may refer to columns by name or
        position, they are held constant in place of being dropped.
    tolerance : float, default=0.01
        How much the loss may rise, as a share of the loss of the best constant prediction. Under
        squared error, 0.01 is one point of R².
    keep : list, optional
        Features that must stay: columns by name or position, or sets that `features` names. Columns
        that cannot be scored, such as free text, stay too.
    features : dict or list, optional
        A dict names sets of columns that stay or go together, and every other column is a feature
        by itself. A list names the only columns that may go.
    cv : int, splitter or iterable, default=5
        As in `cross_importance`.
    n_cal : int, default=5
        Shuffles of each feature in each round, which rank the features.
    {loss}
    {running}

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_columns,)
        Whether each column is kept.
    path_ : dict of lists
        An entry for each round, from the full set down: ``n_features``, the names of those
        ``features`` (columns or named sets), and the cross-validated ``loss`` of pruning to that
        many. ``loss_increase`` is its rise over the full model's, in the units of `tolerance`, with
        its ``std_error``.

    See Also
    --------
    SobolSelector : Keeps the columns that are shown to matter, with control of false discoveries.

    Examples
    --------
    >>> from sobol_cpi import SobolPruner, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(500, 8, n_active=2, random_state=0)
    >>> SobolPruner(LinearRegression(), random_state=0).fit_transform(X, y).shape
    (500, 2)
    """

    estimator: Any = field(kw_only=False)
    tolerance: float = 0.01
    keep: Any = None
    features: Any = None
    cv: Any = 5
    n_cal: int = 5
    loss: Any = "auto"
    feature_types: Any = None
    engine: str = "auto"
    n_threads: int | None = None
    n_jobs: int | None = None
    random_state: Any = None
    progress: bool | str = "auto"

    def _choose(self, X: Any, y: Any, by_row: RowArguments, fit_params: Mapping[str, Any]) -> Bools:
        shared = self.get_params(deep=False)
        tolerance, keep, cv = (shared.pop(name) for name in ("tolerance", "keep", "cv"))
        tolerance = check_size("tolerance", tolerance)
        if tolerance >= 1:
            warn(
                f"tolerance={tolerance:g} lets the model become as bad as a constant. It is a "
                "share of the constant's loss, not an amount: for 1%, pass 0.01."
            )
        refittable(self.estimator, "SobolPruner")
        # The options are those of SobolCPI, which knows how to validate them.
        options, folds = read_folds(SobolCPI(**shared), X, y, cv, by_row, fit_params)
        if len(options.metrics) > 1:
            raise ValueError("SobolPruner takes one loss, since that decides which columns go.")
        features, must_stay = _read_features(folds.schema, folds.data.table, self.features, keep)
        folds = replace(folds, schema=replace(folds.schema, features=features))

        with using_threads(options.settings.threads):
            runs = folds.map(partial(_eliminate, must_stay), options, then_on_all_rows=True)
            pooled = pool([fold for _, fold, _ in runs if fold], folds.tested, folds.seed)
        noted = [*pooled.warnings, *(message for *_, own in runs for message in own)]
        for message in dict.fromkeys([*noted, *poor_model([pooled])]):
            warn(message)

        sets, names = runs[-1][0], [feature.name for feature in features]
        self._path = path = Path.of([[*compress(names, one)] for one in sets], pooled, tolerance)
        self.path_ = {
            "n_features": path.sizes,
            "features": [list(own) for own in path.features],
            "loss": path.loss.tolist(),
            "loss_increase": path.increase.tolist(),
            "std_error": path.std_error.tolist(),
        }
        kept = columns_of(compress(features, sets[path.chosen]))
        return np.isin(np.arange(len(folds.schema.labels)), kept)

    def transform(self, X: Any) -> Any:
        """Keep the chosen columns.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_rows, n_columns)
            With the columns that `fit` was given.

        Returns
        -------
        array, sparse matrix or data frame of shape (n_rows, n_kept)
            A frame with text, categories or dates stays a frame, since an array would lose their
            types. Any other becomes an array, unless ``set_output`` says otherwise.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        if not _has_other_than_numbers(X):
            return super().transform(X)
        check_is_fitted(self, "support_")
        validate_data(self, X, skip_check_array=True, reset=False)
        kept = np.flatnonzero(self.support_).tolist()
        return X.iloc[:, kept] if is_pandas_dataframe(X) else X[:, kept]

    def plot(self, ax: Any = None) -> Any:
        """Draw the rise of the loss against the number of features, and mark the chosen set.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure is made.

        Returns
        -------
        matplotlib Figure
            It holds the axes.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ImportError
            If matplotlib is not installed.
        """
        check_is_fitted(self, "path_")
        return path_plot.draw(self._path, ax)


def _has_other_than_numbers(X: Any) -> bool:
    if is_pandas_dataframe(X):
        return any(dtype.kind not in "fiub" for dtype in X.dtypes)
    return is_polars_dataframe(X) and not all(dtype.is_numeric() for dtype in X.dtypes)


def _eliminate(
    must_stay: Bools, options: ResamplingOptions, training: Training, test: Data | None
) -> tuple[list[Bools], FoldResult | None, list[str]]:
    """Eliminate on the training rows, and judge the sets on any test rows."""
    elimination = Elimination(
        options.estimator,
        options.metrics[0],
        training.schema,
        must_stay,
        options.n_draws,
        options.settings,
        training.data,
        training.fit_params,
        training.seed,
    )
    sets, warnings = elimination.run()
    return sets, None if test is None else elimination.judge(sets, test), warnings


def _read_features(
    schema: Schema, table: Table, option: Any, keep: Any
) -> tuple[list[Feature], Bools]:
    """Put every column in one feature, and mark the features that must stay."""
    named = columns_of(schema.features)
    if shared := [
        label for label, n in zip(schema.labels, np.bincount(named), strict=False) if n > 1
    ]:
        raise ValueError(
            f"Column {listing(shared)} is in several sets of features. Put it in one, or join them."
        )
    others = np.delete(np.arange(table.n_columns), named).tolist()
    features = [*schema.features, *(Feature(schema.labels[j], (j,)) for j in others)]
    features.sort(key=lambda feature: feature.columns)
    if taken := {schema.labels[j] for j in others} & {one.name for one in schema.features}:
        raise ValueError(
            f"features has a set named {listing(sorted(taken))}, which is also the name of a "
            "column outside it. Rename the set."
        )

    staying = _kept_columns(keep, table, schema.features if isinstance(option, Mapping) else [])
    if not isinstance(option, Mapping | None):
        staying.update(others)
    unscored = [j for j, kind in enumerate(schema.kinds) if kind == UNSCORED and j not in staying]
    if unscored:
        warn(
            f"SobolPruner keeps column {listing(schema.labels[j] for j in unscored)}, which it "
            "cannot score: it holds free text, identifiers or nested cells."
        )
    staying.update(unscored)
    return features, np.array([not staying.isdisjoint(one.columns) for one in features])


def _kept_columns(keep: Any, table: Table, sets: Iterable[Feature]) -> set[int]:
    """Validate `keep`. The name of a set stands for its columns."""
    if keep is None:
        return set()
    find, by_name, columns = ColumnFinder(table, table), dict(sets), set[int]()
    is_single = keep in find or isinstance(keep, str) or not isinstance(keep, Iterable)
    for name in [keep] if is_single else keep:
        is_set = isinstance(name, str) and name in by_name
        columns.update(by_name[name] if is_set else [find(name, "keep")])
    return columns
