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
from .base import Method
from .confirmation import Confirmation
from .one_call import in_one_call
from .procedure import Training
from .resampling import Resampling


def _conditional(title: str, draws: int, sampler: Any, *, averages_predictions: bool) -> Resampling:
    check_sampler(sampler)
    tests = "wilcoxon", "sign", "rank", "z"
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


class SobolCPI(Method[ImportanceResult]):
    """The total Sobol index of each feature: the loss that is added by not knowing it.

    Each feature is redrawn `n_cal` times given the other columns, and the predictions are
    averaged before the loss is taken.

    Parameters
    ----------
    estimator : estimator, object with ``predict``, or function of X
        A fitted one is used as it is. An unfitted one is cloned and fitted by `fit`.
    n_cal : int, default=10
        Draws for each row, at most 10,000. The bias of a finite number is removed for squared
        error and the Brier score; for any other loss it falls as `n_cal` grows.
    sampler : {"auto", "ridge", "lasso", "gaussian"}, regressor or Sampler, default="auto"
        How a feature is drawn. "auto" checks each fit, and turns nonlinear where needed.
    loss : str or callable, default="auto"
        "squared_error", "absolute_error", "brier", "log_loss", "zero_one", or
        ``f(y_true, y_pred)`` giving one loss a row. "auto" is squared error, the Brier score for
        a classifier, and the 0-1 loss for one without ``predict_proba``.
    features : list or dict, optional
        Names or positions of the columns to score, or named groups, which may overlap.
    feature_types : dict, optional
        From column to "continuous", "ordinal" or "categorical", in place of the inferred kind.
    engine : {"auto", "predict", "numpy"}, default="auto"
        Rust with exact model shortcuts, Rust without them, or the numpy reference.
    n_threads : int, optional
        Threads of the Rust core. By default, every core that the process may use.
    n_jobs : int, optional
        joblib workers for model calls and refits.
    random_state : int, Generator or RandomState, optional
    progress : "auto" or bool, default="auto"
        "auto" shows a bar after two seconds, in a terminal or a notebook.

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

    def _scheme(self) -> Resampling:
        draws = check_count("n_cal", self.n_cal, MAX_DRAWS)
        return _conditional(f"Sobol-CPI({draws})", draws, self.sampler, averages_predictions=True)


class CPI(Method[ImportanceResult]):
    """Conditional permutation importance, also known as CFI: the mean loss over the draws.

    For squared error it tends to twice the total Sobol index.

    Parameters
    ----------
    n_repeats : int, default=10
        Draws for each row, at most 10,000. The other parameters are those of `SobolCPI`.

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

    def _scheme(self) -> Resampling:
        draws = check_count("n_repeats", self.n_repeats, MAX_DRAWS)
        return _conditional("CPI", draws, self.sampler, averages_predictions=False)


def conditional_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    X_train: Any = None,
    sample_weight: Any = None,
    **options: Any,
) -> ImportanceResult:
    """Which features matter to a fitted model given all the others: `SobolCPI` in one call.

    Parameters
    ----------
    estimator : fitted estimator, object with ``predict``, or function of X
    X, y : table and array-like
        Test rows, which the model was not fitted on.
    X_train : table, optional
        Rows to fit the sampler on. Without them it is cross-fitted within `X`.
    sample_weight : array-like, optional
    **options
        Any option of `SobolCPI`.

    Examples
    --------
    >>> from sobol_cpi import conditional_importance, datasets
    >>> X, y, _, function = datasets.make_nonlinear(2000, 8, random_state=0)
    >>> result = conditional_importance(function, X, y, random_state=0)
    >>> sorted(result.select(fdr=0.1))
    ['x0', 'x1', 'x2', 'x3', 'x4']
    """
    method = SobolCPI(estimator, **options)
    return in_one_call(method, method.sampler, X, y, X_train, None, sample_weight)
