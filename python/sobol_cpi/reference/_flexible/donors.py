"""Draws: a class, then a donor of that class, who lends labels and residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.seeds import random_words
from ..._types import Floats, Ints
from .pools import Pools
from .scale import Scale


def uniforms(key: int, first: int, count: int, size: int) -> Floats:
    return (random_words([key], first, count, size)[0] >> np.uint64(11)) / 2.0**53


class Shift(NamedTuple):
    scale: Scale
    location: Floats
    spread: Floats
    # NaN for a row whose value is lent as it is.
    residuals: Floats
    bounds: tuple[float, float]

    def values(self, residuals: Floats | float) -> Floats:
        return self.scale.value(self.location + self.spread * residuals).clip(*self.bounds)


class Donors(NamedTuple):
    key: int
    pools: Pools
    skips_own: bool
    columns: Sequence[tuple[Floats, Shift | None]]

    def pick(self, first: int, count: int) -> Ints:
        pools, rows = self.pools, np.arange(len(self.pools.members))
        levels, shares = np.split(uniforms(self.key, first, count, 2 * len(rows)), 2, axis=1)
        classes = (pools.cumulative[:-1, None] <= levels * pools.cumulative[-1]).sum(axis=0)
        starts, sizes = pools.starts[classes, rows], pools.sizes[classes, rows]
        own = np.argsort(pools.members) - starts
        skips = self.skips_own & (own >= 0) & (own < sizes) & (sizes > 1)
        places = (shares * (sizes - skips)).astype(np.int64)
        return pools.members[starts + places + (skips & (places >= own))]

    def draw(self, first: int, count: int) -> list[Floats]:
        donors, draws = self.pick(first, count), []
        for values, shift in self.columns:
            draws.append(values[donors])
            if shift:
                residuals = shift.residuals[donors]
                is_shifted = (donors != np.arange(len(values))) & ~np.isnan(residuals)
                np.copyto(draws[-1], shift.values(residuals), where=is_shifted)
        return draws


class DonorPlan(NamedTuple):
    features: Sequence[Donors]

    def draw(self, first: int, count: int, threads: int) -> Floats:
        """The features' columns by draws by rows."""
        return np.array(
            [column for donors in self.features for column in donors.draw(first, count)]
        )
