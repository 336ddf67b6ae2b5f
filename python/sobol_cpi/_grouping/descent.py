"""Testing a tree from the root down, with the family-wise error held over all its levels.

As in Meinshausen (2008), a group gets the share of the level that it has of the features, and is
tested only if its parent is significant. A single feature that is found hands its share on to all
that remain, as in Holm's method. The largest null groups are disjoint, and hold no feature that
was rightly found, so their shares add up to at most 1.
"""

import heapq
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .._types import Floats
from .tree import Tree


class Pvalues(NamedTuple):
    """By node."""

    raw: Floats
    # From a test that the node must also pass, at the level itself.
    floor: Floats


def descend(tree: Tree, fwer: float, test: Callable[[Sequence[int]], Pvalues]) -> dict[int, float]:
    """The adjusted p-value of each node that was put to `test`, which takes a level at a time."""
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
    """The least level at which each node is rejected, as the level rises from 0."""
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
