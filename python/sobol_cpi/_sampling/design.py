"""The table as a standardised numeric matrix to condition on: the design matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .. import _native
from .._data.columns import Columns, DesignTerms, gather, stride
from .._data.facts import ColumnFacts
from .._runtime.memory import require_memory
from .._runtime.parallel import product
from .._thresholds import ALL_LEVELS, MAX_INDICATORS, MIN_LEVEL_ROWS
from .._types import Array, Bools, Floats, Ints, Lists, Vectors

# A design column with one value in more than this share of the training rows is stored sparsely.
_SPARSE_SHARE = 0.95
# Magnitudes are cut off at this many deviations, or a few far-out rows would rule their products.
_CLIP = 3.0
# This many rows give their correlations to within 0.01, which is enough to rank them.
_MAGNITUDE_ROWS = 2**16
# No cell and no level has this value.
_NO_LEVEL = -np.inf


@dataclass
class Matrix:
    """A design matrix, as design columns by rows. Columns that are mostly one value are sparse."""

    vectors: Vectors

    @property
    def width(self) -> int:
        return len(self.vectors.places)

    @property
    def rows(self) -> int:
        return self.vectors.rows

    @cached_property
    def dense_columns(self) -> Ints:
        return np.flatnonzero(self.vectors.places >= 0)

    @property
    def is_dense(self) -> bool:
        return len(self.dense_columns) == self.width

    def take(self, columns: Ints) -> Floats:
        """Give some columns as a dense array, which must not be written to."""
        if (places := self.vectors.places[columns]).min(initial=0) >= 0:
            return gather(self.vectors.dense, places)
        return self.vectors.expanded(columns)

    def whole(self) -> Floats:
        if not self.is_dense:
            require_memory(
                24.0 * self.width * self.rows,
                f"This sampler, which holds {self.rows:,} rows of {self.width:,} columns densely,",
                "Use fewer rows. A regressor, 'ridge' or 'gaussian' as the sampler needs this.",
            )
        return self.take(np.arange(self.width))

    def restricted(self, columns: Ints) -> "Matrix":
        """Keep only `columns`, which must be in rising order."""
        return self if len(columns) == self.width else Matrix(self.vectors.select(columns))

    def single(self) -> "Matrix":
        """Convert the matrix to float32."""
        dense, _, _, values, rest = self.vectors
        dense = _native.pack(dense, is_single=True) if len(dense) else dense.astype(np.float32)
        values, rest = values.astype(np.float32), rest.astype(np.float32)
        return Matrix(self.vectors._replace(dense=dense, values=values, rest=rest))

    def magnitudes(self) -> "Matrix":
        """Give the absolute values on evenly spaced rows, centred and scaled to length 1."""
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
        """Compute ``slopes @ matrix``. The slopes may be a sparse matrix by rows."""
        if sparse.issparse(slopes):
            terms = Lists(slopes.indptr, slopes.indices)
            return _native.combine_vectors(self.vectors, terms, slopes.data)
        if self.is_dense:
            return product(slopes, self.vectors.dense)
        found = product(slopes[:, self.dense_columns], self.vectors.dense) + slopes @ self._excess
        return found + (slopes @ self.vectors.rest)[:, None]

    def products(self, targets: Ints | None = None) -> Array:
        """Compute ``matrix[targets] @ matrix.T``, by default for all columns."""
        dense, places, _, _, rest = self.vectors
        chosen = np.arange(self.width) if targets is None else targets
        is_dense = places[chosen] >= 0
        own = dense if targets is None else dense[places[chosen[is_dense]]]
        if self.is_dense:
            return product(own, dense.T)
        # Each column is its dense part, plus its excess over `rest`, plus `rest`.
        excess = self._excess[chosen]
        found = (excess @ self._excess_by_rows).toarray()
        if len(dense):
            crossed = excess @ self._dense_by_rows
            found[is_dense] = (
                crossed.T if targets is None else (self._excess @ own.T.astype(float)).T
            )
            crossed[is_dense] = product(own, dense.T)
            found[:, self.dense_columns] = crossed
        left = np.column_stack([rest[chosen], self._sums[chosen]])
        found += left @ np.array([self._sums + self.rows * rest, rest])
        return found

    @cached_property
    def _excess(self) -> sparse.csr_array:
        """How far the stored cells of the sparse columns lie from their usual value."""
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
        """The sum of each dense column, and of each sparse column's excess."""
        sums = self._excess.sum(axis=1)
        sums[self.dense_columns] = self.vectors.dense.sum(axis=1, dtype=float)
        return sums


def _clipped_sizes(values: Array) -> Array:
    sizes = np.abs(values, dtype=np.float32)
    return np.minimum(sizes, _CLIP, out=sizes)


@dataclass(frozen=True)
class Design:
    """How table columns become design columns, as learnt from the training rows.

    First come the numbers, with missing values filled by the mean. Then come the indicators of
    levels and of missing values. Constant and unscored columns take no part.
    """

    facts: ColumnFacts
    # For each design column: the table column that it comes from, its mean and its deviation.
    table_columns: Ints
    centre: Floats
    scale: Floats
    # For each indicator, its place among the levels of all columns. One past them means missing.
    indicated: Ints

    @classmethod
    def of(cls, facts: ColumnFacts, rows: int) -> "Design":
        counts, numeric = facts.level_counts, np.flatnonzero(facts.is_numeric)
        levels = _levels_with_indicators(facts)
        incomplete = np.flatnonzero(facts.is_used & ~facts.is_categorical & facts.has_missing)
        columns = np.concatenate([counts.item_lists[levels], incomplete])
        order = np.argsort(columns, kind="stable")
        shares = np.concatenate([counts.items[levels], facts.missing[incomplete]])[order] / rows
        design = cls(
            facts,
            table_columns=np.concatenate([numeric, columns[order]]),
            centre=np.concatenate([facts.mean[numeric], shares]),
            scale=np.concatenate([facts.deviation[numeric], np.sqrt(shares * (1 - shares))]),
            indicated=np.concatenate([levels, np.full(len(incomplete), len(counts.items))])[order],
        )
        dense = np.count_nonzero(~design.is_sparse)
        require_memory(
            32.0 * dense * rows,
            f"Fitting the sampler on {rows:,} rows and {dense:,} dense columns",
            "Fit on a random sample of the rows.",
        )
        return design

    @cached_property
    def columns_by_table_column(self) -> Lists:
        """The design columns of each table column."""
        return Lists.gathered(
            self.table_columns, np.arange(len(self.centre)), len(self.facts.kinds)
        )

    @cached_property
    def is_sparse(self) -> Bools:
        """Whether each design column is stored sparsely. That follows from the values alone."""
        numbers = len(self.centre) - len(self.indicated)
        of_indicators = np.maximum(self.centre[numbers:], 1 - self.centre[numbers:])
        of_numbers = self.facts.usual_share[self.table_columns[:numbers]]
        return np.concatenate([of_numbers, of_indicators]) > _SPARSE_SHARE

    def encode(self, table: Columns) -> Matrix:
        """Build the design matrix of any rows that have the training columns."""
        (terms, usual), is_sparse = self._as_stored_in(table), self.is_sparse
        dense = np.zeros((0, table.rows))
        if not is_sparse.all():
            dense = table.standardise(terms.take(np.flatnonzero(~is_sparse)))
        if not is_sparse.any():
            return Matrix(Vectors.of(dense))

        found = self._encode_sparse(table, terms.take(np.flatnonzero(is_sparse)), usual)
        sizes, rest = np.zeros(len(is_sparse), np.int64), np.zeros(len(is_sparse))
        sizes[is_sparse], rest[is_sparse] = np.diff(found["offsets"]), found["rest"]
        stored = Lists(np.append(0, np.cumsum(sizes)), found["rows"])
        places = np.where(is_sparse, -1, np.cumsum(~is_sparse) - 1)
        return Matrix(Vectors(dense, places, stored, found["scores"], rest))

    def _encode_sparse(self, table: Columns, terms: DesignTerms, usual: Floats) -> dict[str, Array]:
        """Standardise the sparse `terms`, reading only the cells on which they can differ.

        For most, those are the cells that differ from their column's `usual` value. But in a dense
        column nearly all cells do. So the rare indicator of its missing values, or of its usual
        level, reads the cells that it marks instead.
        """
        reads_marked = terms.is_indicator & (self.facts.usual_share[terms.columns] <= _SPARSE_SHARE)
        reads_marked &= np.isnan(terms.levels) | (terms.levels == usual[terms.columns])
        columns = np.unique(terms.columns[~reads_marked])
        unusual = table.unusual(columns, usual[columns])
        marked = table.holding(terms.columns[reads_marked], terms.levels[reads_marked])

        # Each term reads one list of cells: those of `unusual` come first, then those of `marked`.
        lists = np.where(
            reads_marked,
            len(columns) + np.cumsum(reads_marked) - 1,
            np.searchsorted(columns, terms.columns),
        )
        return _native.standardise_sparse(
            unusual.rows.followed_by(marked.rows),
            np.append(unusual.values, marked.values),
            np.append(usual[columns], np.full(reads_marked.sum(), _NO_LEVEL)),
            terms._replace(columns=lists),
        )

    def _as_stored_in(self, table: Columns) -> tuple[DesignTerms, Floats]:
        """Give the terms and each column's usual value, with labels as `table` numbers them."""
        categorical = np.flatnonzero(self.facts.level_counts.sizes)
        levels, usual = self.facts.stored_levels(table, categorical), self.facts.usual.copy()
        usual[categorical] = levels.items[levels.offsets[:-1]]
        numbers = len(self.centre) - len(self.indicated)
        marked = np.append(np.zeros(numbers), np.append(levels.items, np.nan)[self.indicated])
        is_indicator = np.arange(len(marked)) >= numbers
        return DesignTerms(self.table_columns, is_indicator, marked, self.centre, self.scale), usual

    def standardised(self, values: Floats, design_columns: Ints) -> Floats:
        return (values - self.centre[design_columns, None]) / self.scale[design_columns, None]

    def in_units(self, values: Floats, design_columns: Ints) -> Floats:
        """Undo the standardisation of these design columns."""
        scaled = values * self.scale[design_columns, None]
        scaled += self.centre[design_columns, None]
        return scaled


def _levels_with_indicators(facts: ColumnFacts) -> Ints:
    """Choose the levels that get an indicator. If all of a column's would, its first gets none."""
    counts, columns = facts.level_counts, facts.level_counts.item_lists
    ranks = np.arange(len(columns)) - counts.offsets[columns]
    frequent = counts.where(counts.items >= MIN_LEVEL_ROWS).sizes.clip(1, MAX_INDICATORS)
    kept = np.where(counts.sizes <= ALL_LEVELS, counts.sizes, frequent)
    is_implied = (ranks == 0) & (kept == counts.sizes)[columns]
    return np.flatnonzero((ranks < kept[columns]) & ~is_implied & facts.is_used[columns])
