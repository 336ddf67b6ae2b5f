"""The pipeline that Sobol-CPI, CPI and PFI share: table, sampler, draws, predictor, losses."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._predictors.api import Predictor
from .._predictors.choice import checked_shortcut
from .._predictors.direct import DirectPredictor
from .._predictors.reordered import ReorderedPredictor
from .._predictors.replay import Replay
from .._predictors.shortcuts.finding import gains_from_threads, looks_linear
from .._runtime.progress import progress_bar
from .._runtime.threads import map_threads, serial_blas
from .._runtime.workers import map_workers
from .._samplers.api import Batch, BoundSampler, PendingSampler, Plan, Report
from .._scoring.blocks import BlockScorer, cut_blocks
from .._settings import Settings
from .._statistics.evidence import Split
from .._statistics.exchangeability import Statistics, gathered
from .._statistics.sample import Sample
from .._tables.schema import Feature, features_reading
from .._types import Floats
from .procedure import Fitted, Test, Training

# Small tables are still cut into this many blocks, so that workers have something to share. The
# cuts do not depend on the number of workers, which therefore cannot change a result.
_SHARED_BLOCKS = 16
_FEW_ROWS = (
    "With under 10 test rows (in a fold), a row often draws its own value back, and the "
    "importances come out too low. Use more test rows, or fewer folds."
)
_UNREAD = Report("none", note="the model never reads it")


@dataclass(frozen=True)
class Resampling:
    title: str
    tests: tuple[str, ...]
    draws: int
    # Sobol-CPI takes the loss of the mean prediction; CPI and PFI take the mean loss.
    averages_predictions: bool
    make_sampler: Callable[[Any, Training, Settings], PendingSampler]
    refits = False

    def learn(self, estimator: Any, training: Training, settings: Settings) -> PendingSampler:
        return self.make_sampler(estimator, training, settings)

    def blas_limit(self, estimator: Any, settings: Settings) -> AbstractContextManager[Any]:
        # Idle BLAS threads spin for longer than the linear shortcut runs, on the cores it needs.
        is_brief = settings.allows_shortcuts and looks_linear(estimator)
        return serial_blas() if is_brief else nullcontext()

    def score(self, fitted: Fitted, test: Test, settings: Settings) -> Split:
        features, table = fitted.schema.features, test.table
        with self.blas_limit(fitted.estimator, settings):
            shortcut, reason = checked_shortcut(
                test.model, test.baseline, test.model_table, settings
            )
        # A shortcut that matches the model has shown as much, and the model is handed nothing more.
        replayed = Replay(takes_batches=True) if shortcut else test.replay(features, settings)
        read = features_reading(features, shortcut.is_read[test.positions] if shortcut else None)
        pending: PendingSampler = fitted.state
        sampler = pending.fitted(table, read, settings)
        with self.blas_limit(fitted.estimator, settings):
            bound = sampler.bind(table, read, settings)
            route = self._choose_route(shortcut, reason, replayed, test, bound, settings)
            differences, statistics, reports = self._run(route, features, test)
        return Split(
            Sample(differences, test.outcome.weights, test.outcome.units),
            test.objective.losses(test.baseline.predicted),
            test.objective.name,
            route.predictor.route,
            route.reason,
            [reports.get(feature) or bound.fixed.get(feature, _UNREAD) for feature in features],
            statistics,
            cautions=[
                *replayed.cautions,
                *bound.cautions,
                *([_FEW_ROWS] if table.n_rows < 10 else []),
            ],
        )

    def _choose_route(
        self,
        shortcut: Predictor | None,
        reason: str,
        replayed: Replay,
        test: Test,
        bound: BoundSampler,
        settings: Settings,
    ) -> "_Route":
        cells = self.draws * test.baseline.predicted.size
        count = sum(len(batch.features) for batch in bound.batches)
        most = count if shortcut else -(-count // _SHARED_BLOCKS)
        blocks = [
            (batch, block)
            for batch in bound.batches
            for block in cut_blocks(batch.features, cells, most)
        ]
        if shortcut:
            # A shortcut is done before workers could be sent their share.
            return _Route(shortcut, reason, blocks, replace(settings, workers=1))
        largest = max((block.stop - block.start for _, block in blocks), default=1)
        predictor = DirectPredictor(
            test.model, test.model_table, self.draws * largest, replayed.takes_batches
        )
        if not replayed.takes_batches:
            reason += "; called once for each draw, as it does not take other batches of rows"
        has_idle_cores = settings.workers == 1 and settings.threads > 1
        if (
            has_idle_cores
            and settings.allows_shortcuts
            and gains_from_threads(test.model.estimator)
        ):
            reason += f"; predicted on {settings.threads} threads"
            return _Route(
                predictor, reason, blocks, replace(settings, workers=settings.threads), True
            )
        return _Route(predictor, reason, blocks, settings)

    def _run(
        self, route: "_Route", features: Sequence[Feature], test: Test
    ) -> tuple[Floats, Statistics, dict[Feature, Report]]:
        """A feature that is in no block changes no row."""
        settings, predictor = route.settings, route.predictor
        if test.table is not test.model_table:
            predictor = ReorderedPredictor(predictor, test.positions)
        reports: dict[Feature, Report] = {}
        scorer = BlockScorer(
            test.table,
            predictor,
            test.baseline,
            test.objective,
            test.outcome,
            self.draws,
            self.averages_predictions,
            settings.within_job().kernels,
        )

        def jobs() -> Iterator[tuple[Sequence[Feature], Plan]]:
            for batch, block in route.blocks:
                plan, found = batch.plan(block)
                reports.update(zip(batch.features[block], found, strict=True))
                yield batch.features[block], plan

        differences, parts = np.zeros((len(features), test.table.n_rows)), [scorer.unchanged()]
        places = {feature: place for place, feature in enumerate(features)}
        drawn = [
            [places[feature] for feature in batch.features[block]] for batch, block in route.blocks
        ]
        with progress_bar(settings.progress, len(features), "Scoring") as advance:
            advance(len(features) - sum(map(len, drawn)))
            if route.uses_threads:
                scored = map_threads(scorer.score, jobs(), settings.workers)
            else:
                scored = map_workers(BlockScorer.score, scorer, jobs(), settings.workers)
            for own, scores in zip(drawn, scored, strict=True):
                differences[own] = scores.differences
                parts.append(scores.statistics)
                advance(len(own))
        sources = np.zeros(len(features), dtype=np.int64)
        sources[[place for own in drawn for place in own]] = 1 + np.arange(len(reports))
        return differences, gathered(parts, sources), reports


class _Route(NamedTuple):
    """Who predicts, on which blocks of features, and where."""

    predictor: Predictor
    reason: str
    blocks: list[tuple[Batch, slice]]
    settings: Settings
    uses_threads: bool = False
