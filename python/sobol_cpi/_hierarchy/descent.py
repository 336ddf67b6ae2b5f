"""Testing a tree from the root down, with the family-wise error held over all its levels.

As in Meinshausen (2008), a group gets the share of the level that it has of the features, and is
tested only if its parent is significant. A single feature that is found hands its share on to all
that remain, as in Holm's method. The largest null groups are disjoint, and hold no feature that
was rightly found, so their shares add up to at most 1.
"""

import heapq
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.data import Data
from .._data.schema import UNSCORED, Feature, Schema, columns_of
from .._inference.checks import Checks
from .._inference.folds import PooledResult, pool
from .._repair import resample_and_repair
from .._resample import Resampling
from .._runtime.progress import progress_bar
from .._sampling.sampler import BaseSampler, MarginalSampler
from .._test_set import TestSet
from .._types import Floats, Ints
from .tree import Tree


class Fold(NamedTuple):
    """One test set, with what was learnt without it."""

    test: TestSet
    sampler: BaseSampler
    checks: Checks


# The nodes of the tree that were scored together, and what that showed.
Level = tuple[Sequence[int], PooledResult]


def search_tree(
    tree: Tree,
    schema: Schema,
    folds: Sequence[Fold],
    data: Data,
    seed: int,
    options: Resampling,
    test: str,
    fwer: float,
) -> tuple[list[Level], dict[int, float]]:
    """Score the tree's groups a level at a time, on all folds, for as long as they are significant.

    Returns the levels, and the adjusted p-value of each node in them.
    """
    levels: list[Level] = []
    n_scored_columns = sum(kind != UNSCORED for kind in schema.kinds)
    routes, progress = [fold.test.predictor.route for fold in folds], options.settings.progress
    # The bars of single levels would scroll past, unless they are slow.
    by_level = options._replace(settings=replace(options.settings, progress=progress and "auto"))

    def score(nodes: Sequence[int]) -> Pvalues:
        groups = [group_of(schema, tree.features(node)) for node in nodes]
        # With no column left to condition on, a plain shuffle of the rows is exact.
        is_everything = all(len(group.columns) == n_scored_columns for group in groups)
        is_everything &= not data.has_offset
        results = []
        for fold in folds:
            sampler = MarginalSampler(fold.sampler.seed) if is_everything else fold.sampler
            results += resample_and_repair(fold.test, sampler, groups, by_level, fold.checks)
        pooled = pool(results, data, seed)
        levels.append((nodes, pooled))
        advance(len(nodes))

        first = (
            pooled.z_pvalues(pooled.fold_differences) if test == "z" else pooled.draw_pvalues[test]
        )
        # The covariance test holds if either of its fits is good, so it bears the adjustment.
        second = pooled.covariance.pvalues if pooled.covariance else first
        return Pvalues(np.where(np.isnan(second), first, second), floor=first)

    with progress_bar(progress, None, "Testing", unit="group") as advance, ExitStack() as checks:
        for fold in folds:
            checks.enter_context(fold.test.predictor.checking_once())
        pvalues = descend(tree, fwer, score)
    if routes != [fold.test.predictor.route for fold in folds]:
        # A shortcut failed, so no level that it scored can be trusted.
        return search_tree(tree, schema, folds, data, seed, options, test, fwer)
    return levels, pvalues


def group_of(schema: Schema, leaves: Ints) -> Feature:
    """Make one feature of all the columns of some leaves."""
    features = [schema.features[leaf] for leaf in leaves.tolist()]
    if len(features) == 1:
        return features[0]
    columns = tuple(sorted(set(columns_of(features))))
    return Feature(f"{features[0].name} and {len(features) - 1:,} more", columns)


class Pvalues(NamedTuple):
    """The two p-values of each node of one level."""

    raw: Floats
    # From a test that the node must also pass, at the level itself.
    floor: Floats


def descend(tree: Tree, fwer: float, test: Callable[[Sequence[int]], Pvalues]) -> dict[int, float]:
    """Apply `test` to a level of nodes at a time. Returns the adjusted p-value of each node."""
    found: dict[int, tuple[float, float]] = {}
    children: dict[int, list[int]] = {}
    nodes = [tree.root]
    while nodes:
        raw, floor = test(nodes)
        found |= zip(nodes, zip(raw.tolist(), floor.tolist(), strict=True), strict=True)
        children |= {node: tree.children(node) for node in nodes}
        adjusted = _adjusted(tree, found, children)
        opened = [node for node, pvalue in adjusted.items() if pvalue <= fwer]
        nodes = sorted(child for node in opened for child in children[node] if child not in found)
    return adjusted


def _adjusted(
    tree: Tree, found: Mapping[int, tuple[float, float]], children: Mapping[int, Sequence[int]]
) -> dict[int, float]:
    """Find the least error rate at which each node is rejected, by raising that rate from 0."""
    sizes, remaining, level, adjusted = tree.sizes.tolist(), len(tree.order), 0.0, {}
    # A node waits until the level reaches its floor, and then until its share of it is enough.
    waiting: list[tuple[float, int]] = [(found[tree.root][1], tree.root)]
    ready: list[tuple[float, int]] = []
    while waiting or ready:
        needed = ready[0][0] * remaining if ready else math.inf
        if waiting and waiting[0][0] <= max(level, needed):
            floor, node = heapq.heappop(waiting)
            level = max(level, floor)
            heapq.heappush(ready, (found[node][0] / sizes[node], node))
            continue
        _, node = heapq.heappop(ready)
        adjusted[node] = level = min(max(level, needed), 1.0)
        remaining -= sizes[node] == 1
        for child in children[node]:
            if child in found:
                heapq.heappush(waiting, (found[child][1], child))
    return adjusted
