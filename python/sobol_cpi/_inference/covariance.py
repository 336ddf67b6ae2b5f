"""The projected covariance test (after Lundborg, Kim, Shah and Samworth).

Where a sampler misfits, the real feature keeps some trace of the other columns that its draws lack,
and a model that missed part of their effect gains from it. The ordinary tests then reject.

A row's *lead* is its prediction less the mean of that prediction and its draws. This test regresses
both the lead and y on the other columns, and asks whether the two residuals go together. Its bias
is the product of the two fits' errors, so it holds if either fit is good.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.columns import Columns, spread_rows
from .._data.data import Data
from .._data.levels import WithinLevels
from .._data.schema import Feature
from .._losses.loss import Loss
from .._thresholds import (
    CLEARLY_BETTER,
    COVARIANCE_OUTPUTS,
    COVARIANCE_TRAINING_ROWS,
    RESIDUAL_CLIP,
)
from .._types import Array, Floats, Ints
from .differences import LossDifferences
from .regressions import Learner, OutsideColumns, moments
from .serial import Series
from .tests import z_test


class LabelledRows(NamedTuple):
    """Training rows with their y, which improve the regression of y."""

    columns: Columns
    y: Array

    @classmethod
    def of(cls, train: Data) -> "LabelledRows | None":
        """Copy some of the rows, if they have a y."""
        if train.y is None:
            return None
        rows = spread_rows(len(train.y), COVARIANCE_TRAINING_ROWS)
        return cls(train.conditioning.take(rows).copy(), train.y[rows])


class OneOutput(NamedTuple):
    """One output of the model for each of some features. The arrays are features by rows."""

    outputs: Ints
    leads: Floats
    # The prediction without its lead. It is the same whichever draw is the original, so it may be
    # conditioned on. It is on the scale of `responses`.
    centres: Floats
    # What the model should follow to lower the loss: y, as a rule.
    responses: Floats


@dataclass(frozen=True)
class CovarianceTest:
    """The test on one test set, under one loss."""

    outside: OutsideColumns
    loss: Loss
    # Its y is rows by outputs.
    train: LabelledRows | None

    @property
    def is_possible(self) -> bool:
        """Whether there is anything to regress in place of y."""
        return self.loss.aims_at_target or self.loss.predicted.shape[1] == 1

    def scores(
        self, features: Sequence[Feature], leads: Floats, absorbed: Sequence[WithinLevels]
    ) -> Floats:
        """Give each feature a score: standard normal under the null, and large if it matters.

        `leads` are features by rows by outputs. Each feature is tested within the levels of its
        `absorbed` categories, which no regression could learn from a few rows each.
        """
        scores, sharing = np.empty(len(features)), defaultdict(list)
        for index, levels in enumerate(absorbed):
            sharing[levels].append(index)
        for levels, own in sharing.items():
            scores[own] = self._scores([features[index] for index in own], leads[own], levels)
        return scores

    def _scores(self, features: Sequence[Feature], leads: Floats, absorbed: WithinLevels) -> Floats:
        data = self.outside.data
        learner = self.outside.learner(features, next(iter(absorbed.categories), None))
        products, inflation = np.zeros(leads.shape[:2]), None
        for one in self.by_output(leads):
            # Square roots keep a few far-out rows from ruling the sum. Any function of X is valid.
            roots = np.sign(one.leads) * np.sqrt(np.abs(one.leads))
            of_roots, of_responses = self._fitted(features, learner, roots, one)
            both = np.vstack([roots - of_roots, self._residuals(learner, one, of_responses)])
            left, right = np.split(absorbed.residuals(both), 2)
            # An output counts by how far the feature moves it, whatever its unit.
            weights = _signal_to_noise(one.leads, one.responses - one.centres)[:, None]
            products += weights * (left / moments(roots)[1]) * (right / moments(right)[1])
            if data.time is not None and inflation is None:
                own = self.loss.residuals[:, one.outputs].T
                inflation = Series(data.time, data.groups).inflation(left, own)

        # Weights do not change whether a feature matters, and those that follow y would bias it.
        sample = LossDifferences.of(products, np.ones(len(data.rows)), data.groups)
        variances = absorbed.inflation * (1 if inflation is None else inflation)
        error, freedom = sample.std_error * np.sqrt(variances), sample.freedom
        tails = z_test(
            sample.mean, error, sample.effective_size - 1 if freedom is None else freedom
        )
        return -special.ndtri(tails.clip(1e-300, 1 - 1e-3))

    def by_output(self, leads: Floats) -> list[OneOutput]:
        """Take the few outputs that each feature moves most, beside their noise, in that order."""
        loss, features = self.loss, np.arange(len(leads))
        centres = loss.predicted - leads
        if loss.aims_at_target or not self.is_possible:
            responses = np.broadcast_to(self._target, leads.shape)
            centres = loss.stabilised(centres)
            leads = loss.stabilised(loss.predicted) - centres if loss.has_own_scale else leads
        else:
            responses = np.array([self._newton_step(centre) for centre in centres])
        if loss.is_classification and loss.predicted.shape[1] == 2:
            chosen = np.ones((len(features), 1), dtype=np.int64)
        else:
            strengths = _signal_to_noise(leads, responses - centres)
            strengths /= strengths.max(axis=1, keepdims=True) + np.finfo(float).tiny
            chosen = np.argsort(-strengths.round(3), axis=1, kind="stable")[:, :COVARIANCE_OUTPUTS]
        return [
            OneOutput(outputs, *(one[features, :, outputs] for one in (leads, centres, responses)))
            for outputs in chosen.T
        ]

    def _fitted(
        self, features: Sequence[Feature], learner: Learner, roots: Floats, one: OneOutput
    ) -> Sequence[Floats]:
        """Predict the roots of the leads, and the responses, from the other columns."""
        if self.train is None or learner.within:
            # One batch keeps the threads busy even for a single feature.
            twice = learner.take(np.tile(np.arange(len(roots)), 2))
            return np.split(twice.fitted(np.vstack([roots, one.responses])), 2)
        longer = self.outside.learner(features, more_rows=self.train.columns)
        targets = np.hstack([one.responses, self.loss.stabilised(self.train.y)[:, one.outputs].T])
        return learner.fitted(roots), longer.fitted(targets)[:, : roots.shape[1]]

    @cached_property
    def _target(self) -> Floats:
        return self.loss.stabilised(self.loss.target)

    def _newton_step(self, centre: Floats) -> Floats:
        """Take one Newton step of the loss from `centre`. For squared error that would give y."""
        loss, predicted = self.loss, self.loss.predicted
        # Stay within the range of the predictions, where the loss is known to be defined.
        step = min(predicted.std(), np.ptp(predicted) / 4)
        middle = centre.clip(predicted.min() + step, predicted.max() - step)
        low, level, high = (loss.of_rows(middle + side * step) for side in (-1, 0, 1))
        slopes, curvature = (high - low) / 2, np.mean(low - 2 * level + high)
        # A loss that is all but straight gets a step of limited length.
        curvature = max(curvature, 1e-3 * np.abs(slopes).mean(), np.finfo(float).tiny)
        return middle - step * (slopes / curvature)[:, None]

    def _residuals(self, learner: Learner, one: OneOutput, fitted: Floats) -> Floats:
        """Give what is left of y by its fit, or by a second fit that also sees the centres."""
        y, residuals = one.responses, one.responses - fitted
        is_weak = moments(y - one.centres)[1] < CLEARLY_BETTER * moments(residuals)[1]
        if len(weak := np.flatnonzero(is_weak)):
            hints = [fitted[weak], one.centres[weak]]
            residuals[weak] = y[weak] - learner.take(weak).fitted(y[weak], hints)
        if not ((y == 0) | (y == 1)).all():
            limits = RESIDUAL_CLIP * np.abs(residuals).mean(axis=1, keepdims=True)
            residuals = residuals.clip(-limits, limits)
        return residuals - residuals.mean(axis=1, keepdims=True)


def _signal_to_noise(leads: Floats, residuals: Floats) -> Floats:
    """Divide the mean size of the leads by that of the residuals, over the rows on axis 1."""
    return np.abs(leads).mean(axis=1) / (np.abs(residuals).mean(axis=1) + 1e-300)
