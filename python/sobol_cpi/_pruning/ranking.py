"""Choosing which features to drop in one round of elimination.

A feature's *cost* is how much the model relies on it, times the share of it that no remaining
column explains. For a linear model and a single stand-in, that is its total Sobol index.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._data.schema import Feature
from .._losses.accumulators import LossOfMean
from .._resample import Resampling, resample
from .._runtime.parallel import Settings
from .._sampling.sampler import MarginalSampler
from .._test_set import TestSet
from .._types import Bools, Floats, Ints
from .stand_ins import StandIn, StandIns

# Features are shuffled in runs whose results have this many cells.
_RUN_CELLS = 2**23
# The weight of a round's evidence falls by this factor with each later round.
_MEMORY = 0.7
# Before any evidence, half of what a feature does to the predictions is taken to be useful, with
# this variance. However useless it looks, this much of it counts.
_PRIOR_USEFULNESS, _PRIOR_VARIANCE, _LEAST_USEFULNESS = 0.5, 0.25, 0.02
# Even an exact copy keeps this share of its cost, so that the copy which the model prefers stays.
_LEAST_OWN_SHARE = 0.02


class Shuffled(NamedTuple):
    """What shuffling each feature on some validation rows did."""

    # The mean squared change of the predictions, and the rise of the loss with its variance.
    movement: Floats
    rise: Floats
    variance: Floats


def shuffle_each(
    test_set: TestSet, features: Sequence[Feature], n_draws: int, settings: Settings, seed: int
) -> Shuffled:
    """Shuffle each feature in turn. One that the model does not read gets zeros."""
    found, weights = np.zeros((3, len(features))), test_set.data.weights
    is_read = test_set.predictor.columns_read
    read = [i for i, one in enumerate(features) if is_read is None or is_read[[*one.columns]].any()]
    options, sampler = Resampling(n_draws, LossOfMean, settings, tests={}), MarginalSampler(seed)
    step = max(1, _RUN_CELLS // test_set.predictor.baseline.predicted.size)
    for start in range(0, len(read), step):
        places = read[start : start + step]
        run = [features[place] for place in places]
        (fold,), leads, _ = resample(test_set, sampler, run, options, keeps_lead=lambda *_: True)
        # A lead is how far a row's prediction lies from its mean over the shuffles.
        squares = np.square([leads[feature] for feature in run]).sum(axis=2)
        rises = fold.differences
        found[:, places] = np.average(squares, 1, weights), rises.mean, rises.std_error**2
    return Shuffled(*np.nan_to_num(found))


@dataclass
class Evidence:
    """What the rounds so far have shown of each feature, the latest counting most.

    How far a feature moves the predictions is measured almost exactly, but part of that may be
    overfitting. The rise of the loss tells which part, but it is noisy. So each round validates on
    other rows, and their evidence adds up.
    """

    movement: Floats
    rise: Floats
    variance: Floats

    @classmethod
    def none(cls, n_features: int) -> "Evidence":
        return cls(*np.zeros((3, n_features)))

    def update(self, features: Ints, found: Shuffled) -> Floats:
        """Add a round's findings, and estimate how much the model relies on each of `features`."""
        is_moved = found.movement > 0
        if not found.variance[is_moved].any():
            return found.movement
        # A feature's own variance is unreliable if it changes few rows.
        noise = np.median(found.variance[is_moved] / found.movement[is_moved])
        self.movement[features] = _MEMORY * self.movement[features] + found.movement
        self.rise[features] = _MEMORY * self.rise[features] + found.rise
        self.variance[features] = _MEMORY**2 * self.variance[features] + noise * found.movement

        own = features[is_moved]
        # The rise for each unit of useful movement depends on the loss. The strongest features
        # dominate these sums, and nearly all of their movement is useful.
        rate = np.abs(self.rise[own]).sum() / self.movement[own].sum() or 1.0
        expected = rate * self.movement[own]
        trust = _PRIOR_VARIANCE / (_PRIOR_VARIANCE + self.variance[own] / expected / expected)
        usefulness = np.zeros(len(features))
        usefulness[is_moved] = trust * self.rise[own] / expected + (1 - trust) * _PRIOR_USEFULNESS
        return found.movement * usefulness.clip(_LEAST_USEFULNESS)


def cheapest(
    count: int,
    features: Sequence[Feature],
    reliance: Floats,
    is_present: Bools,
    stand_ins: StandIns,
) -> list[int]:
    """Choose `count` of the features, one at a time, each the cheapest given those before it.

    When a feature goes, its stand-ins lose their discount and inherit its reliance. So no feature
    is dropped for the sake of a stand-in that goes too. Of equal costs, the first is taken.
    `is_present` marks the columns that the model still has.
    """
    reliance, is_present = reliance.copy(), is_present.copy()
    owners = {column: place for place, one in enumerate(features) for column in one.columns}

    def best_stand_ins(feature: Feature) -> list[StandIn]:
        """Give each of the feature's columns its best stand-in that is left, if there is any."""
        best: list[StandIn] = []
        for column in feature.columns:
            left = (one for one in stand_ins[column] if is_present[one.column])
            best += islice((one for one in left if one.column not in feature.columns), 1)
        return best

    def cost(place: int) -> float:
        feature = features[place]
        explained = sum(one.share for one in best_stand_ins(feature)) / len(feature.columns)
        return reliance[place] * (1 - (1 - _LEAST_OWN_SHARE) * explained)

    # Costs only rise as features go, so the queue may hold outdated ones.
    queue, chosen = [(0.0, place) for place in range(len(features))], list[int]()
    while len(chosen) < count:
        queued, place = heapq.heappop(queue)
        if (current := cost(place)) > queued:
            heapq.heappush(queue, (current, place))
            continue
        chosen.append(place)
        feature = features[place]
        part = reliance[place] / len(feature.columns)
        for column, share in best_stand_ins(feature):
            if (heir := owners.get(column)) is not None:
                # Two copies move the predictions in step, so their effects add, not their squares.
                reliance[heir] += share * (part + 2 * np.sqrt(part * reliance[heir]))
        is_present[[*feature.columns]] = False
    return chosen
