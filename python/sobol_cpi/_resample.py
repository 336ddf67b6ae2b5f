"""The loop of Sobol-CPI, CPI and PFI: fit the sampler, draw, predict, take loss differences, test.

Features go through the loop in blocks, whose size bounds the memory and whose number gives joblib's
workers something to share.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ._backend import BACKENDS, RUST
from ._data.schema import Feature, columns_of, features_reading, index_finder
from ._inference.differences import LossDifferences, compact
from ._inference.draws import DrawKeeper, Keeping, KeptDraws
from ._inference.folds import DrawBias, FoldResult
from ._inference.rows import KeptChanges, moments_to_keep, packed
from ._inference.serial import time_inflation, widened
from ._inference.tests import TESTS, LossChanges
from ._losses.accumulators import Accumulator, LinearMoves, LossOfMean
from ._models.predictor import Predictor
from ._models.shortcuts.shortcut import SpotCheck, SpotChecks
from ._models.shortcuts.stages.base import NoShortcut, ShortcutFailed
from ._runtime.memory import batch_bytes
from ._runtime.parallel import Settings, map_workers
from ._runtime.progress import progress_bar
from ._sampling.plans import Block, BoundSampler, FeatureDiagnostics, ResidualPlan
from ._sampling.sampler import BaseSampler
from ._sampling.stand_ins import with_mutual_stand_ins
from ._test_set import TestSet
from ._types import Floats

# A small table is still cut into this many blocks if the model is called for each of them.
_SHARED_BLOCKS = 16
# Beside the calls of a model for this many features, one pass of its preprocessing hardly counts.
_SLOW_BLOCK_FEATURES = 32
# The draws that are made at once have about this many cells, which stay in the last cache.
_STEP_CELLS = 2**20
# Where each step costs a call of a transformer, fewer and larger steps are faster.
_SHARED_STEP_CELLS = 2**22
# Draws go down a tree together, so a long table still takes this many at once.
_BUNDLED_DRAWS = 16
# A model is called once for the draws that repeat one another, among up to this many.
_COMPARED_DRAWS = 128
# Part of a feature's work cannot be shared among threads. So a block of a long table still takes
# this many columns, if their draws fit in this many cells.
_MIN_BLOCK_COLUMNS, _MIN_BLOCK_CELLS = 4, 2**23
# A linear model's draws are made and scored in one pass while they stay in the cache. With more
# rows it is faster to share the draws, and then the rows, among the threads.
_ONE_PASS_ROWS = 2**15

_MIN_ROWS = 10
_FEW_ROWS = (
    f"With under {_MIN_ROWS} test rows (in a fold), a row often draws its own value back, and the "
    "importances come out too low. Use more test rows, or fewer folds."
)


class Resampling(NamedTuple):
    """The options of the loop."""

    n_draws: int
    # How a row's draws become its loss difference. This sets Sobol-CPI apart from CPI and PFI.
    accumulator: type[Accumulator]
    settings: Settings
    # Which draws to keep, for effect curves.
    keeping: Keeping | None = None
    # The tests to run, by name. The others give NaN.
    tests: Mapping[str, Callable[[LossChanges], Floats]] = TESTS
    # The default test of a result that may later be split into segments.
    kept_test: str | None = None


class Resampled(NamedTuple):
    """What the loop found."""

    # One for each loss.
    folds: list[FoldResult]
    # For the features that are to be checked, what each adds to the predictions: see `covariance`.
    leads: Mapping[Feature, Floats]
    # The features with an exact relation in the training rows that the test rows do not bear out.
    contradicted: frozenset[Feature]


# From a feature, its diagnostics and its least p-value to whether it is to be checked.
KeepsLead = Callable[[Feature, FeatureDiagnostics, float], bool]


def resample(
    test_set: TestSet,
    sampler: BaseSampler,
    features: Sequence[Feature],
    options: Resampling,
    keeps_lead: KeepsLead | None = None,
) -> Resampled:
    """Score `features` on one test set, under each of its losses.

    If a shortcut fails, or does not match the model, the model itself does the work again.
    """
    table, predictor, settings = test_set.data.table, test_set.predictor, options.settings

    # Step 1: fit the sampler. A feature that the model never reads needs no draws.
    read = features_reading(features, predictor.columns_read)
    table.columns.check_drawn([feature.columns for feature in read])
    sampler = sampler.prepare(read, settings)

    try:
        with (
            predictor.blas_limit(),
            progress_bar(settings.progress, len(features), "Scoring") as advance,
        ):
            bound = sampler.bind(test_set.data, read)
            advance(len(features) - len(bound.features))

            # Steps 2 to 5 run on each block: see `_score_block`.
            weights = [loss.scaled_weights() for loss in test_set.losses]
            checked = predictor.features_to_check(bound.features)
            n_moments = moments_to_keep(options.kept_test, len(bound.features) * table.n_rows)
            job = _Job(test_set, options, weights, checked, keeps_lead, n_moments)
            blocks = map(bound.plan, _cut_into_blocks(bound, predictor, options))
            scored = []
            for block in map_workers(_score_block, job, blocks, _workers_for(predictor, settings)):
                scored.append(block)
                advance(len(block.features))
            predictor.check([check for block in scored for check in block.spot_checks])
    except NoShortcut as failure:
        predictor.drop_shortcut(failure)
    else:
        results = _fold_results(job, features, bound, scored)
        leads = {feature: lead for block in scored for feature, lead in block.leads.items()}
        return Resampled(results, leads, bound.contradicted)
    # The shortcut has been dropped, so this second run calls the model.
    return resample(test_set, sampler, features, options, keeps_lead)


class _Job(NamedTuple):
    """What all blocks share. It is sent to each worker once."""

    test_set: TestSet
    options: Resampling
    # For each loss, the weights of the rows in the tests.
    weights: Sequence[Floats]
    # The features of which a few draws are kept, to check the shortcut against the model.
    checked: frozenset[Feature]
    keeps_lead: KeepsLead | None
    # How many moments of each row's changes of loss the result keeps.
    n_moments: int


class _Scores(NamedTuple):
    """One block's scores under one loss."""

    # Features by rows.
    differences: Any
    moments: list[Any]
    # One for each feature.
    bias_bounds: Floats | None
    inflation: Floats
    pvalues: dict[str, Floats]


class _ScoredBlock(NamedTuple):
    features: Sequence[Feature]
    diagnostics: Sequence[FeatureDiagnostics]
    by_loss: list[_Scores]
    spot_checks: list[SpotCheck]
    leads: dict[Feature, Floats]
    draws: dict[Feature, KeptDraws]


def _score_block(job: _Job, block: Block) -> _ScoredBlock:
    """Draw one block of features, predict, take the loss differences, and test them."""
    (data, predictor, losses, _), (features, plan, diagnostics) = job.test_set, block
    n_draws, backend = job.options.n_draws, BACKENDS[job.options.settings.engine]
    accumulators = [
        job.options.accumulator(loss, weights, len(features), n_draws, backend)
        for loss, weights in zip(losses, job.weights, strict=True)
    ]
    spot_checks = SpotChecks(job.checked, predictor.baseline.predicted)
    # A user's loss may refuse a shortcut's rounding, such as a probability of -1e-17.
    guard = predictor.guard if any(loss.calls_user_code for loss in losses) else nullcontext
    keeper = DrawKeeper(job.options.keeping, features, job.test_set)

    if job.options.keeping or not _score_in_one_pass(job, block, accumulators, spot_checks):
        step = _draws_at_once(features, predictor)
        for first in range(0, n_draws, step):
            # Step 2: draw. Step 3: predict. Step 4: take the loss differences.
            draws = plan.draw(first, min(step, n_draws - first), backend, data.table)
            predictions = predictor.predict(features, draws)
            spot_checks.add(features, draws, predictions)
            keeper.add(draws, predictions, first)
            predictions = predictor.with_offset(predictions)
            for accumulator in accumulators:
                with guard():
                    accumulator.add(predictions, first)
            # Free them now, or the next step's would be made beside them.
            del draws, predictions

    by_loss, leads = [], {}
    for accumulator, loss in zip(accumulators, losses, strict=True):
        if problem := accumulator.undefined_on(features):
            raise ShortcutFailed(problem) if predictor.has_shortcut else ValueError(problem)
        with guard():
            values = accumulator.differences()
            bounds = accumulator.bias_bounds(values)
        # Step 5: test. All tests are cheap, so the result can later give whichever is asked for.
        changes = LossChanges(
            accumulator.first_draw, accumulator.moments, n_draws, data.groups, backend
        )
        pvalues = {name: test(changes) for name, test in job.options.tests.items()}
        inflation = np.ones(len(features))
        if data.time is not None:
            inflation = time_inflation(accumulator.leads(), loss, data)
            pvalues = {name: widened(own, inflation) for name, own in pvalues.items()}
        moments = packed(accumulator.moments[:, : job.n_moments])
        by_loss.append(_Scores(compact(values), moments, bounds, inflation, pvalues))

    tested = [own for scores in by_loss for own in scores.pvalues.values()]
    least = np.fmin.reduce(np.reshape(tested, (-1, len(features))), initial=np.nan)
    for index, feature in enumerate(features):
        if job.keeps_lead and job.keeps_lead(feature, diagnostics[index], least[index]):
            leads[feature] = accumulators[0].leads(index)
    return _ScoredBlock(features, diagnostics, by_loss, spot_checks.kept, leads, keeper.kept())


def _score_in_one_pass(
    job: _Job, block: Block, accumulators: Sequence[Accumulator], spot_checks: SpotChecks
) -> bool:
    """Run steps 2 to 4 in one Rust loop, if a linear model meets permuted residuals.

    Returns whether it did.
    """
    (data, predictor, losses, _), (features, plan, _) = job.test_set, block
    slopes = predictor.slopes(features) if data.table.n_rows <= _ONE_PASS_ROWS else None
    if slopes is None or not isinstance(plan, ResidualPlan):
        return False
    if not all(loss.formula for loss in losses):
        return False
    for accumulator in accumulators:
        accumulator.add_linear(LinearMoves(plan.residuals, plan.keys, slopes))

    # That loop keeps no draws, so those of the spot checks are made again.
    if chosen := [index for index, feature in enumerate(features) if feature in job.checked]:
        checked, residuals = [features[index] for index in chosen], plan.residuals[chosen]
        location = data.table.columns[columns_of(checked)] - residuals
        count = min(spot_checks.draws_to_search(residuals.size), job.options.n_draws)
        draws = RUST.permute_residuals(location, residuals, plan.keys[chosen], 0, count)
        spot_checks.add(checked, draws, predictor.predict(checked, draws))
    return True


def _fold_results(
    job: _Job, features: Sequence[Feature], bound: BoundSampler, blocks: Sequence[_ScoredBlock]
) -> list[FoldResult]:
    """Join the blocks into one result for each loss. Features that were not drawn get zeros."""
    test_set, options, count = job.test_set, job.options, len(features)
    data, predictor = test_set.data, test_set.predictor
    index_of = index_finder(features)
    indices = [np.array([index_of(feature) for feature in block.features]) for block in blocks]
    noted = {index_of(feature): entry for feature, entry in bound.fixed.items()}
    draws: list[KeptDraws | None] = [None] * count
    for own, block in zip(indices, blocks, strict=True):
        noted.update(zip(own.tolist(), block.diagnostics, strict=True))
        for feature, kept in block.draws.items():
            draws[index_of(feature)] = kept
    entries = with_mutual_stand_ins(features, noted)
    warnings = [*test_set.warnings, *predictor.warnings]
    if data.table.n_rows < _MIN_ROWS:
        warnings.append(_FEW_ROWS)

    def joined(matrices: Sequence[Any]) -> LossDifferences:
        parts = list(zip(indices, matrices, strict=True))
        return LossDifferences(count, parts, data.weights, data.groups, data.time)

    results = []
    for number, loss in enumerate(test_set.losses):
        scores = [block.by_loss[number] for block in blocks]
        pvalues = {name: np.full(count, np.nan) for name in TESTS}
        bounds, inflation = np.zeros(count), np.ones(count)
        for own, found in zip(indices, scores, strict=True):
            inflation[own] = found.inflation
            if found.bias_bounds is not None:
                bounds[own] = found.bias_bounds
            for name, values in found.pvalues.items():
                pvalues[name][own] = values
        moments = [joined([found.moments[k] for found in scores]) for k in range(job.n_moments)]
        changes = KeptChanges(moments, options.n_draws, inflation, np.full(count, np.nan))
        # A quadratic loss would add 1/n of the index, and 2/n also covers a rare class's AUC. That
        # is a share 2/(n + 2) of the estimate.
        is_biased = options.accumulator is LossOfMean and not loss.is_quadratic
        bias = DrawBias(2 / (options.n_draws + 2), bounds) if is_biased else None
        results.append(
            FoldResult(
                rows=data.rows,
                loss=loss,
                differences=joined([found.differences for found in scores]),
                pvalues=pvalues,
                diagnostics=entries,
                route=predictor.route,
                reason=predictor.reason,
                warnings=warnings,
                one_hot_sets=bound.one_hot_sets,
                bias=bias,
                draws=draws,
                changes=changes if moments else None,
            )
        )
    return results


def _workers_for(predictor: Predictor, settings: Settings) -> Settings:
    """Use no workers for a shortcut that would be done before they could be sent their share."""
    return settings if predictor.calls_model else replace(settings, workers=1)


def _cut_into_blocks(bound: BoundSampler, predictor: Predictor, options: Resampling) -> list[slice]:
    """Cut the drawn features into blocks whose draws fit in the cache.

    Without a shortcut, the cuts do not depend on the number of workers. The model then gets the
    same batches from any number of them, so they cannot change a bit of the result.
    """
    count = len(bound.features)
    if not predictor.calls_model:
        min_blocks = 1
    elif predictor.has_shortcut and options.settings.workers == 1:
        # Each block repeats the preprocessing, but a slow run should move its progress bar.
        min_blocks = 1 + count // _SLOW_BLOCK_FEATURES
    else:
        min_blocks = _SHARED_BLOCKS

    # Features that share calls take few draws at a time. Their running sums are several times the
    # size of one draw, so they are given room for two.
    column_cells = predictor.baseline.predicted.size * (
        2 if predictor.shares_calls else options.n_draws
    )
    room = min(_MIN_BLOCK_CELLS, batch_bytes() // 8)
    max_columns = max(
        _step_cells(predictor) // column_cells, min(_MIN_BLOCK_COLUMNS, room // column_cells)
    )
    starts = () if predictor.shares_calls else bound.batch_starts
    return bound.cut(math.ceil(count / min_blocks), max_columns, starts)


def _draws_at_once(features: Sequence[Feature], predictor: Predictor) -> int:
    rows, outputs = predictor.baseline.predicted.shape
    draw_cells = rows * max(len(columns_of(features)), len(features) * outputs)
    fitting = max(batch_bytes() // (8 * draw_cells), 1)
    if predictor.calls_model and not predictor.shares_calls:
        return min(_COMPARED_DRAWS, fitting)
    bundled = 1 if predictor.shares_calls else min(_BUNDLED_DRAWS, fitting)
    return max(_step_cells(predictor) // draw_cells, bundled)


def _step_cells(predictor: Predictor) -> int:
    return min(_SHARED_STEP_CELLS if predictor.shares_calls else _STEP_CELLS, batch_bytes() // 8)
