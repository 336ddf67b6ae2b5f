"""The pipeline that Sobol-CPI, CPI and PFI share: table, sampler, draws, predictor, losses."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._predictors.api import Predictor, Spot
from .._predictors.checks import Shortcut
from .._predictors.direct import DirectPredictor
from .._predictors.readers.linear_models import looks_linear
from .._predictors.reordered import ReorderedPredictor
from .._predictors.stages.base import NoShortcut
from .._runtime.progress import progress_bar
from .._runtime.threads import serial_blas
from .._runtime.workers import map_workers
from .._samplers.api import BoundSampler, PendingSampler, Plan, Report
from .._samplers.plans import Stacked
from .._scoring.blocks import BlockScorer
from .._scoring.cuts import Block, Cutting, cut_blocks, features_of
from .._scoring.spots import watched_among
from .._settings import Settings
from .._statistics.evidence import Split
from .._statistics.exchangeability import gathered
from .._statistics.sample import Sample
from .._tables.schema import Feature, features_reading
from .procedure import Fitted, Test, Training

# Small tables are still cut into this many blocks, so that workers have something to share. On the
# ordinary route the cuts do not depend on the workers, which therefore cannot change a bit.
_SHARED_BLOCKS = 16
# Beside a call of the model for this many features, one pass of the preprocessing hardly counts.
_SLOW_BLOCK = 32
_FEW_ROWS = (
    "With under 10 test rows (in a fold), a row often draws its own value back, and the "
    "importances come out too low. Use more test rows, or fewer folds."
)
_UNREAD = Report("none", note="the model never reads it")


class _Route(NamedTuple):
    """Who predicts, why, on which blocks of features, and where."""

    predictor: Predictor
    reason: str
    blocks: list[Block]
    cutting: Cutting
    settings: Settings
    # The features of which some draws are kept, to be put to the model.
    watched: frozenset[Feature] = frozenset()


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
        if not settings.allows_shortcuts:
            return self._by_model(
                fitted, test, settings, f"engine={settings.engine!r} was asked for"
            )
        try:
            return self._by_shortcut(fitted, test, settings)
        except NoShortcut as refusal:
            reason = str(refusal)
        return self._by_model(fitted, test, settings, reason)

    def _by_shortcut(self, fitted: Fitted, test: Test, settings: Settings) -> Split:
        with self.blas_limit(fitted.estimator, settings), _left_to_the_model():
            shortcut = Shortcut(test.model, test.baseline, test.model_table, settings.kernels)
        predictor, pending = shortcut.predictor, fitted.state
        read = features_reading(fitted.schema.features, predictor.is_read[test.positions])
        sampler = pending.fitted(test.table, read, settings)
        # Any other shortcut is done before workers could be sent their share.
        is_slow = predictor.calls_for_each_feature
        own = settings if is_slow else replace(settings, workers=1)
        with self.blas_limit(fitted.estimator, settings):
            bound = sampler.bind(test.table, read, settings)
            # Each block repeats the preprocessing, but a slow run should move its progress bar.
            least_blocks = (
                _SHARED_BLOCKS if own.workers > 1 else 1 + is_slow * len(read) // _SLOW_BLOCK
            )
            cutting = Cutting(
                self.draws, test.baseline.predicted.size, least_blocks, predictor.shares_calls
            )
            blocks = cut_blocks(bound.batches, cutting)
            drawn = [feature for block in blocks for feature in features_of(block)]
            reason = f"{predictor.description}; matched the model on original rows and on draws"
            watched = watched_among(drawn, test.table.n_columns)
            with _left_to_the_model():
                route = _Route(predictor, reason, blocks, cutting, own, watched)
                split, spots = self._run(route, bound, fitted.schema.features, test)
                shortcut.check([spot.at(test.positions) for spot in spots])
        return split

    def _by_model(self, fitted: Fitted, test: Test, settings: Settings, reason: str) -> Split:
        features, pending = fitted.schema.features, fitted.state
        takes_batches, cautions = test.replay(features, settings)
        if not takes_batches:
            reason += "; called once for each draw, as it does not take other batches of rows"
        bound = pending.fitted(test.table, features, settings).bind(test.table, features, settings)
        cutting = Cutting(self.draws, test.baseline.predicted.size, _SHARED_BLOCKS, is_wide=False)
        blocks = cut_blocks(bound.batches, cutting)
        copies = self.draws * max((len(features_of(block)) for block in blocks), default=1)
        predictor = DirectPredictor(test.model, test.model_table, copies, takes_batches)
        split, _ = self._run(
            _Route(predictor, reason, blocks, cutting, settings), bound, features, test
        )
        return replace(split, cautions=[*cautions, *split.cautions])

    def _run(
        self, route: _Route, bound: BoundSampler, features: Sequence[Feature], test: Test
    ) -> tuple[Split, list[Spot]]:
        """A feature that is in no block changes no row."""
        settings, predictor, rows = route.settings, route.predictor, test.table.n_rows
        if test.table is not test.model_table:
            predictor = ReorderedPredictor(predictor, test.positions)
        scorer = BlockScorer(
            test.table,
            predictor,
            test.baseline,
            test.objective,
            test.outcome,
            route.cutting,
            self.averages_predictions,
            route.watched,
            settings.within_job().kernels,
        )
        reports: dict[Feature, Report] = {}

        def jobs() -> Iterator[tuple[Sequence[Feature], Plan]]:
            for block in route.blocks:
                plans, found = zip(*(batch.plan(run) for batch, run in block), strict=True)
                own = features_of(block)
                reports.update(zip(own, (one for run in found for one in run), strict=True))
                yield own, plans[0] if len(plans) == 1 else Stacked(plans)

        differences, parts, spots = np.zeros((len(features), rows)), [scorer.unchanged()], []
        places = {feature: place for place, feature in enumerate(features)}
        drawn = [[places[feature] for feature in features_of(block)] for block in route.blocks]
        with progress_bar(settings.progress, len(features), "Scoring") as advance:
            advance(len(features) - sum(map(len, drawn)))
            scored = map_workers(BlockScorer.score, scorer, jobs(), settings.workers)
            for own, scores in zip(drawn, scored, strict=True):
                differences[own] = scores.differences
                parts.append(scores.statistics)
                spots += scores.spots
                advance(len(own))
        sources = np.zeros(len(features), dtype=np.int64)
        sources[[place for own in drawn for place in own]] = 1 + np.arange(len(reports))
        split = Split(
            Sample(differences, test.outcome.weights, test.outcome.units),
            test.objective.losses(test.baseline.predicted),
            test.objective.name,
            predictor.route,
            route.reason,
            [reports.get(feature) or bound.fixed.get(feature, _UNREAD) for feature in features],
            gathered(parts, sources),
            cautions=[*bound.cautions, *([_FEW_ROWS] if rows < 10 else [])],
        )
        return split, spots


@contextmanager
def _left_to_the_model() -> Iterator[None]:
    """Stages call parts of the model on other batches than it would get itself, and need more
    memory. If one fails, the ordinary route succeeds, or raises the error in the model's terms."""
    try:
        yield
    except NoShortcut:
        raise
    except Exception as error:
        raise NoShortcut(f"the shortcut failed with {error!r}") from error
