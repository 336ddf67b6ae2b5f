"""Monotone changes of scale."""

from functools import lru_cache

import numpy as np
from scipy import special

from ..._types import Floats, Ints

_MAX_KNOTS = 33
_FAR = 100.0


@lru_cache(maxsize=16)
def _grid(rows: int) -> tuple[Ints, Floats]:
    """The order statistics that serve as knots, about evenly spaced in score, and their scores."""
    reach = -special.ndtri(0.5 / rows)
    scores = np.linspace(-reach, reach, int(np.clip(np.sqrt(rows), 3, _MAX_KNOTS)))
    places = np.unique(np.rint(special.ndtr(scores) * rows - 0.5).astype(int).clip(0, rows - 1))
    return places, special.ndtri((places + 0.5) / rows)


class NormalScores:
    """A piecewise-linear map to roughly standard normal values, continued beyond the data.

    A value that many rows share owns a whole range of scores, so it is restored exactly.
    """

    def __init__(self, values: Floats) -> None:
        places, scores = _grid(len(values))
        knots, outer = np.sort(values)[places], max(len(places) // 4, 1)
        if len(knots) > 1:
            # Far ends, at the slope of the outer quarters.
            rise = _FAR / (scores[outer] - scores[0])
            low = knots[0] - rise * (knots[outer] - knots[0])
            high = knots[-1] + rise * (knots[-1] - knots[-1 - outer])
            knots = np.concatenate([[low], knots, [high]])
            scores = np.concatenate([[scores[0] - _FAR], scores, [scores[-1] + _FAR]])
        self._knots, self._scores = self._distinct, self._centres = knots, scores
        if (np.diff(knots) == 0).any():
            self._distinct, inverse = np.unique(knots, return_inverse=True)
            weights = np.exp(-0.5 * np.minimum(scores**2, 200))
            self._centres = np.bincount(inverse, weights * scores) / np.bincount(inverse, weights)

    def forward(self, values: Floats) -> Floats:
        return np.interp(values, self._distinct, self._centres)

    def backward(self, scores: Floats) -> Floats:
        return np.interp(scores, self._scores, self._knots)


class Unchanged:
    def forward(self, values: Floats) -> Floats:
        return values

    backward = forward
