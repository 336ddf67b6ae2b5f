"""`HierarchicalCPI` and `hierarchical_importance`."""

from functools import partial
from typing import Any

from .._grouping.tree import checked_linkage
from .._results.hierarchy import HierarchyResult
from .._runtime.options import MAX_DRAWS, check_count, check_fraction
from .._samplers.api import PendingSampler
from .._samplers.choice import check_sampler, deferred
from .._settings import Settings
from .base import Method, with_default
from .confirmation import Confirmation
from .docstrings import documented
from .one_call import in_one_call
from .procedure import Training
from .resampling import Resampling
from .top_down import TopDownProcedure


@documented
class HierarchicalCPI(Method[HierarchyResult]):
    """The smallest groups of features that matter, given all the others.

    Correlated features each add little to the rest, however much they matter together. So the
    features are clustered, and the clusters are scored by Sobol-CPI from the root down, for as
    long as they are significant [1]_. Pass `y_train` to `fit` if you have it: it makes the second
    test of a group [2]_ more robust.

    Parameters
    ----------
    {estimator}
    fwer : float, default=0.05
        The chance of reporting any group in which no feature matters.
    linkage : array of shape (n_features - 1, 4), optional
        A SciPy linkage matrix over the features, in the order of `features` or else of the columns
        as you pass them. It must not depend on the test rows' y. Merges at one height count as
        one. By default the features are clustered on the training rows.
    {n_cal}
    {sampler}
    {loss}
    test : {"rank", "wilcoxon", "sign", "z"}, optional
        The test that every group must pass. By default "rank", which uses all draws.
    features : list or dict, optional
        The leaves of the tree: columns, or named groups of them. By default, each column.
    {running}

    See Also
    --------
    hierarchical_importance : The same in one call, for a fitted model.

    References
    ----------
    {hierarchies}

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sobol_cpi import HierarchicalCPI
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 4))
    >>> X[:, 1] = X[:, 0] + rng.normal(0, 0.01, 1000)
    >>> y = X[:, 0] + rng.normal(size=1000)
    >>> method = HierarchicalCPI(Ridge(), random_state=0).fit(X[:500], y[:500])
    >>> method.importance(X[500:], y[500:]).select()
    [('x0', 'x1')]
    """

    def __init__(
        self,
        estimator: Any,
        *,
        fwer: float = 0.05,
        linkage: Any = None,
        n_cal: int = 10,
        sampler: Any = "auto",
        loss: Any = "auto",
        test: str | None = None,
        features: Any = None,
        feature_types: Any = None,
        engine: str = "auto",
        n_threads: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        progress: bool | str = "auto",
    ) -> None:
        super().__init__(
            estimator,
            loss,
            features,
            feature_types,
            engine,
            n_threads,
            n_jobs,
            random_state,
            progress,
        )
        self.fwer = fwer
        self.linkage = linkage
        self.n_cal = n_cal
        self.sampler = sampler
        self.test = test

    def _scheme(self) -> Resampling:
        draws = check_count("n_cal", self.n_cal, MAX_DRAWS)
        check_sampler(self.sampler)
        return Resampling(
            f"Hierarchical Sobol-CPI({draws})",
            with_default(self.test, ("rank", "wilcoxon", "sign", "z")),
            draws,
            averages_predictions=True,
            make_sampler=partial(_defer_sampler, self.sampler),
            confirmation=Confirmation.HIERARCHY,
        )

    def _procedure(self, options: dict[str, Any]) -> TopDownProcedure:
        if len(options["losses"]) > 1:
            raise ValueError(
                "A hierarchy takes one loss, since that decides which groups are scored. Run it "
                "once for each."
            )
        linkage = None if self.linkage is None else checked_linkage(self.linkage)
        return TopDownProcedure(**options, fwer=check_fraction("fwer", self.fwer), linkage=linkage)


def _defer_sampler(
    sampler: Any, estimator: Any, training: Training, settings: Settings
) -> PendingSampler:
    """Which groups need a sampler is known only as the test goes down the tree."""
    return deferred(
        sampler, training.table, training.schema, training.seed, is_kept=training.is_kept
    )


@documented
def hierarchical_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    X_train: Any = None,
    y_train: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    **options: Any,
) -> HierarchyResult:
    """Which groups of features matter to a fitted model: `HierarchicalCPI` in one call.

    Parameters
    ----------
    {fitted}
    X_train : table of shape (n_training_rows, n_columns), optional
        Rows to cluster the features and fit the sampler on. Without them, `X` serves.
    y_train : array-like of shape (n_training_rows,) or (n_training_rows, n_outputs), optional
        Makes the test of a group more robust. The model is not refitted.
    {rows}
    **options
        Any option of `HierarchicalCPI`, such as `fwer`.

    Returns
    -------
    HierarchyResult
        The groups that were tested, and the smallest of them that matter.

    Raises
    ------
    ValueError
        If the estimator is not fitted, or the tables, the targets or an option do not fit.

    References
    ----------
    {hierarchies}

    Examples
    --------
    >>> import numpy as np
    >>> from sobol_cpi import hierarchical_importance
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 5))
    >>> X[:, 2] = X[:, 0] + X[:, 1]
    >>> y = X[:, 2] + rng.normal(size=500)
    >>> hierarchical_importance(lambda X: X[:, 2], X, y, random_state=0).select()
    [('x0', 'x1', 'x2')]
    """
    method = HierarchicalCPI(estimator, **options)
    return in_one_call(method, method.sampler, X, y, X_train, y_train, sample_weight, groups)
