"""`PFI`."""

from typing import Any

from .._results.result import ImportanceResult
from .._runtime.options import MAX_DRAWS, check_count
from .._samplers.families.marginal import MarginalSampler
from .._settings import Settings
from .base import Method
from .confirmation import Confirmation
from .docstrings import documented
from .procedure import Training
from .resampling import Resampling


@documented
class PFI(Method[ImportanceResult]):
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

    def __init__(
        self,
        estimator: Any,
        *,
        n_repeats: int = 10,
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

    def _scheme(self) -> Resampling:
        draws = check_count("n_repeats", self.n_repeats, MAX_DRAWS)
        return Resampling(
            "PFI",
            (),
            draws,
            averages_predictions=False,
            make_sampler=_marginal,
            confirmation=Confirmation.NONE,
        )


def _marginal(estimator: Any, training: Training, settings: Settings) -> MarginalSampler:
    return MarginalSampler(training.seed)
