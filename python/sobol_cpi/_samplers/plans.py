"""Plans: small arrays from which any draw of a block can be made, anywhere."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels import Kernels
from .._tables.base import Table
from .._types import Floats, Ints, Keys
from .base import Plan


@dataclass
class ResidualPlan:
    """The paper's draw: location plus permuted residual. Columns with one key move together."""

    location: Floats
    residuals: Floats
    keys: Keys

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        return kernels.permute_residuals(self.location, self.residuals, self.keys, first, count)


@dataclass
class GaussianPlan:
    """Location plus normal noise with the covariance of the residuals, for one feature."""

    location: Floats
    residuals: Floats
    key: int

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        width, rows = self.location.shape
        sizes = np.abs(self.residuals).max(axis=1, keepdims=True) + np.finfo(float).tiny
        variances, axes = np.linalg.eigh(
            (self.residuals / sizes) @ (self.residuals / sizes).T / rows
        )
        root = sizes * (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        streams = (np.random.default_rng([self.key, first + draw]) for draw in range(count))
        noise = [root @ stream.standard_normal((width, rows)) for stream in streams]
        return self.location[:, None] + np.stack(noise, axis=1)


@dataclass
class Shift:
    """Turns a donor row into a value: this row's location and spread, the donor's residual."""

    location: Floats
    spread: Floats | float
    residuals: Floats
    restore: Callable[[Floats], Floats]


@dataclass
class DonorPlan:
    """One feature whose columns all follow one donor row. A column with no shift is copied.

    Donors are permuted within `strata`, or drawn from `pools` after a class is drawn.
    """

    values: Floats
    shifts: Sequence[Shift | None]
    key: int
    strata: Ints | None = None
    cumulative: Floats | None = None
    pools: tuple[Ints, Ints, Ints] | None = None

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        if self.strata is None:
            donors = kernels.class_donors(self.cumulative, self.pools, self.key, first, count)
        else:
            donors = kernels.local_donors(self.strata, self.key, first, count)
        draws = self.values[:, donors]
        moved = donors != np.arange(donors.shape[1])
        for drawn, shift in zip(draws, self.shifts, strict=True):
            if shift is not None:
                shifted = shift.restore(shift.location + shift.spread * shift.residuals[donors])
                np.copyto(drawn, shifted, where=moved)
        return draws


@dataclass
class Joined:
    """Plans that each cover some positions along `axis`: 0 for columns, 2 for rows."""

    parts: Sequence[tuple[Ints, Plan]]
    axis: int

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        parts = [plan.draw(first, count, kernels, table) for _, plan in self.parts]
        shape = list(parts[0].shape)
        shape[self.axis] = sum(len(positions) for positions, _ in self.parts)
        draws = np.empty(shape)
        for (positions, _), part in zip(self.parts, parts, strict=True):
            draws.swapaxes(0, self.axis)[positions] = part.swapaxes(0, self.axis)
        return draws
