"""A linkage matrix as a tree of nodes: the features first, then each merge."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats, Ints

# A large cluster that is most of the one above it is passed over. A tree that sheds a feature at a
# time would otherwise cost p² draws.
_LARGE, _MOST = 32, 2 / 3


@dataclass(frozen=True)
class Tree:
    linkage: Floats
    # The features from left to right. Each node holds a run of them.
    order: Ints
    starts: Ints
    sizes: Ints

    @classmethod
    def of(cls, linkage: Floats) -> "Tree":
        count, pairs = len(linkage) + 1, linkage[:, :2].astype(np.int64).tolist()
        sizes, starts = [1] * count, [0] * (2 * count - 1)
        for left, right in pairs:
            sizes.append(sizes[left] + sizes[right])
        for node, (left, right) in reversed(list(enumerate(pairs, start=count))):
            starts[left], starts[right] = starts[node], starts[node] + sizes[left]
        return cls(linkage, np.argsort(starts[:count]), np.array(starts), np.array(sizes))

    @property
    def root(self) -> int:
        return len(self.sizes) - 1

    def features(self, node: int) -> Ints:
        return np.sort(self.order[self.starts[node] : self.starts[node] + self.sizes[node]])

    def height(self, node: int) -> float:
        return float(self.linkage[node - len(self.order), 2]) if self.sizes[node] > 1 else 0.0

    def children(self, node: int) -> list[int]:
        """List a node's children from left to right. Merges at one height count as one merge."""
        if self.sizes[node] == 1:
            return []
        children, waiting, largest = [], [node], max(_LARGE, _MOST * self.sizes[node])
        while waiting:
            own = waiting.pop()
            size = self.sizes[own]
            if size > largest or (size > 1 and self.height(own) == self.height(node)):
                waiting += self.linkage[own - len(self.order), 1::-1].astype(np.int64).tolist()
            else:
                children.append(own)
        return children


def checked_linkage(linkage: Any, count: int | None = None) -> Floats:
    """Validate and copy the user's matrix. `count` is the number of features, if it is known."""
    remedy = "Pass what scipy.cluster.hierarchy.linkage returns for the features, or None."
    try:
        matrix = np.array(linkage, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"linkage must be a matrix of numbers. {remedy}") from error
    if matrix.ndim != 2 or matrix.shape[1] != 4 or not np.isfinite(matrix).all():
        raise ValueError(
            f"linkage must have four columns of finite numbers; got shape {matrix.shape}. {remedy}"
        )
    merges, pairs = len(matrix), matrix[:, :2]
    if count is not None and merges != count - 1:
        raise ValueError(
            f"linkage joins {merges + 1:,} leaves, but {count:,} features are scored. It needs one "
            "leaf for each, in their order: cluster the columns, not the rows."
        )
    is_known = pairs.max(axis=1) <= merges + np.arange(merges)
    if not is_known.all() or not np.array_equal(np.sort(pairs, axis=None), np.arange(2 * merges)):
        raise ValueError(f"linkage must join each cluster once, after it is formed. {remedy}")
    return matrix
