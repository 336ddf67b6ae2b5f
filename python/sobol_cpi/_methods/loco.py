"""`LOCO`."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.estimators import refittable
from .._runtime.options import check_flag
from .._runtime.progress import progress_bar
from .._runtime.seeds import derive
from .._runtime.workers import map_workers
from .._samplers.api import Report
from .._settings import Settings
from .._statistics.evidence import Split
from .._statistics.exchangeability import first_draw_statistics
from .._statistics.sample import Sample
from .._types import Ints
from .base import Method
from .procedure import Fitted, Test, Training
from .refits import Refit, Refitter, score_refit


class LOCO(Method):
    """Leave one covariate out: the loss of a refit without the feature, less the model's own.

    `fit` needs `y_train`, and refits a clone of the estimator once for each feature. Where the
    estimator may refer to columns by name or position, the feature is held constant instead of
    being dropped.

    Parameters
    ----------
    split : bool, default=False
        Take the two losses on disjoint halves of the test rows (LOCO-W), which keeps the variance
        from vanishing under the null. The other parameters are those of `SobolCPI`.

    Examples
    --------
    >>> from sobol_cpi import LOCO, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(2000, 5, n_active=1, random_state=0)
    >>> method = LOCO(LinearRegression(), random_state=0).fit(X[:1000], y[:1000])
    >>> result = method.importance(X[1000:], y[1000:])
    >>> len(result.select(fwer=0.01))
    1
    """

    def __init__(
        self,
        estimator: Any,
        *,
        split: bool = False,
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
        self.split = split

    def _scheme(self) -> "_Refitting":
        split = check_flag("split", self.split)
        refittable(self.estimator, "LOCO")
        return _Refitting(split)


@dataclass(frozen=True)
class _Refitting:
    split: bool

    @property
    def title(self) -> str:
        return "LOCO-W" if self.split else "LOCO"

    @property
    def tests(self) -> tuple[str, ...]:
        return ("z",) if self.split else ("z", "wilcoxon", "sign")

    def blas_limit(self, estimator: Any, settings: Settings) -> AbstractContextManager[None]:
        return nullcontext()

    def learn(self, estimator: Any, training: Training, settings: Settings) -> list[Refit]:
        if training.y is None:
            raise ValueError("LOCO refits the model, so fit needs y_train.")
        schema, kernels = training.schema, settings.within_job().kernels
        refitter = Refitter(
            refittable(estimator, "LOCO"), training.table, training.y, training.seed, kernels
        )
        refits = []
        with progress_bar(settings.progress, len(schema.features), "Refitting") as advance:
            for refit in map_workers(Refitter.without, refitter, schema.features, settings.workers):
                refits.append(refit)
                advance(1)
        return refits

    def score(self, fitted: Fitted, test: Test, settings: Settings) -> Split:
        refits, outcome = fitted.state, test.outcome
        differences = np.empty((len(refits), test.table.n_rows))
        shared = test, settings.within_job().kernels
        with progress_bar(settings.progress, len(refits), "Scoring") as advance:
            for feature, row in enumerate(
                map_workers(score_refit, shared, refits, settings.workers)
            ):
                differences[feature] = row
                advance(1)
        losses, halves, ranks = test.objective.losses(test.baseline.predicted), None, {}
        if self.split:
            halves = _halves(outcome.units, test.table.n_rows, fitted.seed)
            scale = outcome.weights.sum() / np.bincount(halves, outcome.weights)[halves]
            differences = scale * np.where(halves == 1, differences + losses, -losses)
        else:
            ranks = first_draw_statistics(
                differences * outcome.weights, outcome.units, settings.kernels
            )
        sample = Sample(differences, outcome.weights, outcome.units, halves)
        reports = [Report("none", note=refit.note) for refit in refits]
        return Split(
            sample, losses, test.objective.name, "refit", "LOCO refits the model", reports, ranks
        )


def _halves(units: Ints | None, rows: int, seed: int) -> Ints:
    units = np.arange(rows) if units is None else units
    if (count := units.max() + 1) < 4:
        raise ValueError(
            f"LOCO(split=True) needs at least 4 rows or groups in each test set; got {count}."
        )
    return np.random.default_rng(derive(seed, "halves")).permutation(count)[units] % 2
