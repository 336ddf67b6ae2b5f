"""The table as a standardised numeric matrix to condition on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels.api import Kernels
from .._records import DesignTerms, Lists, Vectors
from .._runtime.memory import require_memory
from .._tables.columns import Columns, differ
from .._types import Bools, Floats, Ints
from ..reference._columns import standard_scores
from .columns import ColumnFacts
from .matrix import Matrix

# Beyond this many levels, only those with a few rows get an indicator, and at most 512 of them:
# the others could not be learnt, and the Gram matrix grows as the square.
_ALL_LEVELS, _MIN_LEVEL_ROWS, _MAX_INDICATORS = 64, 3, 512
# A position with one value in more than this share of the training rows is held by its others.
_SPARSE_SHARE = 0.95
# No cell and no level has this value.
_NO_LEVEL = -np.inf


@dataclass(frozen=True)
class Design:
    """Numbers with their gaps filled by the mean, then indicators of levels and of gaps.

    Constant and unscored columns take no part.
    """

    facts: ColumnFacts
    # By position.
    position_columns: Ints
    centre: Floats
    scale: Floats
    # For each indicator, its place among the levels of all columns; one past them, for a gap.
    indicated: Ints

    @cached_property
    def column_positions(self) -> Lists:
        positions = np.arange(len(self.position_columns))
        return Lists.gathered(self.position_columns, positions, len(self.facts.kinds))

    @property
    def commonest(self) -> Floats:
        """By position, the share of the rows that hold its commonest value."""
        numbers = len(self.centre) - len(self.indicated)
        shares = np.maximum(self.centre[numbers:], 1 - self.centre[numbers:])
        return np.concatenate([self.facts.commonest[self.position_columns[:numbers]], shares])

    @property
    def is_sparse(self) -> Bools:
        """By position."""
        return self.commonest > _SPARSE_SHARE

    def encode(self, table: Columns, kernels: Kernels) -> Matrix:
        (terms, usual), is_sparse = self._as_stored_in(table), self.is_sparse
        dense = np.zeros((0, table.rows))
        if not is_sparse.all():
            dense = table.standardise(terms.take(np.flatnonzero(~is_sparse)), kernels)
        if not is_sparse.any():
            return Matrix(Vectors.of(dense))
        places = np.where(is_sparse, -1, np.cumsum(~is_sparse) - 1)
        return Matrix(Vectors(dense, places, *self._sparse_parts(table, terms, usual)))

    def _sparse_parts(
        self, table: Columns, terms: DesignTerms, usual: Floats
    ) -> tuple[Lists, Floats, Floats]:
        """By position: the rows that are stored, their values, and the value of the rest."""
        is_sparse, resting = self.is_sparse, usual[terms.columns]
        # Most cells of a dense column may be unusual. So the rare indicator of its gaps, or of its
        # usual level, is held by the rows that it marks.
        is_marking = terms.is_indicator & (self.facts.commonest[terms.columns] <= _SPARSE_SHARE)
        is_marking &= np.isnan(terms.levels) | (terms.levels == resting)
        marking, departing = (np.flatnonzero(is_sparse & own) for own in (is_marking, ~is_marking))
        resting[marking] = _NO_LEVEL
        found, rows, cells = _departures(table, terms.take(departing), usual)
        marked, marks = table.holding(terms.columns[marking], terms.levels[marking])
        positions = np.append(departing[found], marking[marked.item_lists])
        values = standard_scores(np.append(cells, marks), terms.take(positions))
        order = Lists.gathered(positions, np.arange(len(positions)), len(is_sparse))
        return (
            order._replace(items=np.append(rows, marked.items)[order.items]),
            values[order.items],
            np.where(is_sparse, standard_scores(resting, terms), 0.0),
        )

    def _as_stored_in(self, table: Columns) -> tuple[DesignTerms, Floats]:
        """The positions, and each column's usual value, with labels as `table` numbers them."""
        categorical = np.flatnonzero(self.facts.level_counts.sizes)
        levels, usual = self.facts.stored_levels(table, categorical), self.facts.usual.copy()
        usual[categorical] = levels.items[levels.offsets[:-1]]
        numbers = len(self.centre) - len(self.indicated)
        marked = np.append(np.zeros(numbers), np.append(levels.items, np.nan)[self.indicated])
        is_indicator = np.arange(len(marked)) >= numbers
        terms = DesignTerms(self.position_columns, is_indicator, marked, self.centre, self.scale)
        return terms, usual

    def standardised(self, values: Floats, positions: Ints) -> Floats:
        return (values - self.centre[positions, None]) / self.scale[positions, None]

    def in_units(self, values: Floats, positions: Ints) -> Floats:
        """Undo the standardisation of these positions."""
        scaled = values * self.scale[positions, None]
        scaled += self.centre[positions, None]
        return scaled


def fit_design(facts: ColumnFacts, rows: int) -> Design:
    counts = facts.level_counts
    numeric = np.flatnonzero(facts.is_numeric)
    levels = _levels_with_indicators(facts)
    gappy = np.flatnonzero(facts.is_used & ~facts.is_categorical & facts.has_gaps)
    columns = np.concatenate([counts.item_lists[levels], gappy])
    order = np.argsort(columns, kind="stable")
    shares = np.concatenate([counts.items[levels], facts.gaps[gappy]])[order] / rows
    design = Design(
        facts,
        position_columns=np.concatenate([numeric, columns[order]]),
        centre=np.concatenate([facts.mean[numeric], shares]),
        scale=np.concatenate([facts.deviation[numeric], np.sqrt(shares * (1 - shares))]),
        indicated=np.concatenate([levels, np.full(len(gappy), len(counts.items))])[order],
    )
    dense = np.count_nonzero(~design.is_sparse)
    require_memory(
        32.0 * dense * rows,
        f"Fitting the sampler on {rows:,} rows and {dense:,} dense columns",
        "Fit on a random sample of the rows.",
    )
    return design


def _levels_with_indicators(facts: ColumnFacts) -> Ints:
    """Where all levels of a column are kept, the first is implied by the others."""
    counts, columns = facts.level_counts, facts.level_counts.item_lists
    ranks = np.arange(len(columns)) - counts.offsets[columns]
    frequent = counts.where(counts.items >= _MIN_LEVEL_ROWS).sizes.clip(1, _MAX_INDICATORS)
    kept = np.where(counts.sizes <= _ALL_LEVELS, counts.sizes, frequent)
    is_implied = (ranks == 0) & (kept == counts.sizes)[columns]
    return np.flatnonzero((ranks < kept[columns]) & ~is_implied & facts.is_used[columns])


def _departures(table: Columns, terms: DesignTerms, usual: Floats) -> tuple[Ints, Ints, Floats]:
    """The cells on which a term may differ from what its column's `usual` value gives it: that
    term, the row and the value. Each term's rows rise."""
    columns, owners = np.unique(terms.columns, return_inverse=True)
    unusual, values = table.unusual(columns, usual[columns])
    # The indicator of another level departs only where that level is. Any other term may do so on
    # all of its column's unusual cells.
    is_other = terms.is_indicator & differ(terms.levels, usual[terms.columns])
    others, plain = np.flatnonzero(is_other), np.flatnonzero(~is_other)
    entries = unusual.places(np.unique(owners[others]))
    codes = np.unique(np.append(terms.levels[others], values[entries]), return_inverse=True)[1]
    keys = np.append(owners[others], unusual.item_lists[entries]) * len(codes) + codes
    marks, keys = keys[: len(others)], keys[len(others) :]
    order = np.argsort(marks)
    nearest = order[np.searchsorted(marks[order][:-1], keys)]
    is_marked = marks[nearest] == keys
    places = np.append(others[nearest[is_marked]], np.repeat(plain, unusual.sizes[owners[plain]]))
    entries = np.append(entries[is_marked], unusual.places(owners[plain]))
    return places, unusual.items[entries], values[entries]
