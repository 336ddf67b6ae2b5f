"""Nodewise regression, of every column on all others: the problem, and a solution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._records import Lists
from ..._runtime.threads import product
from ..._types import Bools, Floats, Ints
from ..matrix import Matrix
from .products import Products


@dataclass(frozen=True)
class Nodewise:
    """Each position of each feature is a target, regressed on all positions outside its feature."""

    products: Products
    feature_positions: Lists
    # Whether the neighbours in a very wide table may be found by sketches, which miss a few.
    may_sketch: bool = True

    def restricted(self, positions: Ints, is_target: Bools) -> "Nodewise":
        """Some of the targets, regressed on these `positions` alone, which include them."""
        own = self.feature_positions.where(is_target)
        own = own._replace(items=np.searchsorted(positions, own.items))
        return Nodewise(self.products.restricted(positions), own, self.may_sketch)

    @property
    def width(self) -> int:
        return self.products.width

    @property
    def rows(self) -> int:
        return self.products.rows

    @property
    def target_positions(self) -> Ints:
        return self.feature_positions.items

    @cached_property
    def target_features(self) -> Ints:
        return self.feature_positions.item_lists

    def is_own(self, targets: Ints, positions: Ints) -> Bools:
        """Whether each position belongs to its target's feature."""
        own = np.sort(self.target_features * self.width + self.target_positions)
        asked = self.target_features[targets] * self.width + positions
        # Far faster than `isin`, as the keys come nearly in order.
        return own[np.searchsorted(own[:-1], asked)] == asked


@dataclass(frozen=True)
class LinearFit:
    """Predicts ``direct @ design + loadings @ basis.T @ design``, one row for each target.

    `direct` may be sparse. The low-rank part keeps a wide ridge from needing a p by p matrix.
    """

    direct: Any
    # The share of the training rows' degrees of freedom that each fit leaves to its residuals.
    freedom: Floats
    loadings: Floats | None = None
    basis: Floats | None = None

    def take(self, targets: Ints) -> "LinearFit":
        if np.array_equal(targets, np.arange(len(self.freedom))):
            return self
        loadings = None if self.loadings is None else self.loadings[targets]
        return LinearFit(self.direct[targets], self.freedom[targets], loadings, self.basis)

    def predict(self, design: Matrix) -> Floats:
        predicted = design.times(self.direct)
        if self.basis is not None:
            predicted += product(self.loadings, design.times(self.basis.T))
        return predicted
