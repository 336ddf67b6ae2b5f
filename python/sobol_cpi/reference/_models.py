"""Scores of linear models and tree ensembles with columns replaced."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from .._types import Array, Floats, Ints

MISSING_LEFT, ZERO_MISSING, CATEGORICAL = 1, 2, 4


def linear_scores(
    base: Array, coefficients: Array, values: Array, offsets: Ints, draws: Array
) -> Floats:
    """`base` (rows, outputs) moved by coefficient * change: (features, draws, rows, outputs).

    Feature f owns ``offsets[f]:offsets[f + 1]`` of `coefficients` (columns, outputs), `values`
    (columns, rows) and `draws` (columns, draws, rows).
    """
    changes = np.subtract(draws, values[:, None], dtype=float)
    moves = changes[..., None] * coefficients[:, None, None]
    if len(moves) >= len(offsets):
        moves = np.add.reduceat(moves, offsets[:-1], axis=0)
    moves += base
    return moves


class Trees:
    """A tree ensemble and the rows (`values`, rows by columns) that it scores.

    `layout` maps names to arrays. Per tree: ``roots`` and ``tree_outputs``, the first output
    that its leaves add to. Per node: ``column`` (negative at a leaf), ``threshold`` (at or below
    goes left), ``left``, ``right``, ``leaf_values`` (nodes by width), ``flags`` (1: missing goes
    left, 2: zero is missing, 4: categorical) and ``category_offsets``, which cuts ``categories``
    into the sorted values that go left.
    """

    def __init__(self, layout: Mapping[str, Array], values: Array, outputs: int) -> None:
        self._layout, self._outputs = layout, outputs
        self._values = np.asarray(values, dtype=float)
        owners = np.repeat(np.arange(len(layout["column"])), np.diff(layout["category_offsets"]))
        self._members = owners + 1j * layout["categories"]

    def scores(self) -> Floats:
        """The sum of each row's leaves, rows by outputs."""
        return self._scores(self._values)

    def replaced_scores(self, base: Array, columns: Ints, offsets: Ints, draws: Array) -> Floats:
        """`base` plus the change of leaves, with arguments and result as in `linear_scores`."""
        original, (_, count, rows) = self.scores(), draws.shape
        changes = []
        for start, stop in pairwise(offsets):
            expanded = np.tile(self._values, (count, 1))
            expanded[:, columns[start:stop]] = draws[start:stop].reshape(stop - start, -1).T
            changes.append(self._scores(expanded).reshape(count, rows, -1) - original)
        return base + np.array(changes)

    def _scores(self, values: Floats) -> Floats:
        layout, total = self._layout, np.zeros((len(values), self._outputs))
        for root, first in zip(layout["roots"], layout["tree_outputs"], strict=True):
            nodes, rows = np.full(len(values), root), np.arange(len(values))
            while (rows := rows[layout["column"][nodes[rows]] >= 0]).size:
                at = nodes[rows]
                left = self._goes_left(at, values[rows, layout["column"][at]])
                nodes[rows] = np.where(left, layout["left"][at], layout["right"][at])
            leaves = layout["leaf_values"][nodes]
            total[:, first : first + leaves.shape[1]] += leaves
        return total

    def _goes_left(self, nodes: Ints, values: Floats) -> Array:
        flags = self._layout["flags"][nodes]
        left = values <= self._layout["threshold"][nodes]
        if (labelled := flags & CATEGORICAL > 0).any():
            left[labelled] = np.isin(nodes[labelled] + 1j * values[labelled], self._members)
        missing = np.isnan(values) | ((flags & ZERO_MISSING > 0) & (values == 0))
        return np.where(missing, flags & MISSING_LEFT > 0, left)
