"""What tables and plots show of a flat result, and what they say about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._statistics.evidence import LossLabel
from .._types import Bools, Floats, Ints
from .remarks import remarks


class Summary(NamedTuple):
    method: str
    loss: LossLabel
    details: str
    test: str | None
    fdr: float
    names: Sequence[str]
    columns: dict[str, Floats]
    discovered: Bools
    doubtful: Bools
    # The share of the model's gain on a constant that the importances add up to, or NaN.
    accounted_for: float
    # Their keys in `by_loss`.
    other_losses: Sequence[str]

    @property
    def ranking(self) -> Ints:
        return np.argsort(-self.columns["importance"], kind="stable")

    @property
    def is_idle(self) -> Bools:
        """It changes no row's loss, so its interval is all correction."""
        return (self.columns["importance"] == 0) & (self.columns["std_error"] == 0)

    def verdict(self, shown: Ints) -> str:
        if not self.test:
            return f"Not tested: {self.method} has no valid p-values"
        count = int(self.discovered.sum())
        hidden = count - int(self.discovered[shown].sum())
        return (
            f"{count:,} of {len(self.names):,} discovered at a false discovery rate of "
            f"{self.fdr:.0%} ({self.test} test)" + f"; {hidden:,} of them not shown" * (hidden > 0)
        )

    def remarks(self, shown: Ints) -> list[str]:
        value, low, high = (self.columns[key][shown] for key in ("importance", "ci_low", "ci_high"))
        found = self.discovered[shown]
        return remarks(value, low, high, found, missed=~found & bool(self.test))
