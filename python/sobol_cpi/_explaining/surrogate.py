"""A surrogate of the model that gives its mean prediction given any subset of the features.

It is a dictionary of *terms*, each a function of a known set of features. The fit on a subset is
the regression of the model's predictions on the terms that the subset holds. Terms are learnt in
rounds, from single features up to all of them, and each round fits only what the earlier ones have
left. So what a few features can tell is not credited to a larger set.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .. import _native
from .._data.columns import spread_rows
from .._inference.regressions import RegressionBatch, moments, on_grid
from .._types import Array, Bools, Floats, Ints, Lists
from .dictionary import Dictionary

# A feature of more columns than this gets two terms for all of them, not two for each.
_SMALL_GROUP = 8
# The chi-square that one column's curve may reach by chance.
_CHANCE = 7.0
# Every pair of this many leading features gets trees of its own.
_PAIRED = 9
# The number of random halves of the features, times the features in each.
_HALVES = 80
# The bins of all columns together. More bins follow fine detail, but each split searches them all.
_BINS = 4096
_CALIBRATION_ROWS = 2048
# Scores are rounded to this many deviations, so that their last bits cannot change a tree.
_GRID = 2.0**-12
# Trees on a subset learn from at most this many rows. With far fewer, each run is repeated on other
# held-out rows, up to five times, which evens out their noise, and the last round takes
# smaller steps.
_SUBSET_ROWS, _FEW_ROWS = 8000, 3000
# The last round starts from this part of the fit so far, so that its trees can undo mistakes.
_START = 0.25
# The sketch of the dictionary, whose fits are cheap, has this many terms.
_SKETCHED = 144


class Effort(NamedTuple):
    """How far one round of boosting goes: see rust/shares/trees.rs."""

    max_trees: int
    max_leaves: int
    learning_rate: float
    split_cost: float
    least_gain: float
    least_errors: float
    max_terms: int
    holds_out: bool


# Given a subset, the rest of a prediction is noise. Given all features, there is none to overfit.
_ON_SUBSETS = Effort(
    max_trees=8,
    max_leaves=48,
    learning_rate=0.7,
    split_cost=0.3,
    least_gain=1e-3,
    least_errors=0.7,
    max_terms=64,
    holds_out=True,
)
_ON_ALL = Effort(
    max_trees=50,
    max_leaves=32,
    learning_rate=0.3,
    split_cost=0.5,
    least_gain=1e-5,
    least_errors=0.0,
    max_terms=32,
    holds_out=False,
)
_PILOT = _ON_ALL._replace(max_trees=15, learning_rate=0.5)


class BoostingRound(NamedTuple):
    """Runs of boosting for Rust, each with its own columns and its own target."""

    table: _native.TreeTable
    inputs: Lists
    targets: Floats
    effort: Effort


class Orderings(NamedTuple):
    """Nested regressions for Rust. In each ordering, each term arrives at a step or never."""

    gram: Array
    right: Array
    arrivals: Ints
    steps: int


class Calibration(NamedTuple):
    """Rows on which Rust learns the curve from a fit's score to the prediction."""

    terms: Array
    target: Floats
    scores: tuple[float, float]
    bounds: tuple[float, float]


@dataclass(frozen=True)
class Inputs:
    """The columns that a surrogate reads: first on the rows that it learns from, then on others."""

    values: Floats
    is_nominal: Bools
    # The feature of each column. Features are numbered from the strongest.
    features: Ints
    n_features: int
    n_learnt: int
    # How many rows hold one independent prediction.
    repeats: float
    # The number of columns that these were picked from.
    n_candidates: int

    @property
    def chance(self) -> float:
        """The chi-square that the best of the columns' curves may reach by chance."""
        return float(self.repeats * (_CHANCE + 2 * np.log(self.n_candidates)))

    def dictionary(self, target: Floats) -> Dictionary:
        return Dictionary(target, self.n_features, self.values.shape[1] - len(target))

    @cached_property
    def for_curves(self) -> _native.RegressionTable:
        return _native.RegressionTable(self.values, self.is_nominal)

    @cached_property
    def for_trees(self) -> _native.TreeTable:
        bins = int(np.clip(min(_BINS / len(self.values), self.n_learnt / 8), 16, 255))
        return _native.TreeTable(self.values, self.is_nominal, self.features, bins)

    def curves(self, target: Floats) -> Floats:
        """Regress a standard `target` on each column by itself, with the sampler's learner."""
        count, rows = self.values.shape
        each, no_hints = Lists(np.arange(count + 1), np.arange(count)), np.zeros((0, rows))
        targets, repeats = np.tile(on_grid(target[None]), (count, 1)), np.full(count, self.repeats)
        batch = RegressionBatch(self.for_curves, no_hints, each, targets, repeats, is_robust=False)
        return _native.regress(batch) * target.std()

    def boosted(self, subsets: Bools, targets: Floats, effort: Effort) -> dict[str, Array]:
        """Boost on each subset of the features, each with its own target on the first rows."""
        inputs = Lists.of([np.flatnonzero(subset[self.features]) for subset in subsets])
        effort = effort._replace(split_cost=effort.split_cost * self.repeats)
        return _native.boosted_terms(BoostingRound(self.for_trees, inputs, targets, effort))

    def uses(self, targets: Floats, split_cost: float) -> Floats:
        """Measure how much a few trees lean on each column to predict `targets`."""
        every = np.ones((len(targets), self.n_features), dtype=bool)
        effort = _PILOT._replace(split_cost=split_cost)
        return self.boosted(every, on_grid(targets), effort)["sizes"]


class Surrogate:
    """The mean of one output of the model, given each subset of the features."""

    def __init__(self, inputs: Inputs, predicted: Floats, scores: Floats) -> None:
        """Learn `predicted`, by way of its `scores` on a scale where effects are likely to add up.

        Both are for all rows. Of the rows that are not learnt from, only their range is used.
        """
        self._rows = rows = inputs.n_learnt
        centre, scale = moments(scores[None, :rows])
        scores = np.rint((scores - centre[0]) / scale[0] / _GRID) * _GRID
        self._dictionary = found = _learn(inputs, scores[:rows])
        self._terms, self.mean = found.others, float(predicted[:rows].mean())
        some = spread_rows(rows, _CALIBRATION_ROWS)
        self._calibration = Calibration(
            found.learnt[:, some].astype(np.float32, order="C"),
            predicted[:rows][some],
            (scores.min() - 0.5, scores.max() + 0.5),
            (predicted.min(), predicted.max()),
        )
        # Only their products are needed from here on.
        found.learnt = found.learnt[:, :0].copy()

    def predict(self, places: Ints, steps: int) -> Floats:
        """Give the fit after each step of some orderings, as orderings and steps by rows.

        `places` give the step at which each feature arrives in each ordering, or `steps` for never.
        """
        if not len(self._terms):
            shape = len(places) * steps, self._terms.shape[1]
            return np.full(shape, self.mean)
        slopes = _native.nested_slopes(self._nested(places, steps, np.arange(len(self._terms))))
        slopes = slopes.reshape(len(places) * steps, -1)
        return _native.calibrated_fits(slopes, self._terms, self._calibration)

    def sketched_gains(self, places: Ints) -> Floats:
        """Give what each step adds to the fit of a few leading terms. This is far cheaper."""
        if not len(self._terms):
            return np.zeros(places.shape)
        orderings = self._nested(places, places.shape[1], self._sketch)
        return _native.nested_gains(orderings) / self._rows

    @cached_property
    def leading_correlations(self) -> tuple[Floats, Floats]:
        """How the features' best terms correlate with one another, and with the target."""
        found, terms = self._dictionary, self._leading
        gram = np.pad(found.gram, (0, 1))[np.ix_(terms, terms)] / self._rows
        np.fill_diagonal(gram, 1.0)
        return gram, np.append(found.right, 0.0)[terms] / self._rows

    @cached_property
    def _leading(self) -> Ints:
        """For each feature, its own term that tells most, or -1 if it has none."""
        found = self._dictionary
        is_own = found.reads & (found.reads.sum(axis=1, keepdims=True) == 1)
        strengths = np.where(is_own, np.abs(found.right)[:, None], -1.0)
        return np.pad(strengths, ((1, 0), (0, 0))).argmax(axis=0) - 1

    @cached_property
    def _sketch(self) -> Ints:
        found, leading = self._dictionary, self._leading[self._leading >= 0]
        sizes = np.abs(found.slopes(np.ones(found.reads.shape[1], dtype=bool))).round(9)
        sizes[leading] = np.inf
        return np.argsort(-sizes, kind="stable")[:_SKETCHED]

    def _nested(self, places: Ints, steps: int, terms: Ints) -> Orderings:
        """Let each of `terms` arrive with the last of its features."""
        found, by_feature = self._dictionary, np.ascontiguousarray(places.T, dtype=np.int16)
        arrivals = np.array([by_feature[reads].max(axis=0) for reads in found.reads[terms]])
        gram, right = found.gram[np.ix_(terms, terms)], found.right[terms]
        return Orderings(gram.astype(np.float32), right.astype(np.float32), arrivals.T, steps)


def _learn(inputs: Inputs, target: Floats) -> Dictionary:
    single, whole = np.eye(inputs.n_features, dtype=bool), np.ones((1, inputs.n_features), bool)
    found = inputs.dictionary(target)

    def add_trees(subsets: Bools, left: Floats, effort: Effort) -> None:
        if "terms" in (trees := inputs.boosted(subsets, left, effort)):
            found.add(trees["terms"], trees["features"][:, : inputs.n_features])

    found.add(*_first_terms(inputs, target))
    # A feature's curve beside the others may differ from its curve alone.
    curves = inputs.curves(target - found.fitted(whole)[0])
    found.add(single[:, inputs.features] @ curves, single)
    found.shrink(inputs.chance)

    rows, runs = min(len(target), _SUBSET_ROWS), int(np.clip(_FEW_ROWS / len(target), 1, 5))
    for subsets in _rounds(inputs):
        left = target[:rows] - found.fitted(subsets, rows)
        add_trees(subsets.repeat(runs, axis=0), left.repeat(runs, axis=0), _ON_SUBSETS)
    slower = int(np.clip(2 * _FEW_ROWS / len(target), 1, 3))
    effort = _ON_ALL._replace(
        max_trees=_ON_ALL.max_trees * slower, learning_rate=_ON_ALL.learning_rate / slower
    )
    add_trees(whole, target - _START * found.fitted(whole), effort)
    found.shrink(inputs.chance)
    return found


def _first_terms(inputs: Inputs, target: Floats) -> tuple[Floats, Bools]:
    """Give each number its straight line, and each column what its curve adds to that."""
    is_number, rows = ~inputs.is_nominal, len(target)
    lines, curves = _standardised(inputs.values[is_number], rows), inputs.curves(target)
    slopes = np.einsum("ij,ij->i", curves[is_number, :rows], lines[:, :rows]) / rows
    curves[is_number] -= slopes[:, None] * lines
    terms, owners = (
        np.vstack([curves, lines]),
        np.append(inputs.features, inputs.features[is_number]),
    )
    single = np.eye(inputs.n_features, dtype=bool)
    large = np.flatnonzero(np.bincount(inputs.features) > _SMALL_GROUP)
    if not len(large):
        return terms, single[owners]

    # A large group gets its fit alone, and its part in the fit of all features.
    every = inputs.dictionary(target)
    every.add(terms, single[owners])
    every.shrink(inputs.chance)
    joint = every.slopes(np.ones(len(single), dtype=bool))
    slopes = np.array([[every.slopes(single[j]), joint * every.reads[:, j]] for j in large])
    fits = np.vstack(slopes @ np.hstack([every.learnt, every.others]))
    is_kept = ~np.isin(owners, large)
    return np.vstack([terms[is_kept], fits]), single[np.append(owners[is_kept], large.repeat(2))]


def _standardised(values: Floats, rows: int) -> Floats:
    """Standardise each column by its first `rows`. A missing value becomes the mean."""
    is_seen = ~np.isnan(values)
    values = np.where(is_seen, values, 0.0)
    values /= np.abs(values).max(axis=1, keepdims=True, initial=1e-300)
    means = values[:, :rows].sum(axis=1) / is_seen[:, :rows].sum(axis=1).clip(1)
    values = np.where(is_seen, values - means[:, None], 0.0)
    deviations = values[:, :rows].std(axis=1, keepdims=True)
    return values / np.where(deviations > 1e-15, deviations, np.inf)


def _rounds(inputs: Inputs) -> Iterator[Bools]:
    """Yield the subsets that each round boosts on. They are the same for any seed."""
    count, single = inputs.n_features, np.eye(inputs.n_features, dtype=bool)
    if len(groups := np.flatnonzero(np.bincount(inputs.features) > 1)):
        yield single[groups]
    if count > 2:
        pairs = combinations(single[:_PAIRED], 2)
        yield np.array([one | other for one, other in pairs])
    if count > 4:
        rng = np.random.default_rng(0)
        halves = np.array([rng.permutation(count) % 2 == 0 for _ in range(1 + _HALVES // count)])
        yield np.vstack([halves, ~halves])
