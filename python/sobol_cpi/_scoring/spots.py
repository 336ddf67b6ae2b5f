"""Picking the draws on which a shortcut is held to the model."""

from collections.abc import Collection, Sequence

import numpy as np

from .._predictors.api import Spot
from .._tables.schema import Feature
from .._types import Floats

# The model is called on four rows for each feature that is watched, and on about this many cells.
_CELLS, _FEATURES = 2**17, (16, 128)


def watched_among(features: Sequence[Feature], width: int) -> frozenset[Feature]:
    count = min(len(features), int(np.clip(_CELLS // (4 * width), *_FEATURES)))
    return frozenset(features[int(place)] for place in np.linspace(0, len(features) - 1, count))


class Spotter:
    """For each watched feature, over all its draws: the highest, the lowest, the one that moves
    the prediction most, and a gap or else an arbitrary one."""

    def __init__(
        self, features: Sequence[Feature], watched: Collection[Feature], base: Floats
    ) -> None:
        starts = np.cumsum([0, *(len(feature.columns) for feature in features)])
        self._watched = [
            (place, one, slice(*starts[place : place + 2]))
            for place, one in enumerate(features)
            if one in watched
        ]
        self._base, self._best = base, dict[tuple[int, int], tuple[float, Spot]]()

    @property
    def spots(self) -> list[Spot]:
        return [spot for _, spot in self._best.values()]

    def look(self, draws: Floats, predictions: Floats) -> None:
        for place, feature, slots in self._watched:
            own, predicted = draws[slots], predictions[place]
            is_gap = np.isnan(own.sum(axis=0))
            highest, lowest = np.fmax.reduce(own, axis=0), -np.fmin.reduce(own, axis=0)
            if is_gap.any():
                highest, lowest = (np.nan_to_num(one, nan=-np.inf) for one in (highest, lowest))
            moves = np.abs(predicted[..., -1] - self._base[:, -1])
            for kind, merits in enumerate((highest, lowest, moves, is_gap)):
                # With no gap, each feature takes another row.
                cell = merits.argmax() if kind < 3 or is_gap.any() else place % merits.size
                draw, row = divmod(int(cell), merits.shape[1])
                if (place, kind) not in self._best or merits[draw, row] > self._best[place, kind][
                    0
                ]:
                    values, output = own[:, draw, row].copy(), predicted[draw, row].copy()
                    spot = Spot(row, feature.columns, values, output)
                    self._best[place, kind] = merits[draw, row], spot
