"""The methods that redraw features: `conditional_importance`, `SobolCPI`, `CPI` and `PFI`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._data.data import Data, RowArguments
from .._data.schema import Schema, column_lists, features_reading
from .._data.table import Table
from .._docstrings import documented
from .._inference.checks import Checks, is_group
from .._inference.covariance import LabelledRows
from .._inference.draws import Keeping
from .._inference.folds import FoldResult
from .._inference.tests import TESTS
from .._losses.accumulators import Accumulator, LossOfMean, MeanOfLosses
from .._models.shortcuts.shortcut import expected_columns_read
from .._repair import resample_and_repair
from .._resample import Resampling
from .._results.combine import combine
from .._results.result import ImportanceResult
from .._runtime.messages import MAX_DRAWS, check_count
from .._runtime.parallel import using_threads
from .._sampling.sampler import BaseSampler, ConditionalSampler, check_sampler, make_sampler
from .._test_set import FittedModel, TestSet, open_test_sets
from .base import Method, offered_tests
from .folds import Folds
from .inputs import Options, Training, fit_model, open_for_model, read_one_call


@documented
def conditional_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    X_train: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    time: Any = None,
    offset: Any = None,
    **options: Any,
) -> ImportanceResult:
    """Which features matter to a fitted model given all the others: `SobolCPI` in one call.

    Parameters
    ----------
    {fitted}
    X_train : table of shape (n_training_rows, n_columns), optional
        Rows to fit the sampler on. Without them it is cross-fitted within `X`.
    {rows}
    **options
        Any option of `SobolCPI`, such as `loss`, `test` or `random_state`.

    Returns
    -------
    ImportanceResult
        The importances, their intervals and their p-values.

    Raises
    ------
    ValueError
        If the estimator is not fitted, or the tables, y or an option do not fit.
    MemoryError
        If the job cannot fit in memory.

    See Also
    --------
    hierarchical_importance : Finds groups, where correlated features each add little.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from sobol_cpi import conditional_importance, datasets
    >>> X, y, _, function = datasets.make_nonlinear(2000, 8, random_state=0)
    >>> result = conditional_importance(function, X, y, random_state=0)
    >>> sorted(result.select(fdr=0.1))
    ['x0', 'x1', 'x2', 'x3', 'x4']
    """
    # The class knows the options and their defaults, and validates them.
    checked = SobolCPI(estimator, **options)._options()
    with using_threads(checked.settings.threads):
        table = open_for_model(checked, X, "X")
        by_row = RowArguments(sample_weight, groups, time, offset)
        model, train, test = read_one_call(checked, table, y, X_train, by_row)
        folds = score_features(checked, with_sampler(checked, model, train, test), test)
        return combine(folds, test, model.schema, model.seed, checked.method)


@dataclass(frozen=True)
class ResamplingOptions(Options):
    """The validated options of a method that redraws features."""

    n_draws: int
    accumulator: type[Accumulator]
    # The `sampler` option, or None for PFI's plain shuffle.
    sampler: Any

    @property
    def resampling(self) -> Resampling:
        return Resampling(self.n_draws, self.accumulator, self.settings)


class Fitted(NamedTuple):
    """A model with its sampler."""

    model: FittedModel
    sampler: BaseSampler
    # Training rows for the projected covariance test, if any feature may take it.
    labelled: LabelledRows | None = None


def with_sampler(
    options: ResamplingOptions, model: FittedModel, train: Data | None, test: Data | None = None
) -> Fitted:
    """Give the model a sampler of the training rows, or else of the test rows by cross-fitting.

    The features are fitted later, when it is known which of them the model reads.
    """
    sampler = make_sampler(options.sampler, model.schema, model.seed)
    if train is None:
        assert test is not None
        return Fitted(model, sampler.cross_fit(test.take(np.flatnonzero(test.weights))))
    labelled = LabelledRows.of(train) if _tests_column_groups(options, model.schema) else None
    return Fitted(model, sampler.fit(train), labelled)


def score_features(options: ResamplingOptions, fitted: Fitted, test: Data) -> list[FoldResult]:
    """Run the loop on one set of test rows. Returns a result for each loss."""
    test_sets = open_test_sets(fitted.model, test, options.metrics, options.settings)
    return [fold for test_set in test_sets for fold in score_test_set(options, fitted, test_set)]


def score_test_set(
    options: ResamplingOptions, fitted: Fitted, test_set: TestSet, keeping: Keeping | None = None
) -> list[FoldResult]:
    """Run the loop, and the checks of a method that has tests."""
    checks = None
    if options.method.tests:
        # A sampler that the user chose keeps its own numbers, and a misfit is only flagged.
        repairs = not options.method.has_chosen_sampler
        checks = Checks(test_set, fitted.model, fitted.labelled, is_group, repairs)
    sampler, features = fitted.sampler.suited_to(test_set.data), fitted.model.schema.features
    default_test = next(iter(options.method.tests), None)
    tests = TESTS if default_test else {}
    resampling = options.resampling._replace(keeping=keeping, tests=tests, kept_test=default_test)
    folds = resample_and_repair(test_set, sampler, features, resampling, checks)
    is_cross_fitted = isinstance(sampler, ConditionalSampler) and sampler.folds is not None
    return [replace(fold, is_cross_fitted=is_cross_fitted) for fold in folds]


def _tests_column_groups(options: ResamplingOptions, schema: Schema) -> bool:
    """Tell whether there are p-values of groups, which also take the projected covariance test."""
    return bool(options.method.tests and column_lists(schema.features).sizes.max() > 1)


def fit_and_score(options: ResamplingOptions, training: Training, test: Data) -> list[FoldResult]:
    return score_features(
        options, with_sampler(options, fit_model(options, training), training.data), test
    )


class ResamplingMethod(Method[ImportanceResult]):
    """What `SobolCPI`, `CPI` and `PFI` share."""

    def _fit(self, options: ResamplingOptions, training: Training, passed: Table) -> Fitted:
        fitted = with_sampler(options, fit_model(options, training), training.data)
        features = training.schema.features
        if options.settings.allows_shortcuts and isinstance(fitted.sampler, ConditionalSampler):
            is_read = expected_columns_read(fitted.model.estimator, training.data.table)
            features = features_reading(features, is_read)
        return fitted._replace(sampler=fitted.sampler.prepare(features, options.settings).detach())

    def _importance(
        self, options: ResamplingOptions, fitted: Fitted, test: Data
    ) -> ImportanceResult:
        model = fitted.model
        return combine(
            score_features(options, fitted, test), test, model.schema, model.seed, options.method
        )

    def _cross_importance(self, options: ResamplingOptions, folds: Folds) -> ImportanceResult:
        results = [result for own in folds.map(fit_and_score, options) for result in own]
        return combine(results, folds.tested, folds.schema, folds.seed, options.method)


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class SobolCPI(ResamplingMethod):
    """The total Sobol index of each feature: the loss that is added by not knowing it.

    Each feature is redrawn `n_cal` times given the other columns, and the predictions are
    averaged before the loss is taken [1]_. Call `fit` on the training rows, then `importance` on
    the test rows.

    Parameters
    ----------
    {estimator}
    {n_cal}
    {sampler}
    {loss}
    {losses}
    {test}
    {features}
    {running}

    See Also
    --------
    conditional_importance : The same in one call, for a fitted model.
    cross_importance : Refits the model on folds, so that every row is tested.
    HierarchicalCPI : Finds groups, where correlated features each add little.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from sobol_cpi import SobolCPI, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(2000, 5, n_active=1, random_state=0)
    >>> method = SobolCPI(LinearRegression(), random_state=0).fit(X[:1000], y[:1000])
    >>> result = method.importance(X[1000:], y[1000:])
    >>> len(result.select(fwer=0.01))
    1
    """

    n_cal: int = 10
    sampler: Any = "auto"
    test: str | None = None

    def _options(self) -> ResamplingOptions:
        n_draws, sampler = check_count("n_cal", self.n_cal, MAX_DRAWS), check_sampler(self.sampler)
        tests = offered_tests(self.test, [*TESTS, "z"], default="wilcoxon")
        shared = self._shared_options(f"Sobol-CPI({n_draws})", tests)
        return ResamplingOptions(**shared, n_draws=n_draws, accumulator=LossOfMean, sampler=sampler)


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class CPI(ResamplingMethod):
    """Conditional permutation importance, also known as CFI: the mean loss over the draws.

    For squared error it tends to twice the total Sobol index [1]_.

    Parameters
    ----------
    {estimator}
    n_repeats : int, default=10
        Draws for each row, at most 10,000.
    {sampler}
    {loss}
    {losses}
    {test}
    {features}
    {running}

    See Also
    --------
    SobolCPI : Estimates the index itself, with the same p-values.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from sobol_cpi import CPI, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(2000, 5, n_active=1, random_state=0)
    >>> method = CPI(LinearRegression(), random_state=0).fit(X[:1000], y[:1000])
    >>> result = method.importance(X[1000:], y[1000:])
    >>> len(result.select(fwer=0.01))
    1
    """

    n_repeats: int = 10
    sampler: Any = "auto"
    test: str | None = None

    def _options(self) -> ResamplingOptions:
        n_draws = check_count("n_repeats", self.n_repeats, MAX_DRAWS)
        sampler = check_sampler(self.sampler)
        shared = self._shared_options(
            "CPI", offered_tests(self.test, [*TESTS, "z"], default="wilcoxon")
        )
        return ResamplingOptions(
            **shared, n_draws=n_draws, accumulator=MeanOfLosses, sampler=sampler
        )


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class PFI(ResamplingMethod):
    """Permutation feature importance: each feature is shuffled with no regard for the others.

    It shows what the model leans on, estimates no conditional quantity, and has no valid test [1]_.

    Parameters
    ----------
    {estimator}
    n_repeats : int, default=10
        Shuffles of each feature, at most 10,000.
    {loss}
    {losses}
    {features}
    {running}

    See Also
    --------
    sklearn.inspection.permutation_importance : The same numbers, under the same metric.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from sobol_cpi import PFI, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(2000, 5, n_active=1, random_state=0)
    >>> method = PFI(LinearRegression(), random_state=0).fit(X[:1000], y[:1000])
    >>> result = method.importance(X[1000:], y[1000:])
    >>> int((result.importance > 0.1).sum())
    1
    """

    n_repeats: int = 10

    def _options(self) -> ResamplingOptions:
        n_draws = check_count("n_repeats", self.n_repeats, MAX_DRAWS)
        shared = self._shared_options("PFI", tests=())
        return ResamplingOptions(**shared, n_draws=n_draws, accumulator=MeanOfLosses, sampler=None)
