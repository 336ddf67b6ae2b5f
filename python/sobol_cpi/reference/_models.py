"""Scores of linear models and tree ensembles with columns replaced."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from .._types import Array, Floats, Ints

_MISSING_LEFT, _ZERO_MISSING, _CATEGORICAL = 1, 2, 4


def linear_scores(
    base: Array, coefficients: Array, values: Array, offsets: Ints, draws: Array
) -> Floats:
    """A linear model's scores with columns replaced: each moves by coefficient times change.

    Parameters
    ----------
    base : ndarray of shape (rows, outputs)
        The scores of the original rows.
    coefficients : ndarray of shape (columns, outputs)
        Of the replaced columns.
    values : ndarray of shape (columns, rows)
        Their original values.
    offsets : ndarray of shape (features + 1,)
        Feature f replaces the columns ``offsets[f]:offsets[f + 1]``.
    draws : ndarray of shape (columns, count, rows)
        Their new values.

    Returns
    -------
    ndarray of shape (features, count, rows, outputs)
        The scores under each draw.

    Examples
    --------
    >>> one = np.ones((1, 1))
    >>> linear_scores(10 * one, 2 * one, one, np.array([0, 1]), np.array([[[4.0]]])).tolist()
    [[[[16.0]]]]
    """
    changes = np.subtract(draws, values[:, None], dtype=float)
    moves = changes[..., None] * coefficients[:, None, None]
    if len(moves) >= len(offsets):
        moves = np.add.reduceat(moves, offsets[:-1], axis=0)
    moves += base
    return moves


class Trees:
    """A tree ensemble, and the rows that it scores.

    Parameters
    ----------
    layout : dict from str to ndarray
        Per tree: ``roots`` and ``tree_outputs``, the first output that its leaves add to. Per node:
        ``column`` (negative at a leaf), ``threshold`` (at or below goes left), ``left``, ``right``,
        ``leaf_values`` (nodes by width), ``flags`` (1: missing goes left, 2: zero is missing,
        4: categorical) and ``category_offsets``, which cuts ``categories`` into the sorted values
        that go left.
    values : ndarray of shape (rows, n_columns)
        The original rows.
    outputs : int
        The number of scores of a row.

    Examples
    --------
    >>> stump = {"roots": [0], "tree_outputs": [0], "column": [0, -1, -1], "flags": [0, 0, 0]}
    >>> stump |= {"threshold": [0.5, 0, 0], "left": [1, 0, 0], "right": [2, 0, 0]}
    >>> stump |= {"leaf_values": [[0], [10], [20]], "category_offsets": [0] * 4, "categories": []}
    >>> layout = {name: np.array(values) for name, values in stump.items()}
    >>> Trees(layout, np.array([[0.0], [1.0]]), 1).scores().tolist()
    [[10.0], [20.0]]
    """

    def __init__(self, layout: Mapping[str, Array], values: Array, outputs: int) -> None:
        self._layout, self._outputs = layout, outputs
        self._values = np.asarray(values, dtype=float)
        owners = np.repeat(np.arange(len(layout["column"])), np.diff(layout["category_offsets"]))
        self._members = owners + 1j * layout["categories"]

    def scores(self) -> Floats:
        """Score the original rows.

        Returns
        -------
        ndarray of shape (rows, outputs)
            The sum of each row's leaves.
        """
        return self._scores(self._values)

    def replaced_scores(self, base: Array, columns: Ints, offsets: Ints, draws: Array) -> Floats:
        """Add the change of leaves under each draw to `base`.

        Parameters
        ----------
        base : ndarray of shape (rows, outputs)
            The scores of the original rows.
        columns : ndarray of shape (columns,)
            The positions of the replaced columns.
        offsets : ndarray of shape (features + 1,)
            Feature f replaces the columns ``offsets[f]:offsets[f + 1]``.
        draws : ndarray of shape (columns, count, rows)
            Their new values.

        Returns
        -------
        ndarray of shape (features, count, rows, outputs)
            The scores under each draw.
        """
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
        if (labelled := flags & _CATEGORICAL > 0).any():
            left[labelled] = np.isin(nodes[labelled] + 1j * values[labelled], self._members)
        missing = np.isnan(values) | ((flags & _ZERO_MISSING > 0) & (values == 0))
        return np.where(missing, flags & _MISSING_LEFT > 0, left)
