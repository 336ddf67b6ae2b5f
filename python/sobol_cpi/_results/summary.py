"""What tables and plots show of a flat result, and what they say about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._statistics.evidence import LossLabel
from .._types import Bools, Floats, Ints
from .listing import SPANS_ZERO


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

    def explanations(self, shown: Ints) -> list[str]:
        """A line for each way in which a discovery, an interval and a sign seem to disagree."""
        value, low, high = (self.columns[key][shown] for key in ("importance", "ci_low", "ci_high"))
        found, missed = self.discovered[shown], ~self.discovered[shown] & bool(self.test)
        cases = {
            SPANS_ZERO: found & (low <= 0) & (value > 0),
            "A discovery may score 0 or less: it tells about y, but this model does not gain from "
            "it on average.": found & (value <= 0),
            "An interval above 0 need not be a discovery: the test ranks rows, and allows for "
            "many features.": missed & (low > 0),
            "An interval below 0 means that the model would do better without that feature.": (
                ~found & (high < 0)
            ),
        }
        return [line for line, applies in cases.items() if applies.any()]
