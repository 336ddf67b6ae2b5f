"""One loss, summed over the draws of a block of features."""

from typing import NamedTuple

import numpy as np

from .._kernels.api import Kernels
from .._records import Compared, LinearMoves, RankLoss, Totals
from .._statistics.exchangeability import Statistics, all_draws_statistics
from .._types import Floats, Ints
from .objective import Objective


class Drawing(NamedTuple):
    draws: int
    # Sobol-CPI takes the loss of the mean prediction; CPI and PFI take the mean loss.
    averages_predictions: bool
    keeps_shifts: bool


class Tallied(NamedTuple):
    """For each feature: its value on each row, and the statistics of the exchangeability tests."""

    differences: Floats
    statistics: Statistics


class Yardstick(NamedTuple):
    """What the draws of any block are measured against."""

    objective: Objective
    compared: Compared
    weights: Floats
    units: Ints | None

    @classmethod
    def of(
        cls, objective: Objective, tolerance: Floats, weights: Floats, units: Ints | None
    ) -> "Yardstick":
        predicted = objective.predicted
        # Differences are cubed for the rank test, so a power of two brings them near 1.
        sizes = objective.losses(predicted), objective.losses(predicted[::-1])
        weights = np.ldexp(weights, -max(np.frexp(np.abs(sizes).mean())[1], -1000))
        return cls(objective, Compared(objective.target, predicted, tolerance), weights, units)


class Tally:
    def __init__(self, stick: Yardstick, drawing: Drawing, features: int, kernels: Kernels) -> None:
        self._objective, self._drawing, self._kernels = stick.objective, drawing, kernels
        self._engine, self._units = stick.objective.engine(kernels), stick.units
        self._against = stick.objective.loss, stick.compared, stick.weights
        self.totals = Totals.empty(features, *stick.compared.predicted.shape)
        # The totals rank each row alone, which is not the AUC of a draw.
        ranks_draws = (
            isinstance(self._objective.loss, RankLoss) and not drawing.averages_predictions
        )
        self._auc_changes = np.zeros(self.totals.differences.shape) if ranks_draws else None

    def add(self, predictions: Floats, first: int) -> None:
        """`predictions` are features by draws by rows by outputs, from draw `first` on."""
        self._engine.accumulate_losses(*self._against, predictions, first, self.totals)
        if self._auc_changes is not None:
            loss, target = self._objective.loss, self._objective.target
            self._engine.add_auc_changes(loss, target, predictions, self._auc_changes)

    def add_all(self, moves: LinearMoves) -> None:
        """For a single output, which an AUC never has."""
        self._engine.accumulate_linear(*self._against, moves, self._drawing.draws, self.totals)

    def result(self) -> Tallied:
        totals, draws, kernels = self.totals, self._drawing.draws, self._kernels
        if self._drawing.averages_predictions:
            differences = self._objective.averaged_changes(totals.shifts, draws, kernels)
        else:
            sums = totals.differences if self._auc_changes is None else self._auc_changes
            differences = sums / draws
        return Tallied(differences, all_draws_statistics(totals, draws, self._units, kernels))
