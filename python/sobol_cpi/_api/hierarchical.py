"""`hierarchical_importance` and `HierarchicalCPI`, which find the groups that matter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._data.data import Data, RowArguments
from .._data.schema import Schema, columns_of
from .._data.table import Table
from .._docstrings import documented
from .._hierarchy.clustering import cluster
from .._hierarchy.descent import Fold, search_tree
from .._hierarchy.tree import Tree, checked_linkage
from .._inference.checks import Checks, is_group_or_tied
from .._inference.covariance import LabelledRows
from .._inference.tests import TESTS
from .._losses.accumulators import LossOfMean
from .._results.combine import warnings_of_the_run
from .._results.findings import Findings
from .._results.hierarchy import HierarchyResult
from .._runtime.messages import MAX_DRAWS, check_count, check_fraction, warn
from .._runtime.parallel import using_threads
from .._sampling.sampler import check_sampler
from .._test_set import FittedModel, open_test_sets
from .._types import Floats
from .base import Method, offered_tests
from .conditional import Fitted, ResamplingOptions, with_sampler
from .folds import Folds
from .inputs import Training, fit_model, open_for_model, read_one_call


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
    time: Any = None,
    offset: Any = None,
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
    checked = HierarchicalCPI(estimator, **options)._options()
    with using_threads(checked.settings.threads):
        table = open_for_model(checked, X, "X")
        model, train, test = read_one_call(
            checked, table, y, X_train, RowArguments(sample_weight, groups, time, offset), y_train
        )
        known = train or test.take(np.flatnonzero(test.weights))
        schema, linkage = _leaves_and_linkage(checked, model.schema, known.table, table)
        model = model._replace(schema=schema)
        fitted = (
            _with_sampler(checked, model, train)
            if train
            else with_sampler(checked, model, None, test)
        )
        return search_hierarchy(checked, linkage, [(fitted, test)], test, model.seed)


@dataclass(frozen=True)
class HierarchyOptions(ResamplingOptions):
    fwer: float
    linkage: Floats | None


class _FittedHierarchy(NamedTuple):
    model: FittedModel
    fitted: Fitted
    linkage: Floats


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class HierarchicalCPI(Method[HierarchyResult]):
    """The smallest groups of features that matter, given all the others.

    Correlated features each add little to the rest, however much they matter together. So the
    features are clustered, and the clusters are scored by Sobol-CPI from the root down, for as
    long as they are significant [1]_. Pass `y_train` to `fit` if you have it: it makes the
    projected covariance test [2]_, which every group must also pass, more robust.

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

    fwer: float = 0.05
    linkage: Any = None
    n_cal: int = 10
    sampler: Any = "auto"
    test: str | None = None

    def _options(self) -> HierarchyOptions:
        n_draws, sampler = check_count("n_cal", self.n_cal, MAX_DRAWS), check_sampler(self.sampler)
        tests = offered_tests(self.test, [*TESTS, "z"], default="rank")
        shared = self._shared_options(f"Hierarchical Sobol-CPI({n_draws})", tests)
        if len(shared["metrics"]) > 1:
            raise ValueError(
                "A hierarchy takes one loss, since that decides which groups are scored. Run it "
                "once for each."
            )
        return HierarchyOptions(
            **shared,
            n_draws=n_draws,
            accumulator=LossOfMean,
            sampler=sampler,
            linkage=None if self.linkage is None else checked_linkage(self.linkage),
            fwer=check_fraction("fwer", self.fwer),
        )

    def _fit(
        self, options: HierarchyOptions, training: Training, passed: Table
    ) -> _FittedHierarchy:
        schema, linkage = _leaves_and_linkage(options, training.schema, training.data.table, passed)
        model = fit_model(options, training._replace(schema=schema))
        fitted = _with_sampler(options, model, training.data)
        # Which groups need a fit is known only as the test goes down the tree.
        return _FittedHierarchy(model, fitted._replace(sampler=fitted.sampler.detach()), linkage)

    def _importance(
        self, options: HierarchyOptions, fitted: _FittedHierarchy, test: Data
    ) -> HierarchyResult:
        return search_hierarchy(
            options, fitted.linkage, [(fitted.fitted, test)], test, fitted.model.seed
        )

    def _cross_importance(self, options: HierarchyOptions, folds: Folds) -> HierarchyResult:
        # All folds go down one tree together, so only their fits can run apart.
        schema, linkage = _leaves_and_linkage(
            options, folds.schema, folds.data.table, folds.data.table
        )
        fits = replace(folds, schema=schema).map(_fit_fold, options)
        return search_hierarchy(options, linkage, fits, folds.tested, folds.seed)


def search_hierarchy(
    options: HierarchyOptions,
    linkage: Floats,
    fits: Sequence[tuple[Fitted, Data]],
    data: Data,
    seed: int,
) -> HierarchyResult:
    """Test the tree on each fit's test rows, which together are the rows of `data`."""
    schema, tree, folds = fits[0][0].model.schema, Tree.of(linkage), []
    for fitted, test in fits:
        (test_set,) = open_test_sets(fitted.model, test, options.metrics, options.settings)
        checks = Checks(test_set, fitted.model, fitted.labelled, is_group_or_tied, repairs=True)
        sampler = fitted.sampler.suited_to(test_set.data).share_encoding(options.settings)
        folds.append(Fold(test_set, sampler, checks))
    method, fwer = options.method, options.fwer
    levels, pvalues = search_tree(
        tree, schema, folds, data, seed, options.resampling, method.tests[0], fwer
    )
    for message in warnings_of_the_run(schema, [[pooled for _, pooled in levels]]):
        warn(message)
    return HierarchyResult(Findings.of(method.title, schema, tree, levels, pvalues, fwer))


def _leaves_and_linkage(
    options: HierarchyOptions, schema: Schema, table: Table, passed: Table
) -> tuple[Schema, Floats]:
    """Order the features as the leaves of the tree, and cluster them unless the user has."""
    if options.features is None and passed.names and table.names:
        # A user's linkage follows the columns as they were passed.
        places = {label: place for place, label in enumerate(passed.labels)}
        schema = replace(
            schema, features=sorted(schema.features, key=lambda one: places.get(one.name, -1))
        )
    table.columns.check_drawn([sorted(set(columns_of(schema.features)))])
    if options.linkage is not None:
        return schema, checked_linkage(options.linkage, len(schema.features))
    return schema, cluster(table.columns, schema, options.settings)


def _with_sampler(options: HierarchyOptions, model: FittedModel, train: Data) -> Fitted:
    return with_sampler(options, model, train)._replace(labelled=LabelledRows.of(train))


def _fit_fold(options: HierarchyOptions, training: Training, test: Data) -> tuple[Fitted, Data]:
    return _with_sampler(options, fit_model(options, training), training.data), test
