"""Scoring one block of features. This is the unit of work that goes to a worker."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import reference
from .._kernels import Kernels
from .._predictors.base import Predictor
from .._predictors.model import Baseline
from .._runtime.memory import batch_bytes
from .._runtime.messages import listing
from .._samplers.base import Plan
from .._samplers.plans import ResidualPlan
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


def cut_blocks(
    features: Sequence[Feature], cells_each: int, least: int = 1, apart: Collection[int] = ()
) -> list[range]:
    """Runs of features whose draws fit a fixed budget: `least` or more runs if there are features
    enough, none of which mixes those in `apart` with the others."""
    most = max(1, min(_block_cells() // cells_each, -(-len(features) // least)))
    blocks, start, width = [], 0, 0
    for index, feature in enumerate(features):
        if width and (width + len(feature.columns) > most or (index in apart) != (start in apart)):
            blocks.append(range(start, index))
            start, width = index, 0
        width += len(feature.columns)
    return [*blocks, range(start, len(features))]


@dataclass
class BlockScorer:
    table: Table
    predictor: Predictor
    baseline: Baseline
    objective: Objective
    outcome: Outcome
    draws: int
    # Sobol-CPI takes the loss of the mean prediction; CPI and PFI take the mean loss.
    averages_predictions: bool
    kernels: Kernels

    def __post_init__(self) -> None:
        self._compared = self.objective.target, self.baseline.predicted, self.baseline.tolerance
        # Differences are cubed for the rank test, so bring them near 1 by an exact power of two.
        sizes = (
            self.objective.losses(self.baseline.predicted),
            self.objective.losses(self.baseline.predicted[::-1]),
        )
        exponent = np.frexp(np.abs(sizes).mean())[1]
        self._weights = np.ldexp(self.outcome.weights, -max(exponent, -1000))

    def score(self, job: tuple[Sequence[Feature], Plan]) -> Scores:
        (features, plan), kernels, loss = job, self.kernels, self.objective.loss
        losses = reference if callable(loss) else kernels
        rows, outputs = self.baseline.predicted.shape
        shifts, summed = np.empty((len(features), rows, outputs)), np.empty((len(features), rows))
        moments = np.empty((len(features), 4, rows))
        against, totals = (loss, self._compared, self._weights), (shifts, summed, moments)
        slopes = None if callable(loss) else self.predictor.slopes(features)
        if slopes is not None and isinstance(plan, ResidualPlan):
            kernels.accumulate_linear(
                *against, (plan.residuals, plan.keys, slopes), self.draws, totals
            )
        else:
            width = max(sum(len(feature.columns) for feature in features), len(features) * outputs)
            step = max(1, _block_cells() // (width * rows))
            for first in range(0, self.draws, step):
                draws = plan.draw(first, min(step, self.draws - first), kernels, self.table)
                losses.accumulate_losses(
                    *against, self.predictor.predict(features, draws, kernels), first, totals
                )
        if not np.isfinite(moments[:, 3].sum(axis=1)).all():
            raise ValueError(
                "The model's predictions or their loss overflow on draws of "
                f"{listing(f.name for f in features)}. Clip the model's input or output."
            )
        if self.averages_predictions:
            differences = losses.averaged_losses(loss, *self._compared[:2], shifts, self.draws)
            if self.objective.is_quadratic:
                # The mean of n draws adds 1/n of their variance, which is the index itself.
                differences *= self.draws / (self.draws + 1)
        else:
            differences = summed / self.draws
        return Scores(
            differences, all_draws_statistics(moments, self.draws, self.outcome.units, kernels)
        )
