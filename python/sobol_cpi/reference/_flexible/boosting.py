"""The rough part of a learner: boosted trees on histograms."""

from collections.abc import Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from ..._types import Array, Bools, Floats, Ints
from .gradients import Gradients, Objective
from .inputs import LIMIT, Input

_ACTIVE, _REFRESH, _PATIENCE, _LEARNING_RATE = 8, 6, 3, 0.5
_LEVEL_COST, _RIDGE, _LEAF_ROWS, _DEPTHS = 0.7, LIMIT, 64, (2, 4)


class Cut(NamedTuple):
    input: int
    # By bin.
    goes_right: Bools
    gain: float


class Tree(NamedTuple):
    """A leaf, unless it has a cut."""

    value: np.float32
    cut: Cut | None = None
    sides: tuple["Tree", ...] = ()
    profit: float = 0.0

    def predict(self, inputs: Sequence[Input], rows: Ints) -> Array:
        values = np.full(len(rows), self.value, dtype=np.float32)
        if self.cut:
            right = self.cut.goes_right[inputs[self.cut.input].bins[rows]]
            for side, own in zip(self.sides, (~right, right), strict=True):
                values[own] = side.predict(inputs, rows[own])
        return values

    def cuts(self) -> list[Cut]:
        return [self.cut, *(cut for side in self.sides for cut in side.cuts())] if self.cut else []


def boost(inputs: Sequence[Input], objective: Objective, relevance: Floats) -> list[Tree]:
    rows, turns = np.arange(len(objective.scores)), count()
    depth = int(np.clip(max(len(rows) // _LEAF_ROWS, 1).bit_length() - 1, *_DEPTHS))
    max_trees, split_cost = (8, 40.0) if len(rows) < 2**18 else (32, 12.0)
    trees: list[Tree] = []
    while len(trees) < max_trees and inputs:
        grower = _Grower(inputs, objective.gradients(), split_cost)
        if len(trees) % _REFRESH == 0:
            gains = [max(grower.best_cut(index, rows).gain, 0.0) for index in range(len(inputs))]
            active = np.argsort(-(gains + np.sqrt(relevance)), kind="stable")[:_ACTIVE].tolist()
        attempts = (
            grower.grow(active, rows, depth, turn)
            for turn in islice(turns, min(_PATIENCE, len(active)))
        )
        if (tree := next((tree for tree in attempts if tree.cut), None)) is None:
            break
        objective.scores += tree.predict(inputs, rows)
        for cut in tree.cuts():
            relevance[cut.input] += cut.gain
        trees.append(tree)
    return trees


class _Grower(NamedTuple):
    inputs: Sequence[Input]
    gradients: Gradients
    split_cost: float

    def histograms(self, index: int, rows: Ints) -> Floats:
        """Of the slopes, and of the weights."""
        own, parts = self.inputs[index], (self.gradients.slopes, self.gradients.weights)
        return np.array(
            [np.bincount(own.bins[rows], part[rows], own.bin_count) for part in parts], dtype=float
        )

    def best_cut(self, index: int, rows: Ints) -> Cut:
        def fit(sums: Floats) -> Floats:
            return sums[0] * sums[0] / (sums[1] + _RIDGE)

        sums, chance = self.histograms(index, rows), 0.0
        order = np.arange(sums.shape[1])
        if self.inputs[index].is_nominal:
            order = np.argsort(sums[0] / (sums[1] + _RIDGE), kind="stable")
            chance = _LEVEL_COST * max(int(np.count_nonzero(sums[1])) - 2, 0)
        left = np.cumsum(sums[:, order], axis=1)
        both = fit(left) + fit(left[:, -1:] - left)
        gain = (both.max() - fit(left[:, -1])) / self.gradients.dispersion - chance
        return Cut(index, np.argsort(order) > both.argmax(), float(gain))

    def middle_cut(self, index: int, rows: Ints) -> Cut:
        left = np.cumsum(self.histograms(index, rows)[1])
        return Cut(index, np.arange(len(left)) > np.abs(2 * left - left[-1]).argmin(), 0.0)

    def grow(self, active: list[int], rows: Ints, depth: int, turn: int | None) -> Tree:
        """Only a root has a `turn`."""
        step = self.gradients.slopes[rows].sum() / (self.gradients.weights[rows].sum() + _RIDGE)
        leaf = Tree(np.float32(step * (_LEARNING_RATE * self.gradients.unit)))
        if depth == 0:
            return leaf
        cut = max((self.best_cut(index, rows) for index in active), key=lambda cut: cut.gain)
        if turn is None and cut.gain <= self.split_cost / 2:
            return leaf
        if turn is not None and cut.gain <= self.split_cost:
            cut = self.middle_cut(active[turn % len(active)], rows)
        right = cut.goes_right[self.inputs[cut.input].bins[rows]]
        sides = tuple(self.grow(active, rows[own], depth - 1, None) for own in (~right, right))
        profit = (
            cut.gain - self.split_cost / (1 if cut.gain else 2) + sides[0].profit + sides[1].profit
        )
        return Tree(leaf.value, cut, sides, profit) if profit > 0 else leaf
