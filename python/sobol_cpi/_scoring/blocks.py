"""Scoring one block of features. This is the unit of work that goes to a worker."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .. import reference
from .._kernels.api import Kernels
from .._predictors.api import Predictor
from .._predictors.model import Baseline
from .._records import Compared, LinearMoves, Totals
from .._runtime.memory import batch_bytes
from .._runtime.messages import listing
from .._samplers.api import PermutesResiduals, Plan
from .._statistics.exchangeability import Statistics, all_draws_statistics
from .._tables.base import Table
from .._tables.schema import Feature
from .._types import Floats
from .objective import Objective
from .outcome import Outcome

_BLOCK_CELLS = 2**20


class Scores(NamedTuple):
    """For each feature: its value on each row, and the statistics of the exchangeability tests."""

    differences: Floats
    statistics: Statistics


def _block_cells() -> int:
    return min(_BLOCK_CELLS, batch_bytes() // 8)


def cut_blocks(features: Sequence[Feature], cells_each: int, most: int) -> Iterator[slice]:
    """Runs of at `most` features, whose draws fit a fixed budget."""
    budget, start, width = _block_cells() // cells_each, 0, 0
    for index, feature in enumerate(features):
        if width and (width + len(feature.columns) > budget or index - start == most):
            yield slice(start, index)
            start, width = index, 0
        width += len(feature.columns)
    if width:
        yield slice(start, len(features))


class BlockScorer:
    def __init__(
        self,
        table: Table,
        predictor: Predictor,
        baseline: Baseline,
        objective: Objective,
        outcome: Outcome,
        draws: int,
        averages_predictions: bool,
        kernels: Kernels,
    ) -> None:
        """Sobol-CPI `averages_predictions` before the loss; CPI and PFI take the mean loss."""
        self.table, self.predictor, self.baseline = table, predictor, baseline
        self.objective, self.outcome, self.kernels = objective, outcome, kernels
        self.draws, self.averages_predictions = draws, averages_predictions
        self._compared = Compared(objective.target, baseline.predicted, baseline.tolerance)
        # Differences are cubed for the rank test, so a power of two brings them near 1.
        sizes = objective.losses(baseline.predicted), objective.losses(baseline.predicted[::-1])
        self._weights = np.ldexp(outcome.weights, -max(np.frexp(np.abs(sizes).mean())[1], -1000))

    def score(self, job: tuple[Sequence[Feature], Plan]) -> Scores:
        features, plan = job
        totals = self._accumulate(features, plan)
        if not totals.are_finite:
            raise ValueError(
                "The model's predictions or their loss overflow on draws of "
                f"{listing(f.name for f in features)}. Clip the model's input or output."
            )
        statistics = all_draws_statistics(totals, self.draws, self.outcome.units, self.kernels)
        if not self.averages_predictions:
            return Scores(totals.differences / self.draws, statistics)
        loss = self.objective.loss
        means = (self.objective.target, self.baseline.predicted, totals.shifts, self.draws)
        # A user's loss is Python, which only the twins can call.
        differences = (
            reference.averaged_losses(loss, *means)
            if callable(loss)
            else self.kernels.averaged_losses(loss, *means)
        )
        if self.objective.is_quadratic:
            # The mean of n draws adds 1/n of their variance, which is the index itself.
            differences *= self.draws / (self.draws + 1)
        return Scores(differences, statistics)

    def unchanged(self) -> Statistics:
        """The statistics of one feature whose draws change no row."""
        totals = Totals.zeros(1, *self.baseline.predicted.shape)
        return all_draws_statistics(totals, self.draws, self.outcome.units, self.kernels)

    def _accumulate(self, features: Sequence[Feature], plan: Plan) -> Totals:
        kernels = self.kernels
        loss = self.objective.loss
        rows, outputs = self.baseline.predicted.shape
        totals = Totals.zeros(len(features), rows, outputs)
        against = (self._compared, self._weights)
        slopes = self.predictor.slopes(features)
        if slopes is not None and isinstance(plan, PermutesResiduals) and not callable(loss):
            moves = LinearMoves(plan.residuals, plan.keys, slopes)
            kernels.accumulate_linear(loss, *against, moves, self.draws, totals)
            return totals
        width = max(sum(len(feature.columns) for feature in features), len(features) * outputs)
        step = max(1, _block_cells() // (width * rows))
        for first in range(0, self.draws, step):
            draws = plan.draw(first, min(step, self.draws - first), kernels, self.table)
            predictions = self.predictor.predict(features, draws, kernels)
            if callable(loss):
                reference.accumulate_losses(loss, *against, predictions, first, totals)
            else:
                kernels.accumulate_losses(loss, *against, predictions, first, totals)
            # Or the next step would run beside these.
            del draws, predictions
        return totals
