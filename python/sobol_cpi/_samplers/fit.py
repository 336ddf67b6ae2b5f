"""Fitting a built-in sampler: the shared linear stage, then a family for each feature."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from .._runtime.progress import Stages, staged_bar
from .._settings import Settings
from .._tables.schema import Feature, columns_of
from .._types import Bools, Ints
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
from .regressions.stage import LinearMethod, LinearStage, fit_linear_stage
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


def fitting_stages(settings: Settings) -> AbstractContextManager[Stages]:
    names = "columns", "look-ups", "neighbours", "lasso", "ridge", "checks", "laws"
    return staged_bar(settings.progress, "Fitting the sampler", names)


def fit_sampler(
    request: Request,
    encoded: Encoded,
    features: Sequence[Feature],
    settings: Settings,
    stages: Stages,
) -> FittedSampler:
    """Learn the law of each of `features`. It does not depend on which others are among them."""
    train, facts, design, matrix = encoded.train, encoded.facts, encoded.design, encoded.matrix
    if not facts.is_used[columns_of(features)].any():
        return ConstantSampler()
    kernels, rows = settings.kernels, train.rows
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
        stages,
    )

    ties = find_ties(features, encoded.lookups, facts, request.schema.labels)
    members, regressions = _by_kind(layout, facts, stage, ties), stage.regressions
    is_drawn = members >= Family.LINEAR
    if refits_folds:
        left_out = request.predict_by_fold(train, design, layout, is_drawn, folds, settings)
    else:
        left_out = regressions.left_out(matrix, folds, kernels)
    predicted = Predicted(train, design, layout, left_out)
    check = check_linear(
        matrix, predicted, stage.partners, members == Family.LINEAR, kernels, stages
    )
    reports = check.applied_to(_first_reports(request, stage, layout, members, rows))

    own_folds = folds if request.cross_fits else None
    trainer = FlexibleTrainer(stage.dependence, ties, own_folds, kernels)
    # The named samplers never correct their linear prediction.
    keeps_linear = np.ones(len(features), dtype=bool)
    if is_auto:
        escalates = check.fails & (rows >= _MIN_ESCALATION_ROWS)
        members = np.where(escalates, Family.FLEXIBLE, members)
        keeps_linear = _pools_suffice(trainer, predicted, escalates & (rows < _SMALL_TABLE_ROWS))
        is_corrected = (members == Family.FLEXIBLE) & ~keeps_linear
        is_small = is_corrected[layout.slot_features] & (regressions.terms(rows) < _MIN_RIDGE_TERMS)
        if is_small.any():
            regressions = regressions.made_sparse(is_small)
            predicted = replace(predicted, standard=regressions.left_out(matrix, folds, kernels))
    chosen = np.flatnonzero(members == Family.FLEXIBLE)
    flexible = trainer.fit(predicted, chosen, keeps_linear, stages.begin("laws", len(chosen)))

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
        family = trainer.fit(train, tried, is_tried, lambda _: None)
        for batch in family.bind(train, tried, trainer.kernels):
            passes[batch.chosen] = batch.misfit().pvalue >= _NONLINEAR_LEVEL
    return passes
