"""Screening: the few columns that each target depends on most."""

import numpy as np

from ..._kernels import Kernels
from ..._runtime.threads import product
from ..._types import Array, Ints
from .problems import Problems

NEIGHBOURS = 32
# A column can matter to a target without being correlated with it, if both drive a third. So a
# wide lasso also considers this many neighbours of this many of the target's neighbours.
_SECOND_RING = 6, 4
_BLOCK_CELLS = 2**24
_CLIP = 3.0


def find_neighbours(problems: Problems, kernels: Kernels) -> Ints:
    """For each target, columns by falling dependence. Its own group may be among them."""
    if problems.is_wide:
        return _most_correlated(problems, problems.targets, kernels)
    scores = np.abs(problems.gram[problems.targets]).astype(np.float32)
    if problems.width > NEIGHBOURS:
        # Correlated magnitudes reveal curves and changing spread that plain correlation misses.
        sizes = np.minimum(np.abs(problems.single), _CLIP)
        sizes -= sizes.mean(axis=1, keepdims=True)
        sizes /= np.maximum(np.linalg.norm(sizes, axis=1, keepdims=True), 1e-3)
        np.maximum(scores, np.abs(product(sizes, sizes.T)[problems.targets]), out=scores)
    return kernels.strongest(scores, min(NEIGHBOURS, problems.width))


def _most_correlated(problems: Problems, targets: Ints, kernels: Kernels) -> Ints:
    """One block of float32 correlations at a time, so no p by p matrix ever exists."""
    design, step = problems.single, max(1, _BLOCK_CELLS // problems.width)
    count = min(NEIGHBOURS, problems.width)
    found = [np.zeros((0, count), dtype=np.int64)]
    for start in range(0, len(targets), step):
        found.append(
            kernels.strongest(product(design[targets[start : start + step]], design.T), count)
        )
    return np.concatenate(found)


def lasso_candidates(problems: Problems, neighbours: Ints, kernels: Kernels) -> list[list[int]]:
    """Each target's neighbours, and their neighbours, outside its group."""
    taken, followed = _SECOND_RING
    closest = neighbours[:, : followed + 1]
    ring: Array = np.zeros((problems.width, min(taken + 1, neighbours.shape[1])), dtype=np.int64)
    ring[problems.targets] = neighbours[:, : taken + 1]
    unknown = np.setdiff1d(closest, problems.targets)
    ring[unknown] = _most_correlated(problems, unknown, kernels)[:, : taken + 1]
    listed = np.hstack([neighbours, ring[closest].reshape(len(closest), -1)])
    return [
        sorted(set(columns).difference(problems.groups[group]))
        for columns, group in zip(listed.tolist(), problems.group_of.tolist(), strict=True)
    ]
