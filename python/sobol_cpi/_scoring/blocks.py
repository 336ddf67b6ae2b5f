"""Scoring one block of features. This is the unit of work that goes to a worker."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.api import Kernels
from .._predictors.api import Predictor, Spot
from .._records import LinearMoves, Totals
from .._runtime.messages import listing
from .._samplers.api import PermutesResiduals, Plan
from .._statistics.exchangeability import Statistics, all_draws_statistics
from .._tables.base import Table
from .._tables.schema import Feature
from .._types import Floats
from .cuts import Cutting
from .spots import Spotter, watched_draws
from .tally import Drawing, Tallied, Tally, Yardstick

# A feature's draws are made and scored in one go only while they stay in the cache. Beyond that it
# is faster to share its draws, and then its rows, among the threads.
_FUSED_ROWS = 2**15


class Scores(NamedTuple):
    by_loss: list[Tallied]
    spots: list[Spot]
    # The summed changes of prediction, for all features or for none.
    shifts: Floats


class BlockScorer:
    def __init__(
        self,
        table: Table,
        predictor: Predictor,
        sticks: Sequence[Yardstick],
        cutting: Cutting,
        drawing: Drawing,
        watched: Collection[Feature],
        kernels: Kernels,
    ) -> None:
        """There is one of `sticks` for each loss. They share the model's own predictions."""
        self.table, self.predictor, self.sticks, self.kernels = table, predictor, sticks, kernels
        self.draws, self.drawing = drawing.draws, drawing
        self._cutting, self._watched = cutting, watched
        self._original = sticks[0].compared.predicted

    def score(self, job: tuple[Sequence[Feature], Plan]) -> Scores:
        features, plan = job
        spotter = Spotter(self._watched, self._original)
        tallies = [Tally(stick, self.drawing, len(features), self.kernels) for stick in self.sticks]
        self._accumulate(features, plan, tallies, spotter)
        for stick, tally in zip(self.sticks, tallies, strict=True):
            if len(faulty := tally.totals.not_finite):
                names = listing(features[place].name for place in faulty)
                raise ValueError(stick.objective.undefined(f"on draws of {names}"))
        shifts = tallies[0].totals.shifts if self.drawing.keeps_shifts else np.zeros(0)
        return Scores([tally.result() for tally in tallies], spotter.spots, shifts)

    def unchanged(self) -> Statistics:
        """The statistics of one feature whose draws change no row."""
        totals = Totals.zeros(1, *self._original.shape)
        return all_draws_statistics(totals, self.draws, self.sticks[0].units, self.kernels)

    def _accumulate(
        self, features: Sequence[Feature], plan: Plan, tallies: Sequence[Tally], spotter: Spotter
    ) -> None:
        kernels, (rows, outputs) = self.kernels, self._original.shape
        slopes = self.predictor.slopes(features) if rows <= _FUSED_ROWS else None
        are_built_in = not any(stick.objective.metric.function for stick in self.sticks)
        if slopes is not None and isinstance(plan, PermutesResiduals) and are_built_in:
            for tally in tallies:
                tally.add_all(LinearMoves(plan.residuals, plan.keys, slopes))
            self._watch_permutations(features, plan, spotter)
            return
        width = max(sum(len(feature.columns) for feature in features), len(features) * outputs)
        step = self._cutting.draws_at_once(width * rows)
        for first in range(0, self.draws, step):
            draws = plan.draw(first, min(step, self.draws - first), kernels, self.table)
            predictions = self.predictor.predict(features, draws, kernels)
            spotter.look(features, draws, predictions)
            for tally in tallies:
                tally.add(predictions, first)
            # Or the next step would run beside these.
            del draws, predictions

    def _watch_permutations(
        self, features: Sequence[Feature], plan: PermutesResiduals, spotter: Spotter
    ) -> None:
        """The fused linear kernel keeps no draws, so those of watched features are made again."""
        places = [place for place, feature in enumerate(features) if feature in self._watched]
        if not places:
            return
        chosen, residuals = [features[place] for place in places], plan.residuals[places]
        location = self.table.columns[[feature.columns[0] for feature in chosen]] - residuals
        count = min(watched_draws(residuals.size), self.draws)
        draws = self.kernels.permute_residuals(location, residuals, plan.keys[places], 0, count)
        spotter.look(chosen, draws, self.predictor.predict(chosen, draws, self.kernels))
