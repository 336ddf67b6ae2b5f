"""The columns of a sparse matrix. Each method gives what the dense form would."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import _native
from .._runtime.memory import require_memory
from .._types import Array, Floats, Ints, Keys, Lists, Vectors
from .columns import (
    HASH_MULTIPLIER,
    MAX_DENSE_CELLS,
    Columns,
    DesignTerms,
    Entries,
    Levels,
    Summaries,
    differ,
)
from .storage import FLOAT64, Storage

# This many cells may be dense at once, or as many as are stored; and in any case enough columns
# for a feature and those that it is learnt from.
_DENSE_CELLS, _DENSE_COLUMNS = 2**24, 64
# A column is learnt and drawn on every row, however few it stores. This bounds that work.
MAX_DRAWN_CELLS = 2_000_000_000


class SparseColumns(Columns):
    """`cells` as columns by rows, in float64 and canonical form. All other cells are `absent`."""

    def __init__(self, cells: sparse.csr_array, absent: float, storage: Sequence[Storage]) -> None:
        rows = cells.shape[1]
        super().__init__(storage, rows, max(max(_DENSE_CELLS, cells.nnz) // rows, _DENSE_COLUMNS))
        self._cells, self._absent = cells, absent

    @cached_property
    def _stored_rows(self) -> Lists:
        return Lists(self._cells.indptr.astype(np.int64), self._cells.indices.astype(np.int64))

    def _stored(self, columns: Ints) -> Entries:
        values = self._cells.data[self._stored_rows.places(columns)]
        return Entries(self._stored_rows.take(columns), values)

    def __getitem__(self, columns: int | Sequence[int] | Array | slice) -> Array:
        chosen = np.arange(self.width)[columns]
        require_memory(
            8.0 * chosen.size * self.rows,
            f"Holding {chosen.size:,} columns of a sparse table densely",
            "Pass fewer rows or columns.",
        )
        return self.vectors(chosen.ravel()).expanded().reshape(*chosen.shape, self.rows)

    def take(self, rows: Ints | slice) -> Columns:
        return SparseColumns(self._cells[:, rows].sorted_indices(), self._absent, self.storage)

    def select(self, columns: Ints) -> Columns:
        storage = [self.storage[j] for j in columns.tolist()]
        return SparseColumns(self._cells[columns], self._absent, storage)

    def with_column(self, values: Floats) -> Columns:
        # Zeros are stored too, where an absent cell would be missing.
        stored = np.flatnonzero(values != self._absent)
        last = sparse.csr_array((values[stored], stored, [0, len(stored)]), (1, self.rows))
        cells = sparse.vstack([self._cells, last], format="csr")
        return SparseColumns(cells, self._absent, [*self.storage, FLOAT64])

    def copy(self) -> Columns:
        """Return itself, since the cells are a private copy already."""
        return self

    def packed(self) -> Columns:
        return self

    def infinite(self) -> Ints:
        return np.unique(self._stored_rows.item_lists[np.isinf(self._cells.data)])

    def summarise(self) -> Summaries:
        columns = self._stored_rows.item_lists
        return summarise_entries(columns, self._cells.data, self._cells.shape, self._absent)

    def count_levels(self, columns: Ints) -> Levels:
        """Count only in the columns that store anything, since a hashed table has many others."""
        is_stored = self._stored_rows.sizes[columns] > 0
        found, sizes = super().count_levels(columns[is_stored]), np.ones(len(columns), np.int64)
        sizes[is_stored] = np.diff(found.offsets)
        is_counted = np.repeat(is_stored, sizes)
        fields = [np.full(len(is_counted), usual) for usual in (float(self._absent), self.rows, 0)]
        for field, counted in zip(fields, found[1:], strict=True):
            field[is_counted] = counted
        return Levels(np.append(0, np.cumsum(sizes)), *fields)

    def standardise(self, terms: DesignTerms) -> Floats:
        columns, places = np.unique(terms.columns, return_inverse=True)
        return _native.standardise(self[columns], terms._replace(columns=places))

    def unusual(self, columns: Ints, usual: Floats) -> Entries:
        is_other = differ(usual, np.array(self._absent))
        own, others = np.flatnonzero(~is_other), np.flatnonzero(is_other)
        stored, values = self._stored(columns[own])
        is_kept = differ(values, np.array(self._absent))
        # Where the usual value is not the absent one, most cells are stored anyway.
        more = super().unusual(columns[others], usual[others])
        places = np.concatenate([own[stored.item_lists[is_kept]], others[more.rows.item_lists]])
        rows = np.concatenate([stored.items[is_kept], more.rows.items])
        values = np.concatenate([values[is_kept], more.values])
        order = Lists.gathered(places, np.arange(len(places)), len(columns))
        return Entries(order._replace(items=rows[order.items]), values[order.items])

    def vectors(self, columns: Ints) -> Vectors:
        places, rest = np.full(len(columns), -1), np.full(len(columns), self._absent)
        return Vectors(np.zeros((0, self.rows)), places, *self._stored(columns), rest)

    def times(self, slopes: Floats) -> Floats:
        # Where absent cells are missing, so are the products.
        return self._cells.T @ slopes + self._absent

    def row_hashes(self, is_whole: bool = False) -> Keys:
        hashes, stored = np.zeros(self.rows, dtype=np.uint64), self._stored_rows
        cells = cell_hashes(self._cells.data.view(np.uint64), stored.item_lists)
        np.add.at(hashes, stored.items, cells)
        return hashes

    def check_drawn(self, features: Sequence[Sequence[int]]) -> None:
        own = Lists.of(features)
        if not self.may_be_dense(largest := own.sizes.max(initial=0)):
            raise ValueError(
                f"A group of {largest:,} columns of a sparse table is to be drawn on {self.rows:,} "
                f"rows, and the limit is {MAX_DENSE_CELLS:,} for their product. A hierarchy starts "
                "from the group of all. Name fewer columns in features=, or pass fewer rows."
            )
        count = np.count_nonzero(self._stored_rows.sizes[own.items])
        if count * self.rows > MAX_DRAWN_CELLS:
            raise ValueError(
                f"{count:,} columns of a sparse table are to be drawn on {self.rows:,} rows, and "
                f"the limit is {MAX_DRAWN_CELLS:,} for their product. Name fewer columns in "
                "features=, pass fewer rows, or use a model that reads fewer columns, such as "
                "trees or an L1 penalty."
            )


def summarise_entries(
    columns: Ints, values: Array, shape: tuple[int, ...], absent: float
) -> Summaries:
    """Summarise columns from some of their cells, in order. All others are `absent`: zero or NaN.

    Sums leave out the zeros and run in order, so it does not matter which zeros are listed.
    """
    (width, rows), values = shape, values.astype(float)

    def total(terms: Array) -> Floats:
        return np.bincount(columns, terms, width).astype(float)

    unlisted = rows - np.bincount(columns, minlength=width)
    missing = total(np.isnan(values)).astype(np.int64) + unlisted * np.isnan(absent)
    zeros = total(values == 0).astype(np.int64) + unlisted * (absent == 0)
    low, high = np.where(zeros > 0, 0.0, np.full((2, width), np.nan))
    np.fmin.at(low, columns, values)
    np.fmax.at(high, columns, values)

    # A power of two brings each column near 1, which keeps squares in range at any scale.
    units = np.ldexp(1.0, -np.frexp(np.fmax(np.fmax(high, -low), 0))[1].clip(-1000, 1000))
    is_summed, scaled = np.abs(values) > 0, values * units[columns]
    seen = np.maximum(rows - missing, 1)
    mean = total(np.where(is_summed, scaled, 0.0)) / seen
    distances, of_zeros = np.where(is_summed, scaled - mean[columns], 0.0), zeros * mean
    deviation = np.sqrt((total(distances**2) + of_zeros * mean) / rows)
    mean += (total(distances) - of_zeros) / seen
    return Summaries(low, high, missing, zeros, mean / units, deviation / units)


def cell_hashes(words: Keys, columns: Ints) -> Keys:
    """Hash each cell. A zero gives 0, so it does not matter to a row's sum if it is stored."""
    hashes = (words ^ (words >> np.uint64(32))) * (
        (2 * columns + 1).astype(np.uint64) * HASH_MULTIPLIER
    )
    return hashes ^ (hashes >> np.uint64(29))
