"""The ROC AUC, which is not a mean over rows.

The tests need a loss for each row, so they rank a draw among the other side's original predictions.
The importance is the fall of the AUC itself, with all rows redrawn at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.api import Kernels
from .._predictors.model import Baseline
from .._records import RankLoss
from .._types import Floats
from ..reference._auc import misranked, pseudo_values
from .metrics import Metric
from .objective import Objective


@dataclass(frozen=True)
class AucObjective(Objective):
    loss: RankLoss

    @classmethod
    def of(
        cls, metric: Metric, target: Floats, weights: Floats, baseline: Baseline
    ) -> "AucObjective":
        shares = _shares(metric, weights @ target)

        def by_side(values: Floats) -> Floats:
            return np.where(target > 0, values @ target, values @ (1 - target))

        totals = by_side(weights)
        # A side's mean takes one of its degrees of freedom.
        sizes = totals**2 / by_side(weights**2)
        freedom = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        scales = shares * freedom * weights.sum() / totals
        loss = RankLoss(baseline.predicted, weights, shares, scales, baseline.rounding)
        return cls(metric, loss, target, baseline.predicted, is_classification=True)

    @property
    def own_losses(self) -> Floats:
        exact = self.loss._replace(rounding=0.0)
        shares = misranked(exact, self.target, self.predicted, self.predicted)
        return pseudo_values(exact, self.target, shares)

    def changes(self, predicted: Floats, kernels: Kernels) -> Floats:
        return self._changes(predicted[None], kernels)[0]

    def averaged_changes(self, shifts: Floats, draws: int, kernels: Kernels) -> Floats:
        return self._changes(self.predicted + shifts / draws, kernels)

    def _changes(self, predicted: Floats, kernels: Kernels) -> Floats:
        changes = np.zeros(predicted.shape[:2])
        kernels.add_auc_changes(self.loss, self.target, predicted[:, None], changes)
        return changes

    def _joined_loss(self, losses: Sequence[RankLoss]) -> None:
        """Each fold is ranked by itself, as its model has its own scale."""

    @property
    def cautions(self) -> list[str]:
        if (self.target.sum(axis=0) != 1).all():
            return []
        return [
            "A class has a single test row (in a fold), so the standard errors of the AUC are too "
            "small. Use more test rows, or fewer folds."
        ]


def _shares(metric: Metric, totals: Floats) -> Floats:
    """Of each class in the whole AUC, from the weight of its rows."""
    name, present = metric.label.name, np.count_nonzero(totals)
    if metric.average == "binary" and len(totals) > 2:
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
    return totals / totals.sum() if metric.average == "weighted" else (totals > 0) / present
