"""Screening: the few columns that each target depends on most."""

from typing import NamedTuple

import numpy as np

from ..._kernels.api import Kernels
from ..._records import Lists
from ..._runtime.progress import SILENT, Stages
from ..._types import Array, Bools, Ints
from .nodewise import Nodewise

# Enough that a check sees a narrow table whole, and that a screened lasso matches the full one.
NEIGHBOURS = 32
# A column can matter to a target without being correlated with it, if both drive a third. So a
# wide lasso also considers this many neighbours of this many of the target's neighbours.
_SECOND_RING = 6, 4
_BLOCK_CELLS = 2**24
# Above this many dense positions, sketches propose this many, whose products are then taken.
_MAX_EXACT, _PROPOSED = 8192, 2 * NEIGHBOURS
# Targets that are worked on at a time.
_RUN = 2048


class Neighbours(NamedTuple):
    """For each target, positions by falling dependence. Its own feature may be among them."""

    positions: Ints
    correlations: Array


def find_neighbours(
    nodewise: Nodewise,
    kernels: Kernels,
    looks_outside: Bools | None = None,
    stages: Stages = SILENT,
) -> Neighbours:
    """`looks_outside` marks the features whose own positions are to come last."""
    targets = nodewise.target_positions
    if nodewise.products.is_wide:
        return _most_correlated(nodewise, targets, kernels, looks_outside, stages)
    stages.begin("neighbours")
    scores = np.abs(nodewise.products.gram[targets]).astype(np.float32)
    if nodewise.width > NEIGHBOURS:
        # Correlated magnitudes reveal curves and changing spread that plain correlation misses.
        sizes, is_few = nodewise.products.matrix.magnitudes(), 2 * len(targets) < nodewise.width
        related = sizes.products(targets) if is_few else sizes.products()[targets]
        np.maximum(scores, np.abs(related, dtype=np.float32), out=scores)
    _hide_own(scores, 0, nodewise, looks_outside)
    return _strongest(scores, kernels)


def _hide_own(scores: Array, first: int, nodewise: Nodewise, looks_outside: Bools | None) -> None:
    """`scores` has a row for each target from `first` on."""
    own = nodewise.feature_positions
    for feature in () if looks_outside is None else np.flatnonzero(looks_outside).tolist():
        start, stop = np.maximum(own.offsets[feature : feature + 2] - first, 0)
        scores[start:stop, own.get(feature)] = 0.0


def _strongest(scores: Array, kernels: Kernels) -> Neighbours:
    positions = kernels.strongest(scores, min(NEIGHBOURS, scores.shape[1]))
    return Neighbours(positions, np.take_along_axis(scores, positions, axis=1))


def _most_correlated(
    nodewise: Nodewise,
    targets: Ints,
    kernels: Kernels,
    looks_outside: Bools | None = None,
    stages: Stages = SILENT,
) -> Neighbours:
    """A block of targets at a time, so no p by p matrix ever exists."""
    matrix, blocks = nodewise.products.matrix.single(kernels), []
    if nodewise.may_sketch and len(matrix.dense_positions) > _MAX_EXACT:
        return _sketched(nodewise, targets, kernels, looks_outside, stages)
    for run in stages.runs("neighbours", len(targets), max(1, _BLOCK_CELLS // nodewise.width)):
        scores = matrix.products(targets[run]).astype(np.float32, copy=False)
        _hide_own(scores, run[0], nodewise, looks_outside)
        blocks.append(_strongest(scores, kernels))
    positions, products = map(np.concatenate, zip(*blocks, strict=True))
    return Neighbours(positions, products / nodewise.rows)


def _sketched(
    nodewise: Nodewise, targets: Ints, kernels: Kernels, looks_outside: Bools | None, stages: Stages
) -> Neighbours:
    products, own = nodewise.products, nodewise.feature_positions
    sketches, vectors = products.sketches(kernels), products.matrix.single(kernels).vectors
    # For each target, the feature whose positions it must not see, or -1.
    hiding = np.full(len(targets), -1)
    if looks_outside is not None:
        hiding = np.where(looks_outside[own.item_lists], own.item_lists, -1)
    proposed = np.empty((len(targets), min(_PROPOSED, nodewise.width)), dtype=np.int64)
    scores = np.empty(proposed.shape, dtype=np.float32)
    for run in stages.runs("neighbours", len(targets), _RUN):
        for feature in np.unique(hiding[run]).tolist():
            alike, is_hidden = run[hiding[run] == feature], np.zeros(nodewise.width, dtype=bool)
            is_hidden[own.get(feature) if feature >= 0 else []] = True
            found = kernels.most_alike(sketches, targets[alike], is_hidden, proposed.shape[1])
            exact = kernels.listed_products(vectors, targets[alike], found)
            proposed[alike], scores[alike] = found, exact * ~is_hidden[found]
    places, correlations = _strongest(scores, kernels)
    return Neighbours(np.take_along_axis(proposed, places, axis=1), correlations)


def lasso_candidates(nodewise: Nodewise, neighbours: Ints, kernels: Kernels) -> Lists:
    """Each target's neighbours, and their neighbours, outside its feature."""
    taken, followed = _SECOND_RING
    closest = neighbours[:, : followed + 1]
    ring: Array = np.zeros((nodewise.width, min(taken + 1, neighbours.shape[1])), dtype=np.int64)
    ring[nodewise.target_positions] = neighbours[:, : taken + 1]
    if len(unknown := np.setdiff1d(closest, nodewise.target_positions)):
        ring[unknown] = _most_correlated(nodewise, unknown, kernels).positions[:, : taken + 1]
    sizes, items = [], []
    # In runs that stay in the cache.
    for run in np.split(np.arange(len(closest)), range(_RUN, len(closest), _RUN)):
        listed = np.sort(np.hstack([neighbours[run], ring[closest[run]].reshape(len(run), -1)]))
        is_new = np.diff(listed, axis=1, prepend=-1) > 0
        is_kept = is_new & ~nodewise.is_own(run[:, None], listed)
        sizes.append(is_kept.sum(axis=1))
        items.append(listed[is_kept])
    return Lists(np.cumsum(np.concatenate([[0], *sizes])), np.concatenate(items))
