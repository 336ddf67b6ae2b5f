"""`SobolCPI`, `CPI` and `conditional_importance`."""

from functools import partial
from typing import Any

from .._predictors.compile import columns_read
from .._results.result import ImportanceResult
from .._runtime.options import MAX_DRAWS, check_count
from .._samplers.api import PendingSampler
from .._samplers.choice import check_sampler, deferred, prefitted
from .._settings import Settings
from .._tables.schema import features_reading
from .base import Method, with_default
from .confirmation import Confirmation
from .docstrings import documented
from .one_call import in_one_call
from .procedure import Training
from .resampling import Resampling


def _conditional(
    title: str, draws: int, sampler: Any, test: Any, *, averages_predictions: bool
) -> Resampling:
    check_sampler(sampler)
    tests = with_default(test, ("wilcoxon", "sign", "rank", "z"))
    is_auto = isinstance(sampler, str) and sampler == "auto"
    confirmation = Confirmation.GROUPS if is_auto else Confirmation.FLAGS_GROUPS
    learn = partial(_learn_sampler, sampler)
    return Resampling(title, tests, draws, averages_predictions, learn, confirmation)


def _learn_sampler(
    sampler: Any, estimator: Any, training: Training, settings: Settings
) -> PendingSampler:
    table, schema = training.table, training.schema
    if not training.is_kept:
        return deferred(sampler, table, schema, training.seed)
    is_read = (
        columns_read(estimator, table, settings.kernels) if settings.allows_shortcuts else None
    )
    features = features_reading(schema.features, is_read)
    return prefitted(sampler, table, schema, training.seed, features, settings)


@documented
class SobolCPI(Method[ImportanceResult]):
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

    def __init__(
        self,
        estimator: Any,
        *,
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
        self.n_cal = n_cal
        self.sampler = sampler
        self.test = test

    def _scheme(self) -> Resampling:
        draws = check_count("n_cal", self.n_cal, MAX_DRAWS)
        return _conditional(
            f"Sobol-CPI({draws})", draws, self.sampler, self.test, averages_predictions=True
        )


@documented
class CPI(Method[ImportanceResult]):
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

    def __init__(
        self,
        estimator: Any,
        *,
        n_repeats: int = 10,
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
        self.n_repeats = n_repeats
        self.sampler = sampler
        self.test = test

    def _scheme(self) -> Resampling:
        draws = check_count("n_repeats", self.n_repeats, MAX_DRAWS)
        return _conditional("CPI", draws, self.sampler, self.test, averages_predictions=False)


@documented
def conditional_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    X_train: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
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
    method = SobolCPI(estimator, **options)
    return in_one_call(method, method.sampler, X, y, X_train, None, sample_weight, groups)
