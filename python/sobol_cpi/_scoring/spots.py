"""Picking the draws on which a shortcut is held to the model."""

from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np

from .._predictors.api import Spot
from .._tables.schema import Feature
from .._types import Floats

# The model is called on four rows for each feature that is watched, and on about this many cells.
_CELLS, _FEATURES = 2**15, (8, 128)
# The draws of a step that are searched: as many as have this many cells.
_SEARCHED_CELLS = 2**16


def watched_among(features: Sequence[Feature], width: int) -> frozenset[Feature]:
    count = min(len(features), int(np.clip(_CELLS // (4 * width), *_FEATURES)))
    return frozenset(features[int(place)] for place in np.linspace(0, len(features) - 1, count))


def watched_draws(cells: int) -> int:
    """How many draws to search, if one has this many `cells`."""
    return max(1, _SEARCHED_CELLS // cells)


class Spotter:
    """For each watched feature, among its draws: the highest, the lowest, the one that moves the
    prediction most, and a gap or else an arbitrary one."""

    def __init__(self, watched: Collection[Feature], base: Floats) -> None:
        self._watched, self._base = watched, base
        self._best: dict[tuple[Feature, int], tuple[float, Spot]] = {}

    @property
    def spots(self) -> list[Spot]:
        return [spot for _, spot in self._best.values()]

    def look(self, features: Sequence[Feature], draws: Floats, predictions: Floats) -> None:
        stop, count = 0, watched_draws(len(self._base))
        for feature, predicted in zip(features, predictions, strict=True):
            stop += len(feature.columns)
            if feature in self._watched:
                self._look_at(
                    feature, draws[stop - len(feature.columns) : stop, :count], predicted[:count]
                )

    def _look_at(self, feature: Feature, draws: Floats, predicted: Floats) -> None:
        highest, lowest = reduce(np.fmax, draws), -reduce(np.fmin, draws)
        odd = reduce(np.logical_or, np.isnan(draws))
        if odd.any():
            highest, lowest = (np.nan_to_num(one, nan=-np.inf) for one in (highest, lowest))
        else:
            odd.flat[feature.columns[0] % odd.size] = True
        moves = predicted[..., -1] - self._base[:, -1]
        for kind, merits in enumerate((highest, lowest, np.abs(moves, out=moves), odd)):
            draw, row = divmod(int(merits.argmax()), merits.shape[1])
            merit, best = merits[draw, row], self._best.get((feature, kind))
            if best is None or merit > best[0]:
                values, output = draws[:, draw, row].copy(), predicted[draw, row].copy()
                self._best[feature, kind] = merit, Spot(row, feature.columns, values, output)
