"""The weighted mean of several members' outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.api import Kernels
from ..._types import Floats
from .base import Changes, Head, Part, Scores


@dataclass
class Blend(Head):
    parts: tuple[Part, ...]
    members: Sequence[Head]
    shares: Floats
    base: Floats

    def __post_init__(self) -> None:
        self.is_read = np.any([member.is_read for member in self.members], axis=0)

    @classmethod
    def of(cls, members: Sequence[Head], weights: Sequence[float] | None, part: Part) -> Head:
        if len(members) == 1:
            return members[0]
        shares = np.ones(len(members)) if weights is None else np.array(weights, dtype=float)
        base = np.average([member.base for member in members], axis=0, weights=shares)
        parts = (*(one for member in members for one in member.parts), part)
        return cls(parts, members, shares / shares.sum(), base)

    def anchored(self, truth: Floats) -> Head:
        return replace(self, base=truth)

    def compute(self, changes: Changes, kernels: Kernels) -> Scores:
        features, draws, rows = changes.shape
        total = np.tile(self.base, (features * draws, 1))
        for member, share in zip(self.members, self.shares, strict=True):
            values, cells = member.scores(changes, kernels).moved(member.base)
            moves = share * (values - member.base.take(cells % rows, axis=0))
            # Output by output: numpy indexes one axis several times faster than two.
            for sums, own in zip(total.T, moves.T, strict=True):
                sums[cells] += own
        return Scores(total)
