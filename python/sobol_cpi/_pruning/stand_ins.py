"""Measuring how well each column can stand in for each other one."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._data.association import centred_ranks, whole_vectors
from .._data.columns import Columns
from .._data.schema import CATEGORICAL, UNSCORED
from .._runtime.parallel import product
from .._types import Array, Floats, Ints

# Only strong ties matter, and this many rows show those.
_MAX_ROWS = 2000
# A category is described by its commonest levels.
_MAX_LEVELS = 32
# A column that explains less of another is no stand-in, and only the best few are kept.
_LEAST_SHARE, _MAX_STAND_INS = 0.1, 64
_BLOCK_CELLS = 2**23


class StandIn(NamedTuple):
    """A table column, and the share of another column that it explains."""

    column: int
    share: float


# For each table column, its stand-ins from the best down.
StandIns = Mapping[int, Sequence[StandIn]]


class _Description(NamedTuple):
    """Vectors over the rows that describe one column."""

    vectors: Array
    # Each vector's share of the column.
    weights: Floats
    # What turns squared correlations with the vectors into the share that the column explains.
    factors: Floats


def find_stand_ins(table: Columns, kinds: Sequence[str], columns: Ints) -> StandIns:
    """Find the stand-ins of each of `columns` among the others.

    For two numbers, the share is Spearman's correlation squared. In general it is not symmetric: a
    postcode gives the region, but not the reverse.
    """
    columns = columns[[kinds[j] != UNSCORED for j in columns.tolist()]]
    table, described = table.thinned(_MAX_ROWS), []
    for run in table.runs(columns):
        values = table[run].astype(float)
        described += [
            _of_levels(own) if kinds[j] == CATEGORICAL else _of_numbers(ranks)
            for j, own, ranks in zip(run.tolist(), values, centred_ranks(values), strict=True)
        ]
    found = {}
    for column, shares in zip(columns.tolist(), _shares(described), strict=True):
        close = np.flatnonzero((shares >= _LEAST_SHARE) & (columns != column))
        best = close[np.argsort(-shares[close], kind="stable")[:_MAX_STAND_INS]]
        found[column] = list(map(StandIn, columns[best].tolist(), shares[best].tolist()))
    return found


def _of_numbers(ranks: Floats) -> _Description:
    """Describe a number by its ranks, by whether it is missing, or by both if both vary."""
    is_missing = np.isnan(ranks)
    vectors = [ranks]
    if is_missing.any():
        vectors = [ranks, 1.0 * is_missing] if ranks[~is_missing].any() else [1.0 * is_missing]
    ones = np.ones(len(vectors))
    return _Description(whole_vectors(np.array(vectors)), ones / len(vectors), ones)


def _of_levels(values: Floats) -> _Description:
    """Describe a category by the indicator of each level. Missing is a level too."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MAX_LEVELS]
    # The levels that are left out count as unexplained.
    shares = counts[commonest] / len(values)
    return _Description(whole_vectors(1.0 * (codes == commonest[:, None])), shares, 1 - shares)


def _shares(described: Sequence[_Description]) -> Iterator[Floats]:
    """Yield, for each column in turn, the share of it that each column explains."""
    vectors, weights, factors = map(np.concatenate, zip(*described, strict=True))
    starts = np.cumsum([0, *(len(one.weights) for one in described)])
    squared_lengths = np.einsum("ij,ij->i", vectors, vectors).astype(float).clip(1)
    step = max(1, _BLOCK_CELLS * len(described) // len(vectors) ** 2)
    for first in range(0, len(described), step):
        own = starts[first : first + step + 1]
        span = slice(own[0], own[-1])
        squares = np.square(product(vectors[span], vectors.T), dtype=float)
        squares *= factors / squared_lengths / squared_lengths[span, None]
        of_vectors = np.add.reduceat(squares, starts[:-1], axis=1).clip(0, 1)
        yield from np.add.reduceat(of_vectors * weights[span, None], own[:-1] - own[0])
