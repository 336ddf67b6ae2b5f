"""The weighted mean of several members' outputs."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..._kernels.api import Kernels
from ..._types import Floats
from .base import Changes, Head, Part, Scores


class Blend(Head):
    def __init__(
        self, members: Sequence[Head], weights: Sequence[float] | None, part: Part
    ) -> None:
        self._members = members
        self._weights = np.ones(len(members)) if weights is None else np.array(weights, dtype=float)
        self.parts = (*(one for member in members for one in member.parts), part)
        self.is_read = np.any([member.is_read for member in members], axis=0)
        self.base = self._mean(member.base for member in members)

    def _mean(self, outputs: Iterable[Floats]) -> Floats:
        """Always in one order, so that a cell which no member moves is exactly the base."""
        pairs = zip(self._weights / self._weights.sum(), outputs, strict=True)
        total = np.multiply(*next(pairs))
        for share, output in pairs:
            total += share * output
        return total

    def compute(self, changes: Changes, kernels: Kernels) -> Scores:
        total = self._mean(
            member.scores(changes, kernels).filled(member.base, changes.shape)
            for member in self._members
        )
        return Scores(*Scores(total.reshape(-1, self.base.shape[1])).moved(self.base))
