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
from .._scoring.outcome import Outcome
from .._settings import Settings
from .._statistics.differences import Differences
from .._statistics.evidence import Split
from .._statistics.exchangeability import gathered
from .._statistics.sample import Sample
from .._types import Array, Floats, Ints
from .base import Method, with_default
from .docstrings import documented
from .procedure import Fitted, Test, Training
from .refits import Refit, RefitScorer, Refitter


@documented
class LOCO(Method[ImportanceResult]):
    """Leave one covariate out: the loss of a refit without the feature, less the full model's.

    `fit` needs `y_train`. It fits a copy of the estimator on all columns, and again without each
    feature, always with the same `fit_params`. If the estimator was fitted already and that copy
    predicts differently, a warning says so. Where the fit may refer to columns by name or
    position, the feature is held constant instead of being dropped.

    Parameters
    ----------
    estimator : scikit-learn-style estimator
        It is copied, and never changed.
    split : bool, default=False
        Take the two losses on disjoint halves of the test rows (LOCO-W), which keeps the variance
        from vanishing under the null [1]_.
    {loss}
    {losses}
    test : {"z", "wilcoxon", "sign"}, optional
        The test behind `pvalue`, `select`, ``print``, `plot` and `to_frame`. By default "z" with
        the square-root correction, which is safe and weak: see `correction` in
        `ImportanceResult.select`. The others are not exact, and not offered with `split`.
    {features}
    {running}

    See Also
    --------
    SobolCPI : Estimates the same index without refitting.

    References
    ----------
    {paper}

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
        self.split = split
        self.test = test

    def _scheme(self) -> "_Refitting":
        split = check_flag("split", self.split)
        refittable(self.estimator, "LOCO")
        offered = ("z",) if split else ("z", "wilcoxon", "sign")
        return _Refitting(split, with_default(self.test, offered))


class _Refits(NamedTuple):
    by_feature: list[Refit]
    # Of the training rows, for the model of no columns.
    y: Array
    weights: Floats


@dataclass(frozen=True)
class _Refitting:
    split: bool
    tests: tuple[str, ...]
    refits = True

    @property
    def title(self) -> str:
        return "LOCO-W" if self.split else "LOCO"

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

    def score(self, fitted: Fitted, test: Test, settings: Settings) -> list[Split]:
        (refits, y, weights), features = fitted.state, fitted.schema.features
        cautions = [*test.replay(features, settings).cautions, *_unlike(fitted, test, settings)]
        scorer, scored = RefitScorer(test, Outcome(y, weights), settings.within_job().kernels), []
        with progress_bar(settings.progress, len(refits), "Scoring") as advance:
            for by_loss in map_workers(RefitScorer.score, scorer, refits, settings.workers):
                scored.append(by_loss)
                advance(1)
        reports, splits = [Report("none", note=refit.note) for refit in refits], []
        for objective, *tallied in zip(test.objectives.values(), *scored, strict=True):
            losses, differences = objective.own_losses, np.vstack([t.differences for t in tallied])
            sample = self._sample(differences, losses, test.outcome, fitted.seed)
            ranks = gathered([one.statistics for one in tallied], np.arange(len(refits)))
            route = "refit", "LOCO refits the model"
            splits.append(Split(sample, losses, *route, reports, ranks, cautions))
        return splits

    def _sample(self, differences: Floats, losses: Floats, outcome: Outcome, seed: int) -> Sample:
        if not self.split:
            return Sample(Differences.of(differences), outcome.weights, outcome.units)
        halves = _halves(outcome.units, len(losses), seed)
        scale = outcome.weights.sum() / np.bincount(halves, outcome.weights)[halves]
        differences = scale * np.where(halves == 1, differences + losses, -losses)
        return Sample(Differences.of(differences), outcome.weights, outcome.units, halves)


def _training_weights(training: Training) -> Floats:
    """A pipeline takes them under the name of a step."""
    for name, weights in training.fit_params.items():
        if name.split("__")[-1] == "sample_weight" and np.ndim(weights) == 1:
            return np.array(weights, dtype=float)
    return np.ones(training.table.n_rows)


def _unlike(fitted: Fitted, test: Test, settings: Settings) -> list[str]:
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
        objective, weights = next(iter(test.objectives.values())), test.outcome.weights
        ours = np.average(objective.own_losses, weights=weights)
        theirs = ours + np.average(objective.changes(predicted, settings.kernels), weights=weights)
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
