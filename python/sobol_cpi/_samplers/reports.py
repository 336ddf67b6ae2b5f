"""How well the shared regressions fit each feature, judged on rows that they did not see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Kernels
from .._types import Bools, Floats, Ints
from .base import Report
from .checks import ESCALATION_LEVEL, explained_share, misfit, probe_bins

_CHECK_CELLS = 2**21


class Verdicts(NamedTuple):
    """By feature."""

    reports: list[Report]
    fails_check: Bools


class Judge(NamedTuple):
    """For each target: its design column, its feature, and the columns to check it against."""

    targets: Ints
    features: Ints
    partners: Ints
    samplers: Sequence[str]

    def verdicts(self, design: Floats, predicted: Floats, kernels: Kernels) -> Verdicts:
        probes, step = probe_bins(design, kernels), max(1, _CHECK_CELLS // design.shape[1])
        parts = []
        for start in range(0, len(predicted), step):
            chunk = slice(start, start + step)
            values, partners = design[self.targets[chunk]], self.partners[chunk]
            residuals = values - predicted[chunk]
            fit = misfit(residuals, predicted[chunk], probes, partners, kernels)
            # With nothing to condition on, a permutation is exact.
            found = np.array([fit.pvalue < ESCALATION_LEVEL, fit.doubtful]) & (partners >= 0).any(
                axis=1
            )
            parts.append([np.ones(len(values)), explained_share(values, residuals), *found])
        sizes, explained, failed, doubtful = (
            np.bincount(self.features, part, len(self.samplers)) for part in np.hstack(parts)
        )
        shares = explained / np.maximum(sizes, 1)
        return Verdicts(
            list(map(Report, self.samplers, shares.tolist(), (doubtful > 0).tolist())), failed > 0
        )
