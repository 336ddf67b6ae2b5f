"""The linear stage: a prediction of each slot from all other columns, by the method asked for."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._kernels.api import Kernels
from ..._runtime.progress import SILENT, Stages
from ..._types import Ints
from ..checks import NO_PARTNER
from ..design import Design
from ..layout import NO_POSITION, Layout
from .lasso import Lasso, LassoFit
from .neighbours import NEIGHBOURS, Neighbours, find_neighbours
from .nodewise import LinearFit, Nodewise
from .predictions import Regressions, Replacement
from .products import Products
from .redundancy import find_redundant
from .ridge import Ridge, penalty_grid, shrinkage_penalty

# Beyond NEIGHBOURS positions, a check looks at this many.
_WIDE_PARTNERS = 9
# A term of the lasso counts as much as a neighbour with this squared correlation, at least.
_TERM_DEPENDENCE = 0.05
# The columns of a larger group would fill one another's lists of neighbours.
_LARGE_GROUP = NEIGHBOURS // 4
# A group's ridge costs the cube of its positions. Under "auto", one with more is left to the lasso.
_MAX_RIDGE_GROUP = 512


class LinearMethod(Enum):
    """The first four are the names of the built-in samplers."""

    # For each feature, SPARSE or RIDGE: whichever has the smaller estimated error.
    AUTO = "auto"
    RIDGE = "ridge"
    LASSO = "lasso"
    GAUSSIAN = "gaussian"
    # Least squares on the lasso's support.
    SPARSE = "sparse"


class LinearStage(NamedTuple):
    regressions: Regressions
    # Slots by a few: the positions that its residuals are checked against.
    partners: Ints
    # Features by columns: how much each depends on each, for the few where it is most.
    dependence: sparse.csr_array
    # For each feature that is an exact linear function of other columns, those columns.
    redundant: dict[int, Ints]


def fit_linear_stage(
    products: Products,
    design: Design,
    layout: Layout,
    method: LinearMethod,
    kernels: Kernels,
    stages: Stages = SILENT,
) -> LinearStage:
    """Whatever `method` is, a refitted lasso finds each target's support and exact relations."""
    # The named lasso keeps its numbers from release to release, and they rest on its neighbours.
    own, may_sketch = (
        layout.feature_positions(design.column_positions),
        method is not LinearMethod.LASSO,
    )
    nodewise = Nodewise(products, own, may_sketch)
    neighbours = find_neighbours(
        nodewise, kernels, layout.feature_columns.sizes > _LARGE_GROUP, stages
    )
    lasso = Lasso.of(nodewise, neighbours.positions, kernels, stages)
    refitted = lasso.refitted()
    targets = layout.slot_targets(design.column_positions)
    replacement = _replacement(method, lasso, refitted, design, layout)
    # A slot with no position takes the last row, which is added empty.
    direct = sparse.vstack(
        [refitted.fit.direct, sparse.csr_array((1, nodewise.width))], format="csr"
    )
    by_slot = LinearFit(direct, np.append(refitted.fit.freedom, 1.0)).take(targets)
    partners = neighbours.positions[:, : None if nodewise.width <= NEIGHBOURS else _WIDE_PARTNERS]
    partners = np.where(
        nodewise.is_own(np.arange(len(partners))[:, None], partners), NO_PARTNER, partners
    )
    return LinearStage(
        Regressions(layout.slot_positions(design.column_positions), by_slot, replacement),
        partners[targets],
        _dependence(nodewise, neighbours, refitted, design),
        {
            feature: np.unique(design.position_columns[positions])
            for feature, positions in find_redundant(nodewise, refitted).items()
        },
    )


def _replacement(
    method: LinearMethod, lasso: Lasso, refitted: LassoFit, design: Design, layout: Layout
) -> Replacement | None:
    nodewise, targets = lasso.nodewise, layout.slot_targets(design.column_positions)
    positions, slots = np.arange(nodewise.width), np.flatnonzero(targets != NO_POSITION)
    if method is LinearMethod.LASSO:
        return Replacement(slots, positions, lasso.shrunken().fit.take(targets[slots]))
    if method is LinearMethod.SPARSE:
        return None
    advance = lasso.stages.begin("ridge", len(nodewise.target_positions))
    # The prediction of one level among many is of little use, and a ridge on them all is slow.
    is_wanted = layout.has_any(design.facts.is_used & (design.facts.level_counts.sizes <= 2))
    is_regressed = is_wanted[nodewise.target_features]
    if method is LinearMethod.AUTO:
        # Sparse positions are left to the lasso: their few other rows have a leverage far above
        # the mean, and such positions are often most.
        is_dense = ~design.is_sparse
        positions = np.flatnonzero(is_dense)
        is_regressed = is_regressed & is_dense[nodewise.target_positions]
        is_cheap = nodewise.feature_positions.where(is_regressed).sizes <= _MAX_RIDGE_GROUP
        is_regressed &= is_cheap[nodewise.target_features]
        if not nodewise.products.can_decompose(len(positions)):
            return None
    if not is_regressed.any():
        return None
    dense = nodewise.restricted(positions, is_regressed)
    ridge = Ridge.of(
        dense,
        np.array([shrinkage_penalty(dense)])
        if method is LinearMethod.GAUSSIAN
        else penalty_grid(dense),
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
    if not len(slots := slots[is_regressed[targets[slots]]]):
        return None
    fit = ridge.fit(choice, np.flatnonzero(is_wanted)).take(
        np.cumsum(is_regressed)[targets[slots]] - 1
    )
    return Replacement(slots, positions, fit)


def _dependence(
    nodewise: Nodewise, neighbours: Neighbours, lasso: LassoFit, design: Design
) -> sparse.csr_array:
    """Squared correlations and coefficients, summed over the positions on both sides."""
    terms = lasso.fit.direct.tocoo()
    near = np.repeat(np.arange(len(neighbours.positions)), neighbours.positions.shape[1])
    scores = np.concatenate(
        [neighbours.correlations.ravel().astype(float) ** 2, terms.data**2 + _TERM_DEPENDENCE]
    )
    features = nodewise.target_features[np.concatenate([near, terms.row])]
    columns = design.position_columns[np.concatenate([neighbours.positions.ravel(), terms.col])]
    shape = len(nodewise.feature_positions.sizes), len(design.facts.kinds)
    return sparse.csr_array((scores, (features, columns)), shape)
