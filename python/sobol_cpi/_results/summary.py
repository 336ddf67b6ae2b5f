"""What tables and plots show of a result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Bools, Floats, Ints


class Summary(NamedTuple):
    method: str
    loss: str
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


def shortened(name: str, limit: int = 40) -> str:
    """One line. Long names often differ only at their ends, so the middle goes."""
    name = " ".join(name.splitlines())
    return name if len(name) <= limit else f"{name[: limit // 2 - 2]}...{name[-(limit // 2 - 1) :]}"
