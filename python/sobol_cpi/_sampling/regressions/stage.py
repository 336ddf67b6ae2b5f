"""The linear stage: a prediction of each drawn column from all columns outside its feature."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import _native
from ..._data.columns import gather
from ..._runtime.memory import require_memory
from ..._runtime.progress import SILENT, Stages
from ..._thresholds import NEIGHBOURS, WIDE_CHECKED_COLUMNS
from ..._types import Bools, Floats, Ints, Lists
from ..design import Design, Matrix
from ..layout import NO_COLUMN, Layout
from .exact import LinearRelation, find_linear_relations
from .lasso import Lasso, LassoFit, Neighbours, find_neighbours
from .nodewise import LinearFit, Nodewise, Products
from .ridge import Ridge, penalty_grid, shrinkage_penalty

# A term of the lasso counts as much as a neighbour with this squared correlation, at least.
_TERM_DEPENDENCE = 0.05
# The columns of a larger group would fill one another's lists of neighbours.
_LARGE_GROUP = NEIGHBOURS // 4
# A group's ridge costs the cube of its columns. Under "auto", one with more is left to the lasso.
_MAX_RIDGE_GROUP = 512
# Removing less leverage than this would only break ties among the predictions in the order of the
# target, which any check would then find.
_NEGLIGIBLE_LEVERAGE = 0.015
# Up to this many cells of refitted predictions are remembered.
_REMEMBERED_CELLS = 2**24

# From some drawn columns to their predictions on all rows, in standard units. They are made a few
# at a time, since those of all drawn columns would be a dense table.
Predictions = Callable[[Ints], Floats]


class LinearMethod(Enum):
    """How to regress. The first four are the names of the built-in samplers."""

    # For each feature, SPARSE or RIDGE: whichever has the smaller estimated error.
    AUTO = "auto"
    RIDGE = "ridge"
    LASSO = "lasso"
    GAUSSIAN = "gaussian"
    # Least squares on the lasso's support.
    SPARSE = "sparse"


class Replacement(NamedTuple):
    """Another fit for some drawn columns, in place of least squares on the lasso's support."""

    # Those drawn columns, in rising order, and the design columns that the fit reads.
    drawn: Ints
    inputs: Ints
    fit: LinearFit


@dataclass(frozen=True)
class Regressions:
    """The fitted regression of each drawn column."""

    # For each: its own design column, and its sparse fit, which is empty for a constant column.
    design_columns: Ints
    sparse: LinearFit
    replacement: Replacement | None

    def predictions(self, matrix: Matrix) -> Predictions:
        """Predict new rows."""
        return _OfNewRows(self, matrix)

    def left_out(self, refits: "Refits") -> Predictions:
        """Predict the training rows as if each had been left out.

        A sparse fit is repeated on the other folds. A replacement is corrected for leverage.
        """
        return _LeftOut(self, refits)

    def terms(self, rows: int) -> Floats:
        """Give the degrees of freedom of each drawn column's replacement, or NaN if it has none."""
        terms = np.full(len(self.design_columns), np.nan)
        if other := self.replacement:
            terms[other.drawn] = rows * (1 - other.fit.freedom)
        return terms

    def made_sparse(self, is_sparse: Bools) -> "Regressions":
        """Drop the replacement of the marked drawn columns."""
        if not (other := self.replacement):
            return self
        kept = np.flatnonzero(~is_sparse[other.drawn])
        other = other._replace(drawn=other.drawn[kept], fit=other.fit.take(kept))
        return replace(self, replacement=other if len(kept) else None)


class LinearStage(NamedTuple):
    """The fitted regressions, and what they showed of the dependence among the columns."""

    regressions: Regressions
    # For each drawn column, the few design columns that its residuals are checked against.
    partners: Ints
    # Features by table columns: how much each depends on each, for the few where it is most.
    dependence: sparse.csr_array
    # The features that are an exact linear function of other columns.
    redundant: dict[int, LinearRelation]


def fit_linear_stage(
    products: Products,
    design: Design,
    layout: Layout,
    method: LinearMethod,
    stages: Stages = SILENT,
) -> LinearStage:
    """Regress all features. A refitted lasso always runs, to find supports and exact relations."""
    # The named lasso keeps its numbers from release to release, and they rest on its neighbours.
    nodewise = Nodewise(
        products, layout.design_columns(design), may_sketch=method is not LinearMethod.LASSO
    )
    neighbours = find_neighbours(nodewise, layout.feature_columns.sizes > _LARGE_GROUP, stages)
    lasso = Lasso.of(nodewise, neighbours.columns, stages)
    refitted = lasso.refitted()
    products.free_single()
    replacement = _replacement(method, lasso, refitted, design, layout)

    # A drawn column with no design column takes the last row, which is added empty.
    targets = layout.first_targets(design)
    direct = sparse.vstack(
        [refitted.fit.direct, sparse.csr_array((1, nodewise.width))], format="csr"
    )
    sparse_fit = LinearFit(direct, np.append(refitted.fit.freedom, 1.0)).take(targets)
    partners = neighbours.columns[
        :, : None if nodewise.width <= NEIGHBOURS else WIDE_CHECKED_COLUMNS
    ]
    partners = np.where(
        nodewise.is_own(np.arange(len(partners))[:, None], partners), NO_COLUMN, partners
    )
    return LinearStage(
        Regressions(layout.first_design_columns(design), sparse_fit, replacement),
        partners[targets],
        _dependence(nodewise, neighbours, refitted, design),
        find_linear_relations(nodewise, refitted, design),
    )


def _replacement(
    method: LinearMethod, lasso: Lasso, refitted: LassoFit, design: Design, layout: Layout
) -> Replacement | None:
    """Fit the plain lasso or a ridge, for the drawn columns where `method` prefers it."""
    nodewise, targets = lasso.nodewise, layout.first_targets(design)
    inputs, drawn = np.arange(nodewise.width), np.flatnonzero(targets != NO_COLUMN)
    if method is LinearMethod.LASSO:
        return Replacement(drawn, inputs, lasso.shrunken().fit.take(targets[drawn]))
    if method is LinearMethod.SPARSE:
        return None

    advance = lasso.stages.begin("ridge", len(nodewise.target_columns))
    # The prediction of one level among many is of little use, and a ridge on them all is slow.
    is_wanted = layout.has_any(design.facts.is_used & (design.facts.level_counts.sizes <= 2))
    is_regressed = is_wanted[nodewise.target_features]
    if method is LinearMethod.AUTO:
        # Sparse columns are left to the lasso: their few other rows have a leverage far above
        # the mean, and such columns are often most.
        inputs = np.flatnonzero(~design.is_sparse)
        is_regressed = is_regressed & ~design.is_sparse[nodewise.target_columns]
        is_cheap = nodewise.feature_columns.where(is_regressed).sizes <= _MAX_RIDGE_GROUP
        is_regressed &= is_cheap[nodewise.target_features]
        if not nodewise.products.can_decompose(len(inputs)):
            return None
    if not is_regressed.any():
        return None

    dense = nodewise.restricted(inputs, is_regressed)
    is_gaussian = method is LinearMethod.GAUSSIAN
    ridge = Ridge.of(
        dense, np.array([shrinkage_penalty(dense)]) if is_gaussian else penalty_grid(dense)
    )
    if method is not LinearMethod.AUTO:
        choice = ridge.choose(advance=advance)
    else:
        totals = np.bincount(
            nodewise.target_features, refitted.errors * is_regressed, len(is_wanted)
        )
        # The margin keeps rounding from deciding between two equal fits.
        to_beat = (1 - 1e-6) * totals - 1e-12
        choice = ridge.choose(to_beat, advance)
        is_wanted &= choice.errors < to_beat
        is_regressed &= is_wanted[nodewise.target_features]
    if not len(drawn := drawn[is_regressed[targets[drawn]]]):
        return None
    fit = ridge.fit(choice, np.flatnonzero(is_wanted))
    return Replacement(drawn, inputs, fit.take(np.cumsum(is_regressed)[targets[drawn]] - 1))


def _dependence(
    nodewise: Nodewise, neighbours: Neighbours, lasso: LassoFit, design: Design
) -> sparse.csr_array:
    """Sum squared correlations and coefficients over the design columns of both sides."""
    terms = lasso.fit.direct.tocoo()
    scores = np.append(
        np.square(neighbours.correlations, dtype=float), terms.data**2 + _TERM_DEPENDENCE
    )
    # A wide table has millions of these pairs, so their indices are kept narrow.
    own, others = nodewise.target_features.astype(np.int32), design.table_columns.astype(np.int32)
    features = np.append(own.repeat(neighbours.columns.shape[1]), own[terms.row])
    columns = np.append(others[neighbours.columns], others[terms.col])
    shape = len(nodewise.feature_columns.sizes), len(design.facts.kinds)
    return sparse.csr_array((scores, (features, columns)), shape)


def require_room_for_predictions(columns: int, rows: int) -> None:
    require_memory(
        16.0 * columns * rows,
        f"Predicting {columns:,} columns on {rows:,} rows at once",
        "Use fewer rows, or score part of the columns at a time with features=.",
    )


class _OfNewRows:
    def __init__(self, regressions: Regressions, matrix: Matrix) -> None:
        self._regressions, self._matrix = regressions, matrix

    def __call__(self, drawn: Ints) -> Floats:
        other = self._regressions.replacement
        if other is None or not (is_replaced := np.isin(drawn, other.drawn)).any():
            return self._sparse(drawn)
        replaced = self._replaced(other, np.searchsorted(other.drawn, drawn[is_replaced]))
        if is_replaced.all():
            return replaced
        predicted = np.empty((len(drawn), self._matrix.rows))
        predicted[is_replaced] = replaced
        predicted[~is_replaced] = self._sparse(drawn[~is_replaced])
        return predicted

    def _sparse(self, drawn: Ints) -> Floats:
        return self._regressions.sparse.take(drawn).predict(self._matrix)

    def _replaced(self, other: Replacement, places: Ints) -> Floats:
        if sparse.issparse(other.fit.direct) and other.fit.basis is None:
            return other.fit.take(places).predict(self._matrix.restricted(other.inputs))
        return gather(self._ridges, places)

    @cached_property
    def _ridges(self) -> Floats:
        """The predictions of all ridges. Each reads every column, so one pass serves them all."""
        other = self._regressions.replacement
        assert other is not None
        require_room_for_predictions(len(other.drawn), self._matrix.rows)
        return other.fit.predict(self._matrix.restricted(other.inputs))


class Refits:
    """Repeats the sparse fits of some `regressions`, to predict each fold from the others."""

    def __init__(self, regressions: Regressions, matrix: Matrix, folds: Ints) -> None:
        self._regressions, self.matrix, self._folds = regressions, matrix, folds
        count = len(regressions.design_columns)
        fits = count * matrix.rows <= _REMEMBERED_CELLS
        self._known = np.empty((count, matrix.rows)) if fits else None
        self._is_known = np.zeros(count, dtype=bool)

    def __call__(self, drawn: Ints) -> Floats:
        if self._known is None:
            return self._refitted(drawn)
        if len(new := drawn[~self._is_known[drawn]]):
            self._known[new], self._is_known[new] = self._refitted(new), True
        return gather(self._known, drawn)

    def _refitted(self, drawn: Ints) -> Floats:
        slopes = self._regressions.sparse.direct[drawn]
        targets = np.maximum(self._regressions.design_columns[drawn], 0)
        supports = Lists(slopes.indptr, slopes.indices)
        return _native.out_of_fold(self.matrix.vectors, targets, supports, self._folds)


class _LeftOut(_OfNewRows):
    def __init__(self, regressions: Regressions, refits: Refits) -> None:
        super().__init__(regressions, refits.matrix)
        self._refits = refits

    def _sparse(self, drawn: Ints) -> Floats:
        return self._refits(drawn)

    def _replaced(self, other: Replacement, places: Ints) -> Floats:
        leverages = (1 - other.fit.freedom[places] - 1 / self._matrix.rows)[:, None]
        leverages[leverages < _NEGLIGIBLE_LEVERAGE] = 0.0
        own = self._matrix.take(self._regressions.design_columns[other.drawn[places]])
        return (super()._replaced(other, places) - leverages * own) / (1 - leverages)
