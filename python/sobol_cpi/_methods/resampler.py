"""The pipeline that Sobol-CPI, CPI and PFI share: table, sampler, draws, predictor, losses."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._predictors.api import Predictor, Spot
from .._predictors.changed_rows import calling_predictor
from .._predictors.checks import Shortcut
from .._predictors.readers.linear_models import looks_linear
from .._predictors.reordered import ReorderedPredictor
from .._predictors.replay import Replay
from .._predictors.stages.base import NoShortcut
from .._runtime.progress import progress_bar
from .._runtime.threads import fork_safe_openmp, serial_blas
from .._runtime.workers import map_workers
from .._samplers.api import BoundSampler, PendingSampler, Plan, Report
from .._samplers.plans import Stacked
from .._scoring.blocks import BlockScorer
from .._scoring.cuts import Block, Cutting, cut_blocks, features_of
from .._scoring.spots import watched_among
from .._scoring.tally import Drawing, Yardstick
from .._settings import Settings
from .._statistics.differences import Differences, Piece
from .._statistics.evidence import Split
from .._statistics.exchangeability import gathered
from .._statistics.sample import Sample
from .._tables.schema import Feature, features_reading
from .._types import Floats
from .confirmation import Confirmer
from .procedure import Test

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


class _Drawn(NamedTuple):
    # By loss.
    splits: list[Split]
    spots: list[Spot]
    # For the features that are to be confirmed: the summed changes of prediction.
    shifts: dict[Feature, Floats]


def blas_limit(estimator: Any, settings: Settings) -> AbstractContextManager[Any]:
    # Idle BLAS threads spin for longer than the linear shortcut runs, on the cores it needs.
    is_brief = settings.allows_shortcuts and looks_linear(estimator)
    return serial_blas() if is_brief else nullcontext()


class Resampler:
    """Scores lists of features on one set of test rows. The model is read only once."""

    def __init__(
        self, drawing: Drawing, test: Test, confirmer: Confirmer, settings: Settings
    ) -> None:
        self._drawing, self._test, self._confirmer = drawing, test, confirmer
        self._settings, self._estimator = settings, test.model.estimator
        self._shortcut: Shortcut | None = None
        # Why there is no shortcut, once that is known.
        self._refusal = (
            "" if settings.allows_shortcuts else f"engine={settings.engine!r} was asked for"
        )
        self._replay: Replay | None = None
        self._spots: list[Spot] = []

    def score(self, features: Sequence[Feature], sampler: PendingSampler) -> list[Split]:
        """By loss. They count only once `verify` has passed."""
        with fork_safe_openmp():
            splits, spots, shifts = self._drawn(features, sampler)
        self._spots += spots
        return self._confirmer.confirmed(splits, features, shifts, self._drawing.draws)

    def verify(self) -> bool:
        """Hold the shortcut to the model on some of all its draws. If that fails, everything must
        be scored again, and the model itself will then do it."""
        shortcut, self._shortcut = self._shortcut, None
        if shortcut is None:
            return True
        spots, self._spots = [spot.at(self._test.positions) for spot in self._spots], []
        try:
            with (
                fork_safe_openmp(),
                blas_limit(self._estimator, self._settings),
                _left_to_the_model(),
            ):
                shortcut.check(spots)
        except NoShortcut as refusal:
            self._refusal = self._refusal or str(refusal)
            return False
        return True

    def _drawn(self, features: Sequence[Feature], sampler: PendingSampler) -> _Drawn:
        if not self._refusal:
            try:
                return self._by_shortcut(features, sampler)
            except NoShortcut as refusal:
                self._refusal = str(refusal)
                # Draws that it has already scored are still to be verified.
                self._shortcut = self._shortcut if self._spots else None
        return self._by_model(features, sampler)

    def _by_shortcut(self, features: Sequence[Feature], pending: PendingSampler) -> _Drawn:
        test, settings = self._test, self._settings
        if self._shortcut is None:
            with blas_limit(self._estimator, settings), _left_to_the_model():
                self._shortcut = Shortcut(
                    test.model, test.baseline, test.model_table, settings.kernels
                )
        predictor = self._shortcut.predictor
        read = features_reading(features, predictor.is_read[test.positions])
        test.table.columns.check_drawn([feature.columns for feature in read])
        sampler = pending.fitted(test.table, read, settings)
        # Any other shortcut is done before workers could be sent their share.
        is_slow = predictor.calls_for_each_feature
        own = settings if is_slow else replace(settings, workers=1)
        with blas_limit(self._estimator, settings):
            bound = sampler.bind(test.table, read, settings)
            # Each block repeats the preprocessing, but a slow run should move its progress bar.
            least_blocks = (
                _SHARED_BLOCKS if own.workers > 1 else 1 + is_slow * len(read) // _SLOW_BLOCK
            )
            cutting = Cutting(
                self._drawing.draws,
                test.baseline.predicted.size,
                least_blocks,
                predictor.shares_calls,
            )
            blocks = cut_blocks(bound.batches, cutting)
            drawn = [feature for block in blocks for feature in features_of(block)]
            reason = f"{predictor.description}; matched the model on original rows and on draws"
            watched = watched_among(drawn, test.table.n_columns)
            with _left_to_the_model():
                route = _Route(predictor, reason, blocks, cutting, own, watched)
                return self._run(route, bound, features)

    def _by_model(self, features: Sequence[Feature], pending: PendingSampler) -> _Drawn:
        test, settings, reason = self._test, self._settings, self._refusal
        test.table.columns.check_drawn([feature.columns for feature in features])
        self._replay = self._replay or test.replay(features, settings)
        takes_batches, cautions = self._replay
        if not takes_batches:
            reason += "; called once for each draw, as it does not take other batches of rows"
        bound = pending.fitted(test.table, features, settings).bind(test.table, features, settings)
        cutting = Cutting(
            self._drawing.draws, test.baseline.predicted.size, _SHARED_BLOCKS, is_wide=False
        )
        blocks = cut_blocks(bound.batches, cutting)
        copies = self._drawing.draws * max((len(features_of(block)) for block in blocks), default=1)
        predictor = calling_predictor(
            test.model, test.model_table, test.baseline.predicted, copies, takes_batches
        )
        found = self._run(_Route(predictor, reason, blocks, cutting, settings), bound, features)
        return found._replace(splits=[split.cautioned(cautions) for split in found.splits])

    def _run(self, route: _Route, bound: BoundSampler, features: Sequence[Feature]) -> _Drawn:
        """A feature that is in no block changes no row."""
        test = self._test
        settings, predictor, rows = route.settings, route.predictor, test.table.n_rows
        if test.table is not test.model_table:
            predictor = ReorderedPredictor(predictor, test.positions)
        weights, units = test.outcome.weights, test.outcome.units
        tolerance = test.baseline.tolerance
        sticks = [Yardstick.of(one, tolerance, weights, units) for one in test.objectives.values()]
        scorer = BlockScorer(
            test.table,
            predictor,
            sticks,
            route.cutting,
            self._drawing,
            route.watched,
            settings.within_job().kernels,
        )
        reports: dict[Feature, Report] = {}
        shifts: dict[Feature, Floats] = {}

        def jobs() -> Iterator[tuple[Sequence[Feature], Plan]]:
            for block in route.blocks:
                plans, found = zip(*(batch.plan(run) for batch, run in block), strict=True)
                own = features_of(block)
                reports.update(zip(own, (one for run in found for one in run), strict=True))
                yield own, plans[0] if len(plans) == 1 else Stacked(plans)

        # By loss.
        pieces: list[list[Piece]] = [[] for _ in sticks]
        statistics, spots = [[scorer.unchanged()] for _ in sticks], []
        places = {feature: place for place, feature in enumerate(features)}
        drawn = [[places[feature] for feature in features_of(block)] for block in route.blocks]
        with progress_bar(settings.progress, len(features), "Scoring") as advance:
            advance(len(features) - sum(map(len, drawn)))
            scored = map_workers(BlockScorer.score, scorer, jobs(), settings.workers)
            for own, scores in zip(drawn, scored, strict=True):
                for place, shift in zip(own, scores.shifts, strict=False):
                    if self._confirmer.applies(features[place], reports[features[place]]):
                        shifts[features[place]] = shift.copy()
                for loss, tallied in enumerate(scores.by_loss):
                    pieces[loss].append(Piece.of(np.array(own), tallied.differences))
                    statistics[loss].append(tallied.statistics)
                spots += scores.spots
                advance(len(own))
        sources = np.zeros(len(features), dtype=np.int64)
        sources[[place for own in drawn for place in own]] = 1 + np.arange(len(reports))
        draws, averages, _ = self._drawing
        splits = [
            Split(
                Sample(Differences(len(features), rows, values), weights, units),
                stick.objective.own_losses,
                predictor.route,
                route.reason,
                [reports.get(feature) or bound.fixed.get(feature, _UNREAD) for feature in features],
                gathered(parts, sources),
                cautions=[*bound.cautions, *([_FEW_ROWS] if rows < 10 else [])],
                bias=averages * stick.objective.averaging_bias(draws),
            )
            for stick, values, parts in zip(sticks, pieces, statistics, strict=True)
        ]
        return _Drawn(splits, spots, shifts)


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
