"""Lasso regressions for all features, and the screening of the few columns that each may need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ... import _native
from ..._runtime.progress import SILENT, Stages
from ..._thresholds import NEIGHBOURS
from ..._types import Array, Bools, Floats, Ints, Lists
from .nodewise import LinearFit, Nodewise

# A column can matter to a target without being correlated with it, if both drive a third. So a
# wide lasso also considers this many neighbours of this many of the target's neighbours.
_SECOND_RING = 6, 4
# Dense products are fastest in large blocks, and sparse ones in blocks that stay in the cache.
_BLOCK_CELLS, _SPARSE_BLOCK_CELLS = 2**24, 2**20
# A step of the path costs terms times columns; few real relations need this many.
_MAX_TERMS = 512
# A relation that needs more terms than this is ridge's to fit.
_MAX_REFIT_TERMS = 64
# A screened path stops where this many of the unscreened columns would have entered by chance.
_CHANCE_ENTRIES = 8
# Targets that are worked on between two moves of the progress bar.
_RUN = 2048
# Above this many dense columns, sketches propose this many, whose products are then taken.
_MAX_EXACT, _PROPOSED = 8192, 2 * NEIGHBOURS


class Neighbours(NamedTuple):
    """The columns that each target depends on most, strongest first. They may include its own."""

    columns: Ints
    correlations: Array


def find_neighbours(
    nodewise: Nodewise,
    looks_outside: Bools | None = None,
    stages: Stages = SILENT,
) -> Neighbours:
    """Find each target's neighbours. A feature that `looks_outside` has its own columns last."""
    targets = nodewise.target_columns
    if nodewise.products.is_wide:
        return _most_correlated(nodewise, targets, looks_outside, stages)
    stages.begin("neighbours")
    scores = np.abs(nodewise.products.gram[targets]).astype(np.float32)
    if nodewise.width > NEIGHBOURS:
        # Correlated magnitudes reveal curves and changing spread that plain correlation misses.
        sizes, is_few = nodewise.products.matrix.magnitudes(), 2 * len(targets) < nodewise.width
        related = sizes.products(targets) if is_few else sizes.products()[targets]
        np.maximum(scores, np.abs(related, dtype=np.float32), out=scores)
    _hide_own(scores, 0, nodewise, looks_outside)
    return _strongest(scores)


def _hide_own(scores: Array, first: int, nodewise: Nodewise, looks_outside: Bools | None) -> None:
    """Zero each target's scores on its own feature. `scores` has the targets from `first` on."""
    own = nodewise.feature_columns
    for feature in () if looks_outside is None else np.flatnonzero(looks_outside).tolist():
        start, stop = np.maximum(own.offsets[feature : feature + 2] - first, 0)
        scores[start:stop, own.get(feature)] = 0.0


def _strongest(scores: Array) -> Neighbours:
    columns = _native.strongest(scores, min(NEIGHBOURS, scores.shape[1]))
    return Neighbours(columns, np.take_along_axis(scores, columns, axis=1))


def _most_correlated(
    nodewise: Nodewise,
    targets: Ints,
    looks_outside: Bools | None = None,
    stages: Stages = SILENT,
) -> Neighbours:
    """Find neighbours for a block of targets at a time, so that no p by p matrix exists."""
    matrix, blocks = nodewise.products.single(), []
    if nodewise.may_sketch and len(matrix.dense_columns) > _MAX_EXACT:
        return _sketched(nodewise, targets, looks_outside, stages)
    cells = _BLOCK_CELLS if 2 * len(matrix.dense_columns) > matrix.width else _SPARSE_BLOCK_CELLS
    for run in stages.runs("neighbours", len(targets), max(1, cells // nodewise.width)):
        scores = matrix.products(targets[run]).astype(np.float32, copy=False)
        _hide_own(scores, run[0], nodewise, looks_outside)
        blocks.append(_strongest(scores))
    columns, products = map(np.concatenate, zip(*blocks, strict=True))
    return Neighbours(columns, products / nodewise.rows)


def _sketched(
    nodewise: Nodewise, targets: Ints, looks_outside: Bools | None, stages: Stages
) -> Neighbours:
    """Find neighbours in a very wide table: sketches propose them, and exact products rank them."""
    products, own = nodewise.products, nodewise.feature_columns
    sketches, vectors = products.sketches(), products.single().vectors
    # For each target, the feature whose columns it must not see, or -1.
    hiding = np.full(len(targets), -1)
    if looks_outside is not None:
        hiding = np.where(looks_outside[own.item_lists], own.item_lists, -1)
    proposed = np.empty((len(targets), min(_PROPOSED, nodewise.width)), dtype=np.int64)
    scores = np.empty(proposed.shape, dtype=np.float32)
    # Each call lays all the sketches out afresh.
    for run in stages.runs("neighbours", len(targets), 4 * _RUN):
        for feature in np.unique(hiding[run]).tolist():
            alike, is_hidden = run[hiding[run] == feature], np.zeros(nodewise.width, dtype=bool)
            is_hidden[own.get(feature) if feature >= 0 else []] = True
            found = _native.most_alike(sketches, targets[alike], is_hidden, proposed.shape[1])
            exact = _native.listed_products(vectors, targets[alike], found)
            proposed[alike], scores[alike] = found, exact * ~is_hidden[found]
    places, correlations = _strongest(scores)
    return Neighbours(np.take_along_axis(proposed, places, axis=1), correlations)


def lasso_candidates(nodewise: Nodewise, neighbours: Ints) -> Lists:
    """List each target's neighbours, and their neighbours, outside its own feature."""
    taken, followed = _SECOND_RING
    # One more of each is taken, since a column is its own nearest neighbour.
    ring = np.zeros((nodewise.width, min(taken + 1, neighbours.shape[1])), dtype=np.int64)
    ring[nodewise.target_columns] = neighbours[:, : taken + 1]
    if len(unknown := np.setdiff1d(neighbours[:, : followed + 1], nodewise.target_columns)):
        ring[unknown] = _most_correlated(nodewise, unknown).columns[:, : taken + 1]
    return Lists(
        **_native.lasso_candidates(neighbours, ring, followed + 1, nodewise.feature_columns)
    )


class LassoRule(NamedTuple):
    """How far to follow a lasso path, and how to choose a point on it."""

    rows: int
    max_terms: int
    # Judge each support by its least-squares refit, and return that refit.
    refit: bool
    # Added to the log of the generalised cross-validation error for each term.
    term_cost: float
    # Stop once the penalty is below this multiple of the residual standard deviation.
    floor: float


class LassoFit(NamedTuple):
    fit: LinearFit
    penalties: Floats
    errors: Floats


@dataclass(frozen=True)
class Lasso:
    """The lasso problems of all targets."""

    nodewise: Nodewise
    # By target: the columns that may enter if the table is wide, else those that may not.
    listed: Lists
    stages: Stages

    @classmethod
    def of(cls, nodewise: Nodewise, neighbours: Ints, stages: Stages = SILENT) -> "Lasso":
        if nodewise.products.is_wide:
            return cls(nodewise, lasso_candidates(nodewise, neighbours), stages)
        return cls(nodewise, nodewise.feature_columns.take(nodewise.target_features), stages)

    def shrunken(self) -> LassoFit:
        """Fit the plain lasso, at the penalty with the least generalised cross-validation error."""
        nodewise, floor = self.nodewise, 0.0
        if nodewise.products.is_wide:
            share = min(_CHANCE_ENTRIES / nodewise.width, 1.0)
            floor = -special.ndtri(share / 2) / np.sqrt(nodewise.rows)
        return self._solve(_MAX_TERMS, refit=False, term_cost=0.0, floor=floor)

    def refitted(self) -> LassoFit:
        """Fit least squares on the lasso's support, which leaves no shrinkage in the residuals.

        A term must then pay for having been picked out of p: 2 log p in all, of which the
        cross-validation error charges 2.
        """
        cost = max(2 * np.log(self.nodewise.width) - 2, 0.0) / self.nodewise.rows
        return self._solve(_MAX_REFIT_TERMS, refit=True, term_cost=cost, floor=0.0)

    def _solve(self, max_terms: int, refit: bool, term_cost: float, floor: float) -> LassoFit:
        nodewise, count = self.nodewise, len(self.nodewise.target_columns)
        rule = LassoRule(
            nodewise.rows, min(max_terms, nodewise.rows // 2 - 1), refit, term_cost, floor
        )
        found = [self._solve_run(run, rule) for run in self.stages.runs("lasso", count, _RUN)]
        fields = "columns", "coefficients", "penalties", "errors"
        columns, coefficients, penalties, errors = (
            np.concatenate([run[name] for run in found]) for name in fields
        )
        terms = np.concatenate([np.diff(run["offsets"]) for run in found])
        offsets = np.append(0, np.cumsum(terms))
        direct = sparse.csr_array((coefficients, columns, offsets), (count, nodewise.width))
        # The order in which tied terms enter is rounding's to decide.
        direct.sort_indices()
        return LassoFit(LinearFit(direct, 1 - (1 + terms) / nodewise.rows), penalties, errors)

    def _solve_run(self, run: Ints, rule: LassoRule) -> dict[str, Array]:
        products = self.nodewise.products
        problems = self.nodewise.target_columns[run], self.listed.take(run)
        if products.is_wide:
            vectors = products.single().vectors
            return _native.lasso_screened(vectors, *problems, rule)
        return _native.lasso_shared(products.gram, *problems, rule)
