"""The projected covariance test (after Lundborg, Kim, Shah and Samworth), for groups of columns.

No sampler is right for a large group of real columns. The group then keeps some trace of the
outside columns that the draws lack, and a model that missed part of their effect gains from it.

A row's *lead* is its prediction less the mean of that prediction and its draws. This test regresses
both the lead and y on the outside columns, and asks whether the two residuals go together. Its bias
is the product of the two fits' errors, so it holds if either fit is good.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _native
from .._data.association import Parts
from .._data.columns import Columns, stride
from .._data.data import Data
from .._data.facts import ColumnFacts, describe_columns
from .._data.schema import Feature
from .._losses.loss import Loss, target_of
from .._sampling.plans import FeatureDiagnostics
from .._test_set import TestSet
from .._thresholds import (
    CLEARLY_BETTER,
    CLOSELY_TIED,
    COVARIANCE_INPUTS,
    COVARIANCE_OUTPUTS,
    COVARIANCE_TRAINING_ROWS,
    RESIDUAL_CLIP,
)
from .._types import Array, Bools, Floats, Ints, Lists
from .differences import LossDifferences
from .folds import CovarianceScores, FoldResult
from .tests import z_test

# Shortcuts and `predict` differ in their last bits. On this grid, in standard deviations, they
# feed the same trees.
_GRID = 2.0**-10
_RUN_CELLS = 2**22
_NO_TARGET = (
    "The loss gives no target to regress, so p-values of groups rest on the sampler alone, and may "
    "be too small. Confirm them under a built-in loss, or with a model of one output."
)


def is_group(feature: Feature, diagnostics: FeatureDiagnostics) -> bool:
    return len(feature.columns) > 1


def is_group_or_tied(feature: Feature, diagnostics: FeatureDiagnostics) -> bool:
    """Tell whether a feature is a group, or a column that is hard to draw given the others."""
    is_tied = diagnostics.doubtful or not diagnostics.explained <= CLOSELY_TIED
    return len(feature.columns) > 1 or is_tied


class LabelledRows(NamedTuple):
    """Training rows with their y, which improve the regression of y."""

    columns: Columns
    y: Array

    @classmethod
    def of(cls, train: Data) -> "LabelledRows | None":
        """Copy some of the rows, if they have a y."""
        if train.y is None:
            return None
        step = stride(len(train.y), COVARIANCE_TRAINING_ROWS)
        return cls(train.table.columns.take(slice(None, None, step)).copy(), train.y[::step])


class CovarianceTest:
    """The test on one test set, for the features that it `applies` to."""

    def __init__(
        self,
        test: TestSet,
        kinds: Sequence[str],
        train: LabelledRows | None,
        applies: Callable[[Feature, FeatureDiagnostics], bool],
        overrides: bool,
    ) -> None:
        self.applies, self._overrides, self._warnings = applies, overrides, []
        if train is not None and any(loss.aims_at_target for loss in test.losses):
            try:
                train = train._replace(y=target_of(train.y, test.predictor.model))
            except ValueError as error:
                train = None
                self._warnings = [f"y_train is not used to test groups, as it is unlike y. {error}"]
        self._by_loss = [
            _Regressions(test.data, kinds, loss, train if loss.aims_at_target else None)
            for loss in test.losses
        ]

    def add_to(
        self,
        folds: Sequence[FoldResult],
        features: Sequence[Feature],
        leads: Mapping[Feature, Floats],
    ) -> list[FoldResult]:
        """Test the features that have `leads`, and add their scores to each loss's result."""
        if not (moved := [feature for feature, lead in leads.items() if lead.any()]):
            return list(folds)
        stacked = np.array([leads[feature] for feature in moved])

        def run(regressions: _Regressions) -> CovarianceScores:
            found = dict(zip(moved, regressions.scores(moved, stacked), strict=True))
            scores = np.array([found.get(feature, np.nan) for feature in features])
            return CovarianceScores(scores, self._overrides)

        # All the losses that aim at the target would get the same answer.
        tested, shared = [], None
        for fold, regressions in zip(folds, self._by_loss, strict=True):
            if fold.loss.aims_at_target:
                shared = shared or run(regressions)
                fold = replace(fold, covariance=shared, warnings=[*fold.warnings, *self._warnings])
            elif fold.loss.predicted.shape[1] == 1:
                fold = replace(fold, covariance=run(regressions))
            else:
                fold = replace(fold, warnings=[*fold.warnings, _NO_TARGET])
            tested.append(fold)
        return tested


@dataclass(frozen=True)
class _Regressions:
    """The regressions of the test under one loss."""

    data: Data
    kinds: Sequence[str]
    loss: Loss
    # Its y is rows by outputs.
    train: LabelledRows | None

    def scores(self, groups: Sequence[Feature], leads: Floats) -> Floats:
        """Give each group a score that is standard normal under the null, and large if it matters.

        `leads` are groups by rows by outputs. The mean that they are measured from is the same
        whichever draw is the original, so it may be conditioned on. A group with no column outside
        it is drawn exactly, and gets NaN.
        """
        inputs = Lists.of([self._outside(group) for group in groups])
        found, tested = np.full(len(groups), np.nan), np.flatnonzero(inputs.sizes)
        step = max(1, _RUN_CELLS // leads[0].size)
        for start in range(0, len(tested), step):
            run = tested[start : start + step]
            products = self._products(inputs.take(run), leads[run])
            # Weights do not change whether a group matters, and those that follow y would bias it.
            sample = LossDifferences.of(products, np.ones(products.shape[1]), self.data.groups)
            tails = z_test(
                sample.mean, sample.std_error, sample.freedom or sample.effective_size - 1
            )
            found[run] = -special.ndtri(tails.clip(1e-300, 1 - 1e-3))
        return found

    @cached_property
    def _facts(self) -> ColumnFacts:
        return describe_columns(self.data.table.columns, self.kinds)

    @cached_property
    def _outputs(self) -> Ints:
        predicted = self.loss.predicted
        if self.loss.is_classification and predicted.shape[1] == 2:
            return np.array([1])
        spreads = predicted.std(axis=0) / (predicted.std(axis=0).max() or 1.0)
        return np.argsort(-spreads.round(3), kind="stable")[:COVARIANCE_OUTPUTS]

    @cached_property
    def _ranking(self) -> Ints:
        """The columns, those most associated with the predictions first."""
        table, used = self.data.table.columns, np.flatnonzero(self._facts.is_used)
        if len(used) <= COVARIANCE_INPUTS:
            return used
        predicted = Parts.of_numbers(_on_grid(self.loss.predicted.T[self._outputs]))
        parts = (Parts.of(table, self._facts, run, len(used)) for run in table.runs(used))
        scores = np.hstack([predicted.associations(one) for one in parts])
        return used[np.argsort(-scores.max(axis=0), kind="stable")]

    def _outside(self, group: Feature) -> Ints:
        leading = self._ranking[: COVARIANCE_INPUTS + len(group.columns)]
        return leading[~np.isin(leading, group.columns)][:COVARIANCE_INPUTS]

    def _products(self, inputs: Lists, leads: Floats) -> Floats:
        """Multiply the two residuals and sum over the outputs. Returns groups by rows."""
        columns = np.unique(inputs.items)
        learner = _Learner(
            self._facts.coded(self.data.table.columns, columns),
            self._facts.is_categorical[columns],
            inputs._replace(items=np.searchsorted(columns, inputs.items)),
        )
        centres = self.loss.predicted - leads
        responses = np.array([self._response(centre) for centre in centres])
        # Square roots keep a few far-out rows from ruling the sum. Any function of X is valid.
        leads = np.sign(leads) * np.sqrt(np.abs(leads))
        products = np.zeros(leads.shape[:2])
        for output in self._outputs:
            y = responses[..., output]
            fitted = self._fit_y(learner, columns, y, output)
            residuals = _residuals(learner, y, fitted, centres[..., output])
            products += (leads[..., output] - learner.fitted(leads[..., output])) * residuals
        return products

    def _response(self, centre: Floats) -> Floats:
        """Give what a model should follow to lower the loss, near the predictions `centre`.

        Unless that is the target, it is one Newton step from `centre`, which for squared error
        would give y.
        """
        loss, predicted = self.loss, self.loss.predicted
        if loss.aims_at_target:
            return loss.target
        # Stay within the range of the predictions, where the loss is known to be defined.
        step = min(predicted.std(), np.ptp(predicted) / 4)
        middle = centre.clip(predicted.min() + step, predicted.max() - step)
        low, level, high = (loss.of_rows(middle + side * step) for side in (-1, 0, 1))
        slopes, curvature = (high - low) / 2, np.mean(low - 2 * level + high)
        # A loss that is all but straight gets a step of limited length.
        curvature = max(curvature, 1e-3 * np.abs(slopes).mean(), np.finfo(float).tiny)
        return middle - step * (slopes / curvature)[:, None]

    def _fit_y(self, learner: "_Learner", columns: Ints, y: Floats, output: int) -> Floats:
        """Predict y from the outside columns, learning from all the rows that have one."""
        if self.train is None:
            return learner.fitted(y)
        known = self._facts.coded(self.train.columns, columns)
        both = replace(learner, values=np.hstack([learner.values, known]))
        targets = np.hstack([y, np.tile(self.train.y[:, output], (len(y), 1))])
        return both.fitted(targets)[:, : y.shape[1]]


class RegressionBatch(NamedTuple):
    """Regressions on the columns of one table, for the flexible learner in Rust."""

    # Columns by rows, with NaN where missing. A nominal column holds codes, by falling frequency.
    values: Floats
    is_nominal: Bools
    # For each regression: its columns, and its target on the first rows, which may be all.
    # A target is about standard, or all 0 and 1.
    inputs: Lists
    targets: Floats


@dataclass(frozen=True)
class _Learner:
    """One regression for each group, on the columns outside it.

    It is fitted on the very rows that it is tested on. Under the null that is sound, since neither
    y nor those columns say anything of the group; and it leaves no trace of its own terms.
    """

    values: Floats
    is_nominal: Bools
    inputs: Lists

    def fitted(self, targets: Floats, hints: Sequence[Floats] = ()) -> Floats:
        """Fit one target for each group. Each hint gives each group one more column of its own."""
        count, added = len(targets), len(targets) * len(hints)
        owners = np.concatenate([self.inputs.item_lists, np.arange(added) % count])
        columns = np.concatenate([self.inputs.items, len(self.values) + np.arange(added)])
        centre, scale = (0.0, 1.0) if _is_binary(targets) else _moments(targets)
        problem = RegressionBatch(
            np.vstack([self.values, *map(_on_grid, hints)]),
            np.append(self.is_nominal, np.zeros(added, dtype=bool)),
            Lists.gathered(owners, columns, count),
            targets if _is_binary(targets) else _on_grid(targets),
        )
        return centre + scale * _native.regress(problem)


def _residuals(learner: _Learner, y: Floats, fitted: Floats, centres: Floats) -> Floats:
    """Give what is left of y by its fit, or by a second fit that also sees `centres`."""
    residuals = y - fitted
    is_weak = _moments(y - centres)[1] < CLEARLY_BETTER * _moments(residuals)[1]
    if len(weak := np.flatnonzero(is_weak)):
        learner = replace(learner, inputs=learner.inputs.take(weak))
        residuals[weak] = y[weak] - learner.fitted(y[weak], [fitted[weak], centres[weak]])
    if not _is_binary(y):
        limits = RESIDUAL_CLIP * np.abs(residuals).mean(axis=1, keepdims=True)
        residuals = residuals.clip(-limits, limits)
    return residuals - residuals.mean(axis=1, keepdims=True)


def _is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """Give each row's mean and standard deviation, at any scale. The latter is never 0."""
    centre = values.mean(axis=1, keepdims=True)
    sizes = np.abs(values - centre).max(axis=1, keepdims=True) + np.finfo(float).tiny
    spread = sizes * ((values - centre) / sizes).std(axis=1, keepdims=True)
    return centre, np.where(spread > 0, spread, sizes)


def _on_grid(values: Floats) -> Floats:
    centre, scale = _moments(values)
    return np.rint((values - centre) / scale / _GRID) * _GRID
