"""What one train/test split measured, and all splits taken together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._samplers.api import Report
from .._types import Floats
from . import pvalues
from .exchangeability import Statistics, exchangeability_pvalues
from .sample import Sample


@dataclass(frozen=True)
class Split:
    sample: Sample
    # The model's own loss on each row.
    losses: Floats
    loss: str
    route: str
    reason: str
    reports: Sequence[Report]
    statistics: Statistics
    cautions: Sequence[str] = ()


@dataclass(frozen=True)
class Evidence:
    splits: Sequence[Split]
    # Every tested row once.
    sample: Sample
    baseline_loss: float
    constant_loss: float
    # A classifier that predicts a rare class far more often than it occurs.
    is_rebalanced: bool
    seed: int

    def widened_error(
        self, sample: Sample, exponent: float | None, c: float | None, bootstrap: bool
    ) -> Floats:
        """The paper's se + c / n^exponent, for a variance that vanishes under the null."""
        error = sample.bootstrap_error(self.seed) if bootstrap else sample.std_error
        if exponent is None:
            return error
        return error + (abs(self.constant_loss) if c is None else c) / sample.size**exponent

    def z_test(self, exponent: float | None, c: float | None, bootstrap: bool) -> Floats:
        samples = [split.sample for split in self.splits]
        tests = [
            pvalues.normal(
                sample.mean, self.widened_error(sample, exponent, c, bootstrap), freedom(sample)
            )
            for sample in samples
        ]
        return pvalues.combine_folds(
            np.array(tests), np.array([s.differences.any(axis=1) for s in samples])
        )

    def exchangeability_test(self, name: str) -> Floats:
        folds = [split.statistics for split in self.splits]
        tests = [exchangeability_pvalues(name, fold) for fold in folds]
        return pvalues.combine_folds(
            np.array(tests), np.array([fold[name].changed > 0 for fold in folds])
        )


def freedom(sample: Sample) -> float | None:
    """Groups are often few, so they get Student's tail where rows get the normal one."""
    if sample.units is None:
        return None
    return max(np.count_nonzero(np.bincount(sample.units, sample.weights)) - 1.0, 1.0)
