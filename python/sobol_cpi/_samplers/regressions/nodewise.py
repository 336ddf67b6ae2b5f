"""Nodewise regression, of every column on all others: the shared products, and a solution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._records import Lists
from ..._runtime.memory import require_memory
from ..._runtime.threads import interruptible, product
from ..._types import Bools, Floats, Ints

# Up to this many columns the Gram matrix (134 MB) is held whole.
_MAX_GRAM_COLUMNS = 4096


class Spectrum(NamedTuple):
    """Eigenvalues and eigenvectors (columns by components) of the correlation matrix."""

    values: Floats
    vectors: Floats

    @property
    def is_complete(self) -> bool:
        return len(self.values) == len(self.vectors)


@dataclass(frozen=True)
class Nodewise:
    """Each position of each feature is a target, regressed on all positions outside its feature."""

    # Positions by rows.
    design: Floats
    feature_positions: Lists
    # The correlation matrix, where it is already known.
    known_gram: Floats | None = None

    def restricted(self, positions: Ints, is_target: Bools) -> "Nodewise":
        """Some of the targets, regressed on these `positions` alone, which include them."""
        own = self.feature_positions.where(is_target)
        gram = None if self.is_wide else self.gram
        if len(positions) == self.width:
            return Nodewise(self.design, own, gram)
        own = own._replace(items=np.searchsorted(positions, own.items))
        return Nodewise(
            self.design[positions],
            own,
            gram if gram is None else gram[np.ix_(positions, positions)],
        )

    @property
    def width(self) -> int:
        return self.design.shape[0]

    @property
    def rows(self) -> int:
        return self.design.shape[1]

    @property
    def target_positions(self) -> Ints:
        return self.feature_positions.items

    @cached_property
    def target_features(self) -> Ints:
        return self.feature_positions.item_lists

    def is_own(self, targets: Ints, positions: Ints) -> Bools:
        """Whether each position belongs to its target's feature."""
        own = self.target_features * self.width + self.target_positions
        return np.isin(self.target_features[targets] * self.width + positions, own)

    @property
    def is_wide(self) -> bool:
        return self.width > _MAX_GRAM_COLUMNS

    def can_decompose(self, width: int) -> bool:
        """Whether an eigendecomposition for this many positions takes seconds, not minutes."""
        return min(width, self.rows) <= _MAX_GRAM_COLUMNS

    @cached_property
    def gram(self) -> Floats:
        if self.known_gram is not None:
            return self.known_gram
        return product(self.design, self.design.T) / self.rows

    @cached_property
    def single(self) -> Any:
        return self.design.astype(np.float32)

    @cached_property
    def spectrum(self) -> Spectrum:
        size = min(self.width, self.rows)
        require_memory(
            40.0 * size**2 + 16.0 * size * self.width,
            f"Decomposing {self.rows:,} rows by {self.width:,} columns",
            "Use sampler='lasso', or fit on fewer rows.",
        )
        if self.width < self.rows:
            values, vectors = interruptible(10.0 * size**3, np.linalg.eigh, self.gram)
            return Spectrum(np.maximum(values, 0.0), vectors)
        dual = product(self.design.T, self.design) / self.rows
        values, vectors = interruptible(10.0 * size**3, np.linalg.eigh, dual)
        kept = values > 1e-10 * values[-1]
        scaled = vectors[:, kept] / np.sqrt(self.rows * values[kept])
        return Spectrum(values[kept], product(self.design, scaled))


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

    def predict(self, design: Floats) -> Floats:
        is_dense = isinstance(self.direct, np.ndarray)
        predicted = product(self.direct, design) if is_dense else self.direct @ design
        if self.basis is not None:
            predicted += product(self.loadings, product(self.basis.T, design))
        return predicted
