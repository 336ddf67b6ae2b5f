"""Fitting a built-in sampler: the shared linear stage, then a family for each feature."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._kernels.api import Kernels
from .._runtime.progress import progress_bar
from .._settings import Settings
from .._tables.schema import Feature
from .._types import Bools, Floats, Ints
from .api import FittedSampler, Report
from .checks import check_linear
from .columns import ColumnFacts
from .encoded import Encoded
from .families.flexible import FlexibleTrainer
from .families.linear import LinearFamily
from .fitted import (
    CONSTANT_IN_TRAINING,
    ConstantSampler,
    CrossFittedSampler,
    Families,
    Family,
    TrainedSampler,
)
from .folds import assign_folds, fold_seeds
from .layout import Layout
from .predicted import Predicted
from .regressions.stage import LinearMethod, LinearStage, Regressions, fit_linear_stage
from .relations import Tie, find_ties, linear_note, one_hot_cautions
from .request import Request

# With fewer training rows the check has no power, and a flexible fit nothing to learn from.
_MIN_ESCALATION_ROWS = 60
# A nonlinear location leaves less to redraw, which costs power, while the harm of a given misfit
# grows with the number of rows. So a small table gets one only on strong evidence.
_SMALL_TABLE_ROWS, _NONLINEAR_LEVEL = 500, 1e-5
# A ridge of fewer terms adds nothing to a flexible law's own. Its predictions may also be tied, and
# trees would then read the target off their correction for leverage.
_MIN_RIDGE_TERMS = 32


def fit_sampler(
    request: Request, encoded: Encoded, features: Sequence[Feature], settings: Settings
) -> FittedSampler:
    """Learn the law of each of `features`. It does not depend on which others are among them."""
    columns = [column for feature in features for column in feature.columns]
    if not encoded.facts.is_used[columns].any():
        return ConstantSampler()
    with progress_bar(settings.progress, 3, "Fitting the sampler", unit="stage") as advance:
        return _fit(request, encoded, features, settings, advance)


def _fit(
    request: Request,
    encoded: Encoded,
    features: Sequence[Feature],
    settings: Settings,
    advance: Callable[[int], object],
) -> FittedSampler:
    train, facts, design, matrix = encoded.train, encoded.facts, encoded.design, encoded.matrix
    kernels, rows = settings.kernels, train.values.shape[1]
    is_auto = request.method is LinearMethod.AUTO
    seeds = fold_seeds(request.seed) if request.cross_fits else [request.seed]
    layout = Layout.of(features, seeds[0])
    folds = assign_folds(rows, request.seed, request.units)
    refits_folds = request.cross_fits and not is_auto
    stage = fit_linear_stage(
        encoded.products,
        design,
        layout,
        LinearMethod.SPARSE if refits_folds else request.method,
        kernels,
    )
    advance(1)

    ties = find_ties(features, encoded.lookups, facts, request.schema.labels)
    members, regressions = _by_kind(layout, facts, stage, ties), stage.regressions
    is_drawn = members >= Family.LINEAR
    if refits_folds:
        left_out = request.predict_by_fold(train, design, layout, is_drawn, folds, settings)
    else:
        left_out = regressions.predict_left_out(matrix, folds, kernels)
    predicted = Predicted(train, design, layout, left_out)
    check = check_linear(matrix, predicted, stage.partners, members == Family.LINEAR, kernels)
    reports = check.applied_to(_first_reports(request, stage, layout, members, rows))
    advance(1)

    own_folds = folds if request.cross_fits else None
    trainer = FlexibleTrainer(stage.dependence, ties, own_folds, kernels)
    # The named samplers never correct their linear prediction.
    keeps_linear = np.ones(len(features), dtype=bool)
    if is_auto:
        escalates = check.fails & (rows >= _MIN_ESCALATION_ROWS)
        members = np.where(escalates, Family.FLEXIBLE, members)
        keeps_linear = _pools_suffice(trainer, predicted, escalates & (rows < _SMALL_TABLE_ROWS))
        is_corrected = (members == Family.FLEXIBLE) & ~keeps_linear
        regressions, predicted = _without_small_ridges(
            regressions, predicted, is_corrected, matrix, folds, kernels
        )
    chosen = np.flatnonzero(members == Family.FLEXIBLE)
    flexible = trainer.fit(predicted, chosen, keeps_linear) if len(chosen) else None
    advance(1)

    linear = LinearFamily(request.method is LinearMethod.GAUSSIAN, is_auto, own_folds, seeds)
    redundant = {
        features[feature]: partners for feature, partners in sorted(stage.redundant.items())
    }
    cautions = (
        one_hot_cautions(redundant, train, facts, request.schema) if request.warns_of_sets else []
    )
    families = Families(design, layout, members, reports, ties, linear, flexible, cautions)
    if request.cross_fits:
        return CrossFittedSampler(families, predicted)
    regressors = request.regressors(train, design, layout, is_drawn, settings)
    return TrainedSampler(families, regressions, regressors, stage.partners)


def _by_kind(
    layout: Layout, facts: ColumnFacts, stage: LinearStage, ties: Mapping[Feature, Tie]
) -> Ints:
    """Each feature's family by its columns and their exact relations, before any fit is checked."""
    members = np.where(layout.has_any(facts.has_classes), Family.FLEXIBLE, Family.LINEAR)
    for place, feature in enumerate(layout.features):
        if feature in ties:
            members[place] = Family.LOOKUP if ties[feature].is_determined else Family.FLEXIBLE
    members[list(stage.redundant)] = members[~layout.has_any(facts.is_used)] = Family.FIXED
    return members


def _first_reports(
    request: Request, stage: LinearStage, layout: Layout, members: Ints, rows: int
) -> list[Report]:
    """The name of each feature's regression, or why it is fixed."""
    names = [request.name] * len(members)
    if request.method is LinearMethod.AUTO:
        names = np.where(layout.total(stage.regressions.terms(rows) > 0), "ridge", "lasso").tolist()
    reports = [
        CONSTANT_IN_TRAINING if family == Family.FIXED else Report(name)
        for name, family in zip(names, members.tolist(), strict=True)
    ]
    for feature, partners in stage.redundant.items():
        reports[feature] = Report("none", note=linear_note(partners, request.schema))
    return reports


def _pools_suffice(trainer: FlexibleTrainer, train: Predicted, is_tried: Bools) -> Bools:
    """By feature: whether its check passes once residuals are scaled and exchanged locally."""
    passes = is_tried.copy()
    if len(tried := np.flatnonzero(is_tried)):
        batch = trainer.fit(train, tried, is_tried).bind(train, tried, trainer.kernels)
        passes[tried] = batch.misfit().pvalue >= _NONLINEAR_LEVEL
    return passes


def _without_small_ridges(
    regressions: Regressions,
    train: Predicted,
    is_corrected: Bools,
    matrix: Floats,
    folds: Ints,
    kernels: Kernels,
) -> tuple[Regressions, Predicted]:
    is_small = is_corrected[train.layout.slot_features] & (
        regressions.terms(len(folds)) < _MIN_RIDGE_TERMS
    )
    if not is_small.any():
        return regressions, train
    standard = regressions.refit_sparse(matrix, is_small, folds, kernels)
    np.copyto(standard, train.standard, where=~is_small[:, None])
    return regressions.made_sparse(is_small), replace(train, standard=standard)
