"""Scoring one block of features. This is the unit of work that goes to a worker."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .. import reference
from .._kernels.api import Kernels
from .._predictors.api import Predictor, Spot
from .._predictors.model import Baseline
from .._records import Compared, LinearMoves, Totals
from .._runtime.messages import listing
from .._samplers.api import PermutesResiduals, Plan
from .._statistics.exchangeability import Statistics, all_draws_statistics
from .._tables.base import Table
from .._tables.schema import Feature
from .._types import Floats
from .cuts import Cutting
from .objective import Objective
from .outcome import Outcome
from .spots import Spotter

_WATCHED_CELLS = 2**16


class Drawing(NamedTuple):
    draws: int
    # Sobol-CPI takes the loss of the mean prediction; CPI and PFI take the mean loss.
    averages_predictions: bool
    keeps_shifts: bool


class Scores(NamedTuple):
    """For each feature: its value on each row, and the statistics of the exchangeability tests."""

    differences: Floats
    statistics: Statistics
    spots: list[Spot]
    # The summed changes of prediction, for all features or for none.
    shifts: Floats


class BlockScorer:
    def __init__(
        self,
        table: Table,
        predictor: Predictor,
        baseline: Baseline,
        objective: Objective,
        outcome: Outcome,
        cutting: Cutting,
        drawing: Drawing,
        watched: Collection[Feature],
        kernels: Kernels,
    ) -> None:
        self.table, self.predictor, self.baseline = table, predictor, baseline
        self.objective, self.outcome, self.kernels = objective, outcome, kernels
        self.draws, self.drawing = drawing.draws, drawing
        self._step_cells, self._watched = cutting.step_cells, watched
        self._compared = Compared(objective.target, baseline.predicted, baseline.tolerance)
        # Differences are cubed for the rank test, so a power of two brings them near 1.
        sizes = objective.losses(baseline.predicted), objective.losses(baseline.predicted[::-1])
        self._weights = np.ldexp(outcome.weights, -max(np.frexp(np.abs(sizes).mean())[1], -1000))

    def score(self, job: tuple[Sequence[Feature], Plan]) -> Scores:
        features, plan = job
        spotter = Spotter(self._watched, self.baseline.predicted)
        totals = self._accumulate(features, plan, spotter)
        if not totals.are_finite:
            raise ValueError(
                "The model's predictions or their loss overflow on draws of "
                f"{listing(f.name for f in features)}. Clip the model's input or output."
            )
        statistics = all_draws_statistics(totals, self.draws, self.outcome.units, self.kernels)
        shifts = totals.shifts if self.drawing.keeps_shifts else np.zeros(0)
        return Scores(self._differences(totals), statistics, spotter.spots, shifts)

    def _differences(self, totals: Totals) -> Floats:
        if not self.drawing.averages_predictions:
            return totals.differences / self.draws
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
        return differences

    def unchanged(self) -> Statistics:
        """The statistics of one feature whose draws change no row."""
        totals = Totals.zeros(1, *self.baseline.predicted.shape)
        return all_draws_statistics(totals, self.draws, self.outcome.units, self.kernels)

    def _accumulate(self, features: Sequence[Feature], plan: Plan, spotter: Spotter) -> Totals:
        kernels = self.kernels
        loss = self.objective.loss
        rows, outputs = self.baseline.predicted.shape
        totals = Totals.empty(len(features), rows, outputs)
        against = (self._compared, self._weights)
        slopes = self.predictor.slopes(features)
        if slopes is not None and isinstance(plan, PermutesResiduals) and not callable(loss):
            moves = LinearMoves(plan.residuals, plan.keys, slopes)
            kernels.accumulate_linear(loss, *against, moves, self.draws, totals)
            self._watch_permutations(features, plan, spotter)
            return totals
        width = max(sum(len(feature.columns) for feature in features), len(features) * outputs)
        step = max(1, self._step_cells // (width * rows))
        for first in range(0, self.draws, step):
            draws = plan.draw(first, min(step, self.draws - first), kernels, self.table)
            predictions = self.predictor.predict(features, draws, kernels)
            spotter.look(features, draws, predictions)
            if callable(loss):
                reference.accumulate_losses(loss, *against, predictions, first, totals)
            else:
                kernels.accumulate_losses(loss, *against, predictions, first, totals)
            # Or the next step would run beside these.
            del draws, predictions
        return totals

    def _watch_permutations(
        self, features: Sequence[Feature], plan: PermutesResiduals, spotter: Spotter
    ) -> None:
        """The fused linear kernel keeps no draws, so those of watched features are made again."""
        places = [place for place, feature in enumerate(features) if feature in self._watched]
        if not places:
            return
        chosen, residuals = [features[place] for place in places], plan.residuals[places]
        location = self.table.columns.values[[feature.columns[0] for feature in chosen]] - residuals
        count = int(np.clip(_WATCHED_CELLS // residuals.size, 1, self.draws))
        draws = self.kernels.permute_residuals(location, residuals, plan.keys[places], 0, count)
        spotter.look(chosen, draws, self.predictor.predict(chosen, draws, self.kernels))
