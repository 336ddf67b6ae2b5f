"""The ROC AUC, which is not a mean over rows.

For one class against the rest, a row is *misranked* by the share of the other side that is on the
wrong side of its score, ties counting half. Over either side, that share averages to 1 - AUC.

The tests need a loss for each row, so they rank a draw among the other side's original predictions.
The importance is the fall of the AUC itself, with all rows redrawn at once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._backend import Backend
from .._models.model import Baseline, Model, Wanted
from .._types import Array, Floats
from .loss import Loss, Metric, target_of


@dataclass(frozen=True, kw_only=True)
class Auc(Loss):
    """The AUC of each class against the rest. A row's `scales` are larger if its side is rare."""

    # Each output's share of the whole AUC.
    shares: Floats
    # Scores tie within this share of their size, since a shortcut rounds differently.
    rounding: float

    formula = "auc"
    wanted = Wanted.SCORES

    @classmethod
    def bind(
        cls, metric: Metric, model: Model, baseline: Baseline, y: Array, weights: Floats
    ) -> Self:
        target = target_of(y, model)
        shares = _class_shares(metric, weights @ target)

        def by_side(values: Floats) -> Floats:
            return np.where(target > 0, values @ target, values @ (1 - target))

        totals = by_side(weights)
        # A side's mean takes one of its degrees of freedom.
        sizes = totals**2 / by_side(weights**2)
        freedom = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return cls(
            metric,
            target,
            baseline.predicted,
            baseline.tolerance,
            weights,
            is_classification=True,
            scales=shares * freedom * weights.sum() / totals,
            shares=shares,
            rounding=baseline.rounding,
        )

    def __call__(self, predicted: Floats) -> Floats:
        return np.sum(self.scales * self.misranked(predicted, self.predicted), axis=-1)

    def misranked(self, predicted: Floats, among: Floats) -> Floats:
        """Give the misranked share of each of `predicted`, if the other rows score `among`."""
        shares = np.zeros(predicted.shape)
        for output in np.flatnonzero(self.shares):
            is_class, size = self.target[:, output] > 0, np.abs(self.predicted[:, output]).mean()
            for side in (False, True):
                is_own = is_class == side
                order = np.argsort(among[~is_own, output])
                others, scores = among[~is_own, output][order], predicted[..., is_own, output]
                before = np.append(0.0, np.cumsum(self.weights[~is_own][order]))
                window = self.rounding * (np.abs(scores) + size)
                low = np.searchsorted(others, scores - window, side="left")
                high = np.searchsorted(others, scores + window, side="right")
                below = (before[low] + before[high]) / (2 * before[-1])
                shares[..., is_own, output] = 1 - below if side else below
        return shares

    def pseudo_values(self, misranked: Floats) -> Floats:
        """Turn misranked shares into one value for each row.

        Their weighted mean is 1 - AUC, and the standard error of that mean is DeLong's.
        """
        weights = self.weights[:, None] * self.target
        means = np.sum(weights * misranked, axis=0) / np.where(
            self.shares > 0, weights.sum(axis=0), 1
        )
        return np.sum(self.shares * means + self.scales * (misranked - means), axis=1)

    @property
    def baseline_losses(self) -> Floats:
        exact = replace(self, rounding=0.0)
        return exact.pseudo_values(exact.misranked(self.predicted, self.predicted))

    @cached_property
    def constant_losses(self) -> Floats:
        return np.full(len(self.target), 0.5)

    @property
    def obstacle_to_split(self) -> str:
        return (
            "The AUC cannot be split, since it ranks each row among all the others. Add a loss of "
            "single rows, such as 'brier', and split by_loss['brier']. Or score each segment's "
            "rows by themselves."
        )

    def differences(self, predicted: Floats, backend: Backend) -> Floats:
        return self._falls(predicted[None], backend)[0]

    def differences_of_shifts(self, shifts: Floats, count: int, backend: Backend) -> Floats:
        return self._falls(self.predicted + shifts / count, backend)

    def _falls(self, predicted: Floats, backend: Backend) -> Floats:
        falls = np.zeros(predicted.shape[:2])
        backend.add_auc_changes(self, self.target, predicted[:, None], falls)
        return falls

    @property
    def warnings(self) -> list[str]:
        if (self.target.sum(axis=0) != 1).all():
            return []
        return [
            "A class has a single test row (in a fold), so the standard errors of the AUC are too "
            "small. Use more test rows, or fewer folds."
        ]


def _class_shares(metric: Metric, totals: Floats) -> Floats:
    """Give each class its share of the whole AUC, from the total weight of its rows."""
    name, average, present = metric.label.name, metric.parameter, np.count_nonzero(totals)
    if average == "binary" and len(totals) > 2:
        raise ValueError(
            f"loss={name!r} is for two classes, but there are {len(totals)}. Use 'roc_auc_ovr'."
        )
    if present < 2:
        raise ValueError(
            f"The test rows (of a fold) hold only one class of y, so loss={name!r} is not defined. "
            "Split with stratification, or use fewer folds."
        )
    if len(totals) == 2:
        return np.array([0.0, 1.0])
    return totals / totals.sum() if average == "weighted" else (totals > 0) / present
