"""Testing a tree from the root down, with the family-wise error held over all its levels.

As in Meinshausen (2008), a group gets the share of the level that it has of the features, and is
tested only if its parent is significant. A single feature that is found hands its share on to all
that remain, as in Holm's method. The largest null groups are disjoint, and hold no feature that
was rightly found, so their shares add up to at most 1.
"""

import heapq
from collections.abc import Callable, Mapping, Sequence

from .._types import Floats
from .tree import Tree


def descend(tree: Tree, fwer: float, test: Callable[[Sequence[int]], Floats]) -> dict[int, float]:
    """The adjusted p-value of each node that was put to `test`, which takes a level at a time."""
    raw: dict[int, float] = {}
    children, nodes = {tree.root: tree.children(tree.root)}, [tree.root]
    while nodes:
        raw |= zip(nodes, test(nodes).tolist(), strict=True)
        children |= {node: tree.children(node) for node in nodes}
        adjusted = _adjusted(tree, raw, children)
        opened = [node for node, pvalue in adjusted.items() if pvalue <= fwer]
        nodes = sorted(child for node in opened for child in children[node] if child not in raw)
    return adjusted


def _adjusted(
    tree: Tree, raw: Mapping[int, float], children: Mapping[int, Sequence[int]]
) -> dict[int, float]:
    """The least level at which each node is rejected, as the level rises from 0."""
    sizes, remaining, level, adjusted = tree.sizes.tolist(), len(tree.order), 0.0, {}
    reached = [(raw[tree.root] / sizes[tree.root], tree.root)]
    while reached:
        _, node = heapq.heappop(reached)
        adjusted[node] = level = min(max(level, raw[node] * (remaining / sizes[node])), 1.0)
        remaining -= sizes[node] == 1
        for child in children[node]:
            if child in raw:
                heapq.heappush(reached, (raw[child] / sizes[child], child))
    return adjusted
