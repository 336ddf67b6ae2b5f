"""Average linkage on a sparse graph of similarities, in which a missing edge counts as zero."""

import numpy as np

from .._records import Lists, Merges
from .._types import Floats


def average_linkage(neighbours: Lists, weights: Floats) -> Merges:
    """Merge the most similar pair, the first of equals, until no edge is left. Each edge is listed
    at both ends, with a positive weight. A new cluster takes the next free number."""
    nodes = len(neighbours.sizes)
    sums: list[dict[int, float]] = [{} for _ in range(nodes)]
    ends = neighbours.item_lists.tolist(), neighbours.items.tolist()
    for node, other, weight in zip(*ends, np.asarray(weights, float).tolist(), strict=True):
        sums[node][other] = weight
    sizes, merges = [1] * nodes, []

    def nearest(cluster: int) -> tuple[float, int, int]:
        pairs = sums[cluster].items()
        means = ((-total / (sizes[cluster] * sizes[j]), cluster, j) for j, total in pairs)
        return min(means, default=(0.0, cluster, cluster))

    best = {node: nearest(node) for node in range(nodes)}
    while (first := min(best.values(), default=(0.0, 0, 0)))[0] < 0:
        _, left, right = first
        merges.append((left, right, -first[0]))
        joined = len(sizes)
        sizes.append(sizes[left] + sizes[right])
        sums.append({})
        for other in {*sums[left], *sums[right]} - {left, right}:
            total = sums[other].pop(left, 0.0) + sums[other].pop(right, 0.0)
            sums[other][joined] = sums[joined][other] = total
            if best[other][2] in (left, right):
                best[other] = nearest(other)
        del best[left], best[right]
        best[joined] = nearest(joined)
    columns = np.reshape(merges, (-1, 3)).T
    return Merges(columns[0].astype(np.int64), columns[1].astype(np.int64), columns[2])
