"""The loop of LOCO: refit the model without each feature, predict, and take loss differences."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ._backend import BACKENDS, RUST, Backend
from ._data.data import Data
from ._data.schema import Feature
from ._data.table import Table
from ._inference.differences import LossDifferences
from ._inference.folds import FoldResult
from ._inference.rows import KeptChanges
from ._inference.serial import time_inflation, widened
from ._inference.tests import REFIT_TESTS, TESTS, LossChanges
from ._losses.loss import Loss
from ._losses.metrics import bind_loss
from ._models.copies import has_frozen_part, may_name_columns, seeded_copy
from ._models.libraries import library_of
from ._models.model import Model, target_for
from ._models.offsets import Offset
from ._models.omission import Omission, fitted_without
from ._runtime.messages import noting
from ._runtime.parallel import Settings, run_jobs
from ._runtime.seeds import derive
from ._sampling.plans import FeatureDiagnostics
from ._sampling.sampler import find_stand_ins
from ._test_set import FittedModel, TestSet
from ._types import Array, Floats


@dataclass
class Refit:
    """The model as refitted without one feature."""

    feature: Feature
    # None if no other column varies.
    estimator: Any
    omission: Omission

    @property
    def note(self) -> str:
        if self.estimator is None:
            return "no other column varies, so the model without it is the best constant"
        return "" if self.omission.is_dropped else "held constant in the refit, not dropped"


class Refits(NamedTuple):
    """The full model, and its refit without each feature."""

    model: FittedModel
    by_feature: list[Refit]
    # Those of the training rows, from which the best constant is found.
    y: Array
    weights: Floats
    offset: Floats | None


def refit_without_each(
    fitted: FittedModel, train: Data, fit_params: Mapping[str, Any], settings: Settings
) -> Refits:
    """Fit a copy of the model without each of its features in turn."""
    columns, features = train.table.columns, fitted.schema.features
    is_nested = columns.has_form("other")
    varying = set(np.flatnonzero(is_nested | columns.summarise().varies).tolist())
    job = _RefitJob(fitted, train.table, target_for(train.y, fitted.estimator), fit_params, varying)
    refits = run_jobs(_refit, job, features, settings, "Refitting")
    weights = _training_weights(fit_params, train.table.n_rows)
    return Refits(fitted, refits, job.y, weights, train.offset)


def score_refits(test: TestSet, refits: Refits, settings: Settings) -> list[FoldResult]:
    """Compare each refit with the full model on one test set. Returns a result for each loss."""
    data, predictor, backend = test.data, test.predictor, BACKENDS[settings.engine]
    warnings = [*test.warnings, *predictor.warnings, *_unlike_users_model(refits.model, test)]
    weights = [loss.scaled_weights() for loss in test.losses]
    job = _ScoreJob(test, weights, refits.y, refits.weights, refits.offset, backend)
    scored = run_jobs(_score, job, refits.by_feature, settings, "Scoring")
    stand_ins = find_stand_ins(refits.model.schema, data, refits.model.seed, settings)
    diagnostics = [
        FeatureDiagnostics("none", note=refit.note, stand_ins=names)
        for refit, names in zip(refits.by_feature, stand_ins, strict=True)
    ]

    results = []
    for loss, *by_feature in zip(test.losses, *scored, strict=True):
        differences, changes, inflation = map(np.array, zip(*by_feature, strict=True))
        tested = LossChanges(changes, None, 1, data.groups, backend)
        pvalues = {name: widened(TESTS[name](tested), inflation) for name in REFIT_TESTS}
        moment = LossDifferences.of(changes.astype(np.float32), data.weights, data.groups)
        results.append(
            FoldResult(
                rows=data.rows,
                loss=loss,
                differences=LossDifferences.of(differences, data.weights, data.groups, data.time),
                pvalues=pvalues,
                diagnostics=diagnostics,
                route="refit",
                reason="LOCO refits the model",
                warnings=warnings,
                changes=KeptChanges([moment], 1, inflation, np.full(len(inflation), np.nan)),
            )
        )
    return results


def on_disjoint_halves(fold: FoldResult, seed: int) -> FoldResult:
    """Take the refit's loss on one half of the rows and the full model's on the other (LOCO-W)."""
    weights, groups = fold.differences.weights, fold.differences.groups
    units = np.arange(len(weights)) if groups is None else groups
    if (count := units.max() + 1) < 4:
        raise ValueError(
            f"LOCO(split=True) needs at least 4 rows or groups in each test set; got {count}."
        )
    halves = np.random.default_rng(derive(seed, "halves")).permutation(count)[units] % 2
    scale, losses = weights.sum() / np.bincount(halves, weights)[halves], fold.loss.baseline_losses
    differences = fold.differences.take(np.arange(fold.differences.n_features))
    differences = scale * np.where(halves == 1, differences + losses, -losses)
    blocks = [(np.arange(len(differences)), differences)]
    return replace(fold, differences=replace(fold.differences, blocks=blocks, halves=halves))


class _RefitJob(NamedTuple):
    fitted: FittedModel
    table: Table
    y: Array
    fit_params: Mapping[str, Any]
    varying_columns: set[int]


def _refit(job: _RefitJob, feature: Feature) -> Refit:
    if job.varying_columns.issubset(feature.columns):
        return Refit(feature, None, Omission(feature.columns, is_dropped=True))
    estimator, table = job.fitted.estimator, job.table
    new_estimator = partial(seeded_copy, estimator, job.fitted.seed)
    may_drop = not may_name_columns(estimator, job.fit_params, table.native.shape)
    with noting(f"Raised while refitting without feature {feature.name!r}."):
        refitted, omission = fitted_without(
            feature.columns, new_estimator, table, job.y, job.fit_params, may_drop=may_drop
        )
    return Refit(feature, refitted, omission)


class _ScoreJob(NamedTuple):
    test: TestSet
    # For each loss, the weights of the rows in the tests.
    weights: list[Floats]
    training_y: Array
    training_weights: Floats
    training_offset: Floats | None
    backend: Backend


def _score(job: _ScoreJob, refit: Refit) -> list[tuple[Floats, Floats, float]]:
    """Score one refit under each loss.

    Returns its loss differences, the changes of loss that are tested, and their `time_inflation`.
    """
    data, scored = job.test.data, []
    with noting(f"Raised while scoring feature {refit.feature.name!r}."):
        refitted = _predict(job.test, refit)
        for loss, weights in zip(job.test.losses, job.weights, strict=True):
            predicted = _best_constant(job, loss) if refitted is None else refitted
            is_unchanged = np.abs(predicted - loss.predicted) <= loss.tolerance
            predicted = np.where(is_unchanged, loss.predicted, predicted)
            changes = weights * (loss.of_rows(predicted) - loss.of_rows(loss.predicted))
            (inflation,) = time_inflation((loss.predicted - predicted)[None], loss, data)
            scored.append((loss.differences(predicted, job.backend), changes, inflation))
    return scored


def predict_without(test: TestSet, estimator: Any, omission: Omission) -> tuple[Floats, Floats]:
    """Predict on the test rows with a refit. Returns that without any offset, and with it."""
    model = replace(test.predictor.model, estimator=estimator)
    predicted = model.as_matrix(model.call(omission.apply(test.data.table)), len(test.data.rows))
    return predicted, _with_offset(model, predicted, test.data)


def _predict(test: TestSet, refit: Refit) -> Floats | None:
    """Predict with a refit. Returns None if it has no column to go by."""
    if refit.estimator is None:
        return None
    original = test.predictor.baseline.predicted
    predicted, with_offset = predict_without(test, refit.estimator, refit.omission)
    # A pipeline may select only the columns that were held constant. What a model makes of
    # nothing is arbitrary: neighbours, say, give the mean of the first few rows.
    is_empty = not np.ptp(predicted, axis=0).any() and np.ptp(original, axis=0).any()
    return None if is_empty and not refit.omission.is_dropped else with_offset


def _with_offset(model: Model, predicted: Floats, data: Data) -> Floats:
    return predicted if data.offset is None else Offset.of(model, data.offset).apply(predicted)


def _best_constant(job: _ScoreJob, loss: Loss) -> Floats:
    """Predict, for every test row, the constant that does best on the training rows."""
    predictor, outputs = job.test.predictor, loss.predicted.shape[1]
    # A loss is bound to predictions, though the best constant hardly depends on them.
    stand_in = replace(
        predictor.baseline, predicted=np.resize(loss.predicted, (len(job.training_y), outputs))
    )
    trained = bind_loss(
        loss.metric, predictor.model, stand_in, job.training_y, job.training_weights
    )
    if loss.offset is not None and job.training_offset is not None:
        trained = replace(trained, offset=replace(loss.offset, values=job.training_offset))
    return loss.predicting(trained.null_model())


def _training_weights(fit_params: Mapping[str, Any], rows: int) -> Floats:
    for name, weights in fit_params.items():
        # A pipeline takes them under the name of a step.
        if name.split("__")[-1] == "sample_weight" and np.ndim(weights) == 1:
            return np.array(weights, dtype=float)
    return np.ones(rows)


def _unlike_users_model(fitted: FittedModel, test: TestSet) -> list[str]:
    """Warn where the refits do not show what the user's model would be without a feature."""
    warnings, table = [], test.data.table
    if has_frozen_part(fitted.estimator):
        warnings.append(
            "A part of the estimator is frozen, so LOCO cannot refit it without a feature. Pass it "
            "unfrozen, or use conditional_importance."
        )
    if fitted.users_model is None:
        return warnings
    users = replace(test.predictor.model, estimator=fitted.users_model)
    classes = library_of(users.estimator).classes(users.estimator)
    if users.classes is not None and classes is not None and list(classes) != list(users.classes):
        raise ValueError(
            "y_train does not have the classes of the fitted estimator. Pass its training labels."
        )
    predicted = users.as_matrix(users.call(table.copy()), table.n_rows)
    if not test.predictor.baseline.is_reproduced_by(predicted):
        loss, weights = test.losses[0], test.data.weights
        predicted = _with_offset(users, predicted, test.data)
        ours = np.average(loss.baseline_losses, weights=weights)
        theirs = ours + np.average(loss.differences(predicted, RUST), weights=weights)
        warnings.append(
            f"Fitted again on X_train, the estimator predicts differently (loss {ours:.4g}, where "
            f"yours has {theirs:.4g}). LOCO describes that new fit. To describe yours, pass its "
            "training rows, give fit_params all that its fit was given, and set its random_state."
        )
    return warnings
