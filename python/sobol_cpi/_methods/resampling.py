"""The pipeline that Sobol-CPI, CPI and PFI share: table, sampler, draws, predictor, losses."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._predictors.base import Predictor
from .._predictors.choice import choose_predictor
from .._predictors.direct import DirectPredictor
from .._predictors.shortcuts.finding import gains_from_threads, looks_linear
from .._runtime.progress import progress_bar
from .._runtime.threads import map_threads, serial_blas
from .._runtime.workers import map_workers
from .._samplers.base import BoundSampler, FittedSampler, Plan, Report
from .._scoring.blocks import BlockScorer, cut_blocks
from .._scoring.objective import Objective
from .._scoring.outcome import Outcome
from .._settings import Settings
from .._statistics.evidence import Split
from .._statistics.sample import Sample
from .._tables.base import Table
from .._tables.schema import Feature
from .base import Fitted, Method, Test

# Small tables are still cut into this many blocks, so that workers have something to share. The
# cuts do not depend on the number of workers, which therefore cannot change a result.
_SHARED_BLOCKS = 16
_FEW_ROWS = (
    "With under 10 test rows (in a fold), a row often draws its own value back, and the "
    "importances come out too low. Use more test rows, or fewer folds."
)


class Resampling(Method):
    _averages_predictions = False

    @abstractmethod
    def _draws(self) -> int:
        """The checked number of draws."""

    def _checked_settings(self) -> Settings:
        self._draws()
        return super()._checked_settings()

    def _measure(
        self, fitted: Fitted, table: Table, outcome: Outcome, settings: Settings
    ) -> tuple[Split, Objective]:
        # Idle BLAS threads spin for longer than the linear shortcut runs, on the cores it needs.
        is_brief = settings.kernels.allows_shortcuts and looks_linear(fitted.estimator)
        with serial_blas() if is_brief else nullcontext():
            return super()._measure(fitted, table, outcome, settings)

    def _score(self, fitted: Fitted, test: Test, settings: Settings) -> Split:
        sampler: FittedSampler = fitted.state
        features, draws, table = fitted.schema.features, self._draws(), test.table
        bound = sampler.bind(table, slice(None), settings.kernels)
        route = _choose_route(test, features, draws, bound, settings)
        scorer = BlockScorer(
            table,
            route.predictor,
            test.baseline,
            test.objective,
            test.outcome,
            draws,
            self._averages_predictions,
            route.settings.within_job().kernels,
        )
        reports: list[Report] = []

        def jobs() -> Iterator[tuple[Sequence[Feature], Plan]]:
            for block in route.blocks:
                plan, found = bound.plan(block)
                reports.extend(found)
                yield features[block.start : block.stop], plan

        differences, statistics = np.empty((len(features), table.n_rows)), []
        with progress_bar(settings.progress, len(features), "Scoring") as advance:
            if route.uses_threads:
                scored = map_threads(scorer.score, jobs(), route.settings.workers)
            else:
                scored = map_workers(BlockScorer.score, scorer, jobs(), route.settings.workers)
            for block, scores in zip(route.blocks, scored, strict=True):
                differences[block.start : block.stop] = scores.differences
                statistics.append(scores.statistics)
                advance(len(block))
        return Split(
            Sample(differences, test.outcome.weights, test.outcome.units),
            test.objective.losses(test.baseline.predicted),
            test.objective.name,
            route.predictor.route,
            route.reason,
            reports,
            {name: np.concatenate([part[name] for part in statistics]) for name in statistics[0]},
            cautions=[*sampler.cautions, *([_FEW_ROWS] if table.n_rows < 10 else [])],
        )


class _Route(NamedTuple):
    """Who predicts, on which blocks of features, and where."""

    predictor: Predictor
    reason: str
    blocks: list[range]
    settings: Settings
    uses_threads: bool = False


def _choose_route(
    test: Test, features: Sequence[Feature], draws: int, bound: BoundSampler, settings: Settings
) -> _Route:
    cells, kernels = draws * test.baseline.predicted.size, settings.kernels
    blocks = cut_blocks(features, cells, least=_SHARED_BLOCKS)
    most_copies = draws * max(map(len, blocks))
    predictor, reason = choose_predictor(
        test.model, test.baseline, test.table, most_copies, kernels
    )
    if not isinstance(predictor, DirectPredictor):
        # A shortcut is done before workers could be sent their share.
        blocks = cut_blocks(features, cells, apart=bound.own_plans)
        return _Route(predictor, reason, blocks, replace(settings, workers=1))
    has_idle_cores = settings.workers == 1 and kernels.threads > 1
    if has_idle_cores and kernels.allows_shortcuts and gains_from_threads(test.model.estimator):
        reason += f"; predicted on {kernels.threads} threads"
        return _Route(predictor, reason, blocks, replace(settings, workers=kernels.threads), True)
    return _Route(predictor, reason, blocks, settings)
