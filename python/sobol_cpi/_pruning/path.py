"""The cost of each size of the feature set, pooled over the folds, and the choice of a size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inference.folds import PooledResult
from .._losses.loss import LossLabel
from .._types import Floats

# A size is accepted if its increase is this many standard errors below the tolerance. With no
# margin, small tables lost up to twice the tolerance. A whole error kept a sixth more columns.
_MARGIN = 0.5


class Path(NamedTuple):
    """The sets of features, from all of them down, and what each costs."""

    features: Sequence[Sequence[str]]
    loss: Floats
    # Both are shares of the loss of the best constant prediction.
    increase: Floats
    std_error: Floats
    tolerance: float
    label: LossLabel

    @classmethod
    def of(
        cls, features: Sequence[Sequence[str]], pooled: PooledResult, tolerance: float
    ) -> "Path":
        """Describe the path from the folds' results, which have a row for each size."""
        unit, increase = abs(pooled.constant_loss) or np.nan, pooled.differences.mean
        variance = (pooled.differences.std_error / unit) ** 2
        if len(folds := pooled.fold_differences) > 1:
            # Each fold chose a set of its own, and the final set is one more such choice. So what
            # the folds differ by, beyond the noise of their test rows, does not average out.
            spread = np.var([fold.mean / unit for fold in folds], axis=0, ddof=1)
            noise = np.mean([np.nan_to_num(fold.std_error / unit) ** 2 for fold in folds], axis=0)
            variance += (1 + 1 / len(folds)) * (spread - noise).clip(0)
        # A size whose error is small by chance would be favoured. So each takes the larger of its
        # own error and that of the next larger set.
        variance[1:] = np.maximum(variance[1:], variance[:-1])
        loss = pooled.baseline_loss + increase
        return cls(features, loss, increase / unit, np.sqrt(variance), tolerance, pooled.loss)

    @property
    def sizes(self) -> list[int]:
        return [len(names) for names in self.features]

    @property
    def chosen(self) -> int:
        """The place of the smallest set that is within the tolerance. The full set always is."""
        is_within = self.increase + _MARGIN * self.std_error <= self.tolerance
        return int(np.flatnonzero(is_within).max(initial=0))
