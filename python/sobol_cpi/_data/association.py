"""Measuring how closely columns go together, from 0 to 1, whatever their kinds.

A column has one or more *parts*: its ranks, their distance from the median, whether it is missing,
or its levels. The association of two parts is Spearman's correlation squared, the correlation ratio
squared, or Cramér's V squared, less what chance would give. The association of two columns is the
largest between any two of their parts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from .. import _native
from .._runtime.parallel import product
from .._types import Array, Floats, Ints, Lists
from .columns import Columns, spread_rows
from .facts import ColumnFacts

# Enough to tell an association of 0.01 from none.
_MAX_ROWS = 5000
# Rarer levels are lumped.
_MAX_LEVELS = 64
# Above this many columns, distances from the median are left out: they quadruple the products.
_MAX_FOLDED = 4096
# A column keeps this many associates, so that no p by p matrix exists.
_ASSOCIATES = 128
# The chance that any two independent columns are called associated.
_CHANCE = 0.05
# Vectors of whole numbers with this length have products that float32 holds exactly, so neither
# the order of a sum nor the number of threads can change the tree.
_LENGTH = 4000
_BLOCK_CELLS = 2**23
# A group is tested given all the others, so it should hold the columns that its own depend on
# directly. An associated pair is therefore raised by its partial association, which is several
# times smaller, taken this many times. On WDBC that gives smaller significant groups.
_DIRECT_WEIGHT, _RIDGE = 10, 0.1
# With more vectors, partial associations are slow to find and mostly noise.
_MAX_PARTIAL = 1024


@dataclass(frozen=True)
class Parts:
    """Vectors over the rows, whose squared products add up to the association of their parts."""

    vectors: Array
    # Where the vectors of each part begin, and the parts of each column.
    part_starts: Ints
    column_starts: Ints
    freedom: Ints

    @classmethod
    def of(cls, table: Columns, facts: ColumnFacts, columns: Ints) -> "Parts":
        """Split `columns` into their parts. They must vary, and not be free text."""
        table, folds = table.thinned(_MAX_ROWS), len(columns) <= _MAX_FOLDED
        step = max(1, _BLOCK_CELLS // 8 // table.rows)
        by_column: list[list[Array]] = []
        for run in np.split(columns, range(step, len(columns), step)):
            by_column += _parts(facts.coded(table, run), facts, run, folds)
        parts = [part for own in by_column for part in own]
        sizes = np.array([len(part) for part in parts])
        counts = np.array([len(own) for own in by_column])
        starts = np.cumsum(sizes) - sizes, np.cumsum(counts) - counts
        return cls(np.concatenate(parts), *starts, freedom=np.maximum(sizes - 1, 1))

    @classmethod
    def of_numbers(cls, values: Floats) -> "Parts":
        """Give each row of `values` one part, its ranks, on the table rows that `of` would use."""
        places = np.arange(len(values))
        ranks = whole_vectors(centred_ranks(values[:, spread_rows(values.shape[1], _MAX_ROWS)]))
        return cls(ranks, places, places, np.ones_like(places))

    def __len__(self) -> int:
        return len(self.column_starts)

    def between(self, start: int, stop: int) -> "Parts":
        """Select the parts of the columns from `start` up to `stop`."""
        first, last = np.append(self.column_starts, len(self.part_starts))[[start, stop]]
        low, high = np.append(self.part_starts, len(self.vectors))[[first, last]]
        return Parts(
            self.vectors[low:high],
            self.part_starts[first:last] - low,
            self.column_starts[start:stop] - first,
            self.freedom[first:last],
        )

    def associations(self, other: "Parts", level: float = 1.0) -> Array:
        """Give the association of each of these columns with each of the `other` columns.

        It is 0 where a chi-square test at `level` finds nothing.
        """
        rows = self.vectors.shape[1]
        sums = np.square(product(self.vectors, other.vectors.T) / np.float32(_LENGTH**2))
        sums = _reduced(np.add, sums, self.part_starts, other.part_starts)
        for own in np.unique(self.freedom):
            is_own, freedom = self.freedom == own, own * other.freedom
            distinct, places = np.unique(freedom, return_inverse=True)
            least = special.chdtri(distinct, level)[places] / rows
            found = sums[is_own]
            is_real = found > least.astype(np.float32)
            found -= (freedom / rows).astype(np.float32)
            found *= is_real / np.minimum(own, other.freedom).astype(np.float32)
            sums[is_own] = found
        return _reduced(np.maximum, sums, self.column_starts, other.column_starts).clip(0, 1)

    def partial_associations(self) -> Floats:
        """Give the association of each pair of columns, given all the other columns."""
        gram = product(self.vectors, self.vectors.T).astype(float) / _LENGTH**2
        precision = np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))
        squares = precision**2 / np.outer(np.diag(precision), np.diag(precision))
        sums = _reduced(np.add, squares, self.part_starts, self.part_starts)
        sums /= np.minimum.outer(self.freedom, self.freedom)
        return _reduced(np.maximum, sums, self.column_starts, self.column_starts).clip(0, 1)


def associates(parts: Parts, advance: Callable[[int], object]) -> sparse.csr_array:
    """Link each column to those most associated with it, in a symmetric sparse matrix."""
    width, step = len(parts), max(1, _BLOCK_CELLS * len(parts) // len(parts.vectors) ** 2)
    level, blocks = _CHANCE / max(len(parts.freedom) ** 2 / 2, 1), []
    direct = parts.partial_associations() if len(parts.vectors) <= _MAX_PARTIAL else None
    for start in range(0, width, step):
        scores = parts.between(start, min(start + step, width)).associations(parts, level)
        np.fill_diagonal(scores[:, start:], 0.0)
        if direct is not None:
            unshared = (1 - scores) * (1 - direct[start : start + step]) ** _DIRECT_WEIGHT
            scores = np.where(scores > 0, 1 - unshared, 0).astype(np.float32)
        closest = _native.strongest(scores, min(_ASSOCIATES, width))
        kept = np.take_along_axis(scores, closest, axis=1).ravel().astype(float)
        offsets = closest.shape[1] * np.arange(len(closest) + 1)
        blocks.append(sparse.csr_array((kept, closest.ravel(), offsets), scores.shape))
        blocks[-1].eliminate_zeros()
        advance(len(scores))
    graph = sparse.vstack(blocks, format="csr")
    return graph.maximum(graph.T).tocsr()


def strongest_first(graph: sparse.csr_array) -> Lists:
    """List the associates of each column, the strongest first."""
    edges = graph.tocoo()
    order = np.lexsort((edges.col, -edges.data))
    return Lists.gathered(edges.row[order], edges.col[order].astype(np.int64), graph.shape[0])


def _reduced(function: np.ufunc, scores: Array, row_starts: Ints, column_starts: Ints) -> Array:
    for axis, starts in enumerate((row_starts, column_starts)):
        if len(starts) < scores.shape[axis]:
            scores = function.reduceat(scores, starts, axis=axis)
    return scores


def _parts(values: Floats, facts: ColumnFacts, columns: Ints, folds: bool) -> Iterator[list[Array]]:
    """Yield, for each column, the vectors of each of its parts."""
    ranks, is_missing = centred_ranks(values), np.isnan(values)
    shares = is_missing.mean(axis=1, keepdims=True)
    ordered, folded = whole_vectors(ranks), whole_vectors(np.abs(ranks)) if folds else None
    # A few rows that lack everything would otherwise tie all columns together.
    missing = (
        whole_vectors(1.0 * is_missing, 2 * np.sqrt(shares * (1 - shares)))
        if shares.any()
        else None
    )
    is_nominal, is_many_valued = facts.is_nominal, facts.is_many_valued
    for place, column in enumerate(columns.tolist()):
        if is_nominal[column]:
            yield [_indicators(values[place])]
            continue
        own = [ordered[place, None]]
        if folded is not None and is_many_valued[column]:
            own.append(folded[place, None])
        if missing is not None and shares[place]:
            own.append(missing[place, None])
        yield own


def centred_ranks(values: Floats) -> Floats:
    """Rank each row of `values`, and centre the ranks. A missing value stays NaN."""
    is_missing = np.isnan(values)
    filled = np.where(is_missing, np.inf, values)
    # SciPy's ranks come from a stable sort, which takes four times as long.
    order, ranks = np.argsort(filled, axis=1), np.empty(values.shape)
    ordered = np.take_along_axis(filled, order, axis=1)
    opens = np.ones(values.shape, dtype=bool)
    opens[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(opens)
    lengths = np.diff(starts, append=values.size)
    middles = np.repeat(starts % values.shape[1] + lengths / 2, lengths)
    np.put_along_axis(ranks, order, middles.reshape(values.shape), axis=1)
    return np.where(is_missing, np.nan, ranks - np.sum(~is_missing, axis=1, keepdims=True) / 2)


def whole_vectors(values: Floats, weights: Floats | float = 1.0) -> Array:
    """Centre, scale and round each row of `values`. A missing value becomes the mean."""
    is_seen = ~np.isnan(values)
    centred = np.where(is_seen, values, 0.0)
    centred -= (centred.sum(axis=1) / np.maximum(is_seen.sum(axis=1), 1))[:, None]
    centred *= is_seen
    lengths = np.maximum(np.sqrt(np.einsum("ij,ij->i", centred, centred)), 1e-6)[:, None]
    return np.rint(centred * (_LENGTH * weights / lengths)).astype(np.float32)


def _indicators(codes: Floats) -> Array:
    """Give the indicator of each level, scaled so that squared products add up to a chi-square."""
    codes = codes.clip(-1, _MAX_LEVELS)
    levels, counts = np.unique(codes, return_counts=True)
    centred = (codes == levels[:, None]) - counts[:, None] / len(codes)
    return np.rint(centred * (_LENGTH / np.sqrt(counts))[:, None]).astype(np.float32)
