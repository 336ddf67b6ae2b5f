"""The design matrix, and its products. Sparse positions cost only their entries."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.api import Kernels
from .._records import Vectors
from .._runtime.memory import require_memory
from .._runtime.threads import product
from .._tables.columns import gather, stride
from .._types import Array, Floats, Ints

# Magnitudes are cut off at this many deviations, or a few far-out rows would rule their products.
_CLIP = 3.0
# This many rows give their correlations to within 0.01, which is enough to rank them.
_MAGNITUDE_ROWS = 2**16


@dataclass
class Matrix:
    """Positions by rows. Which of them are sparse follows from the values, not the container."""

    vectors: Vectors
    _single: "Matrix | None" = field(default=None, init=False)

    @property
    def width(self) -> int:
        return len(self.vectors.places)

    @property
    def rows(self) -> int:
        return self.vectors.rows

    @cached_property
    def dense_positions(self) -> Ints:
        return np.flatnonzero(self.vectors.places >= 0)

    @property
    def is_dense(self) -> bool:
        return len(self.dense_positions) == self.width

    def take(self, positions: Ints) -> Floats:
        """Densely, and not to be written to."""
        if (places := self.vectors.places[positions]).min(initial=0) >= 0:
            return gather(self.vectors.dense, places)
        return self.vectors.expanded(positions)

    def whole(self) -> Floats:
        if not self.is_dense:
            require_memory(
                24.0 * self.width * self.rows,
                f"This sampler, which holds {self.rows:,} rows of {self.width:,} columns densely,",
                "Use sampler='auto' or 'lasso', or fewer rows.",
            )
        return self.take(np.arange(self.width))

    def restricted(self, positions: Ints) -> "Matrix":
        """To `positions`, which rise."""
        return self if len(positions) == self.width else Matrix(self.vectors.select(positions))

    def single(self, kernels: Kernels) -> "Matrix":
        """In float32. It is made once."""
        if self._single is None:
            dense, _, _, values, rest = self.vectors
            dense = kernels.pack(dense, is_single=True) if len(dense) else dense.astype(np.float32)
            values, rest = values.astype(np.float32), rest.astype(np.float32)
            self._single = Matrix(self.vectors._replace(dense=dense, values=values, rest=rest))
        return self._single

    def magnitudes(self) -> "Matrix":
        """Of the values on evenly spaced rows, in float32, centred and of length 1."""
        sizes = self.vectors.thinned(stride(self.rows, _MAGNITUDE_ROWS)).mapped(_clipped_sizes)
        dense, _, stored, values, rest = sizes
        dense -= dense.mean(axis=1, keepdims=True)
        dense /= np.maximum(np.sqrt(np.einsum("ij,ij->i", dense, dense)), 1e-3)[:, None]

        def totals(of_values: Array, of_rest: Array) -> Floats:
            listed = np.bincount(stored.item_lists, of_values, self.width).astype(float)
            return listed + (sizes.rows - stored.sizes) * of_rest

        means = totals(values, rest) / sizes.rows
        values, rest = values - means[stored.item_lists], rest - means
        lengths = np.maximum(np.sqrt(totals(values**2, rest**2)), 1e-3)
        values, rest = values / lengths[stored.item_lists], rest / lengths
        return Matrix(sizes._replace(values=values, rest=rest))

    def times(self, slopes: Any) -> Floats:
        """``slopes @ matrix``. They may be sparse."""
        own = slopes if self.is_dense else slopes[:, self.dense_positions]
        dense = self.vectors.dense
        found = own @ dense if sparse.issparse(own) else product(own, dense)
        if not self.is_dense:
            moves = slopes @ self._excess
            found += moves.toarray() if sparse.issparse(moves) else moves
            found += (slopes @ self.vectors.rest)[:, None]
        return found

    def products(self, targets: Ints | None = None) -> Array:
        """``matrix[targets] @ matrix.T``, by default for all positions."""
        dense, places, _, _, rest = self.vectors
        chosen = np.arange(self.width) if targets is None else targets
        is_dense = places[chosen] >= 0
        own = dense if targets is None else dense[places[chosen[is_dense]]]
        if self.is_dense:
            return product(own, dense.T)
        # Each position is its dense part, plus its excess over `rest`, plus `rest`.
        excess = self._excess[chosen]
        found = (excess @ self._excess_by_rows).toarray()
        if len(dense):
            crossed = excess @ self._dense_by_rows
            found[is_dense] = (
                crossed.T if targets is None else (self._excess @ own.T.astype(float)).T
            )
            crossed[is_dense] = product(own, dense.T)
            found[:, self.dense_positions] = crossed
        left = np.column_stack([rest[chosen], self._sums[chosen]])
        found += left @ np.array([self._sums + self.rows * rest, rest])
        return found

    @cached_property
    def _excess(self) -> sparse.csr_array:
        _, _, stored, values, rest = self.vectors
        excess = values.astype(float) - rest[stored.item_lists]
        return sparse.csr_array((excess, stored.items, stored.offsets), (self.width, self.rows))

    @cached_property
    def _excess_by_rows(self) -> sparse.csr_array:
        return self._excess.T.tocsr()

    @cached_property
    def _dense_by_rows(self) -> Floats:
        return np.ascontiguousarray(self.vectors.dense.T, dtype=float)

    @cached_property
    def _sums(self) -> Floats:
        """By position, without `rest`."""
        sums = self._excess.sum(axis=1)
        sums[self.dense_positions] = self.vectors.dense.sum(axis=1, dtype=float)
        return sums


def _clipped_sizes(values: Array) -> Array:
    sizes = np.abs(values, dtype=np.float32)
    return np.minimum(sizes, _CLIP, out=sizes)
