"""`LOCO`."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._estimators.libraries import library_of
from .._estimators.refitting import has_frozen_part, refittable
from .._results.result import ImportanceResult
from .._runtime.options import check_flag
from .._runtime.progress import progress_bar
from .._runtime.seeds import derive
from .._runtime.workers import map_workers
from .._samplers.api import Report
from .._settings import Settings
from .._statistics.evidence import Split
from .._statistics.exchangeability import first_draw_statistics
from .._statistics.sample import Sample
from .._types import Array, Floats, Ints
from .base import Method
from .procedure import Fitted, Test, Training
from .refits import Refit, RefitScorer, Refitter


class LOCO(Method[ImportanceResult]):
    """Leave one covariate out: the loss of a refit without the feature, less the full model's.

    `fit` needs `y_train`. It fits a copy of the estimator on all columns, and again without each
    feature, always with the same `fit_params`. If the estimator was fitted already and that copy
    predicts differently, a warning says so. Where the fit may refer to columns by name or
    position, the feature is held constant instead of being dropped.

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


class _Refits(NamedTuple):
    by_feature: list[Refit]
    # Of the training rows, for the model of no columns.
    y: Array
    weights: Floats


@dataclass(frozen=True)
class _Refitting:
    split: bool
    refits = True

    @property
    def title(self) -> str:
        return "LOCO-W" if self.split else "LOCO"

    @property
    def tests(self) -> tuple[str, ...]:
        return ("z",) if self.split else ("z", "wilcoxon", "sign")

    def blas_limit(self, estimator: Any, settings: Settings) -> AbstractContextManager[None]:
        return nullcontext()

    def learn(self, estimator: Any, training: Training, settings: Settings) -> _Refits:
        assert training.y is not None
        features, refits = training.schema.features, []
        refitter = Refitter(estimator, training, training.y, settings.within_job().kernels)
        with progress_bar(settings.progress, len(features), "Refitting") as advance:
            for refit in map_workers(Refitter.without, refitter, features, settings.workers):
                refits.append(refit)
                advance(1)
        return _Refits(refits, training.y, _training_weights(training))

    def score(self, fitted: Fitted, test: Test, settings: Settings) -> Split:
        (refits, y, weights), outcome = fitted.state, test.outcome
        cautions = [*test.replay(fitted.schema.features, settings).cautions, *_unlike(fitted, test)]
        differences = np.empty((len(refits), test.table.n_rows))
        scorer = RefitScorer(test, y, weights, settings.within_job().kernels)
        with progress_bar(settings.progress, len(refits), "Scoring") as advance:
            scored = map_workers(RefitScorer.score, scorer, refits, settings.workers)
            for feature, row in enumerate(scored):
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
        route = "refit", "LOCO refits the model"
        return Split(sample, losses, test.objective.name, *route, reports, ranks, cautions)


def _training_weights(training: Training) -> Floats:
    """A pipeline takes them under the name of a step."""
    for name, weights in training.fit_params.items():
        if name.split("__")[-1] == "sample_weight" and np.ndim(weights) == 1:
            return np.array(weights, dtype=float)
    return np.ones(training.table.n_rows)


def _unlike(fitted: Fitted, test: Test) -> list[str]:
    """Warnings, where the refits do not show what the user's model would be without a feature."""
    cautions, rows = [], test.table.n_rows
    if has_frozen_part(fitted.estimator):
        cautions.append(
            "A part of the estimator is frozen, so LOCO cannot refit it without a feature. Pass it "
            "unfrozen, or use conditional_importance."
        )
    if fitted.users_model is None:
        return cautions
    users = replace(test.model, estimator=fitted.users_model)
    classes = library_of(users.estimator).classes(users.estimator)
    if users.classes is not None and classes is not None and list(classes) != list(users.classes):
        raise ValueError(
            "y_train does not have the classes of the fitted estimator. Pass its training labels."
        )
    predicted = users.as_matrix(users.call(test.table.copy()), rows)
    if not test.baseline.is_reproduced_by(predicted):
        theirs, ours = (
            np.average(test.objective.losses(one), weights=test.outcome.weights)
            for one in (predicted, test.baseline.predicted)
        )
        cautions.append(
            f"Fitted again on X_train, the estimator predicts differently (loss {ours:.4g}, where "
            f"yours has {theirs:.4g}). LOCO describes that new fit. To describe yours, pass its "
            "training rows, give fit_params all that its fit was given, and set its random_state."
        )
    return cautions


def _halves(units: Ints | None, rows: int, seed: int) -> Ints:
    units = np.arange(rows) if units is None else units
    if (count := units.max() + 1) < 4:
        raise ValueError(
            f"LOCO(split=True) needs at least 4 rows or groups in each test set; got {count}."
        )
    return np.random.default_rng(derive(seed, "halves")).permutation(count)[units] % 2
