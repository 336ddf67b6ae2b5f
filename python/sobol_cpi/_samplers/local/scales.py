"""Monotone changes of scale."""

import numpy as np
from scipy import special

from ..._types import Floats

_MAX_KNOTS = 33


class NormalScores:
    """A piecewise-linear map to roughly standard normal values, continued beyond the data.

    A value that many rows share owns a whole range of scores, so it is restored exactly.
    """

    def __init__(self, values: Floats) -> None:
        reach = -special.ndtri(0.5 / len(values))
        scores = np.linspace(-reach, reach, int(np.clip(np.sqrt(len(values)), 3, _MAX_KNOTS)))
        places = np.rint(special.ndtr(scores) * len(values) - 0.5).astype(int)
        places, first = np.unique(places.clip(0, len(values) - 1), return_index=True)
        knots, scores = np.sort(values)[places], special.ndtri((places + 0.5) / len(values))
        # Far ends at the slope of the outer quarters.
        quarter, far = max(len(first) // 4, 1), 100.0
        ends = [
            knots[end]
            + (knots[end] - knots[inner]) * far / max(abs(scores[end] - scores[inner]), 0.1)
            for end, inner in (
                (0, min(quarter, len(knots) - 1)),
                (-1, -min(quarter + 1, len(knots))),
            )
        ]
        self._knots = np.concatenate([ends[:1], knots, ends[1:]])
        self._scores = np.concatenate([[scores[0] - far], scores, [scores[-1] + far]])
        self._distinct, inverse = np.unique(self._knots, return_inverse=True)
        weights = np.exp(-0.5 * np.minimum(self._scores**2, 200))
        self._centres = np.bincount(inverse, weights * self._scores) / np.bincount(inverse, weights)

    def forward(self, values: Floats) -> Floats:
        return np.interp(values, self._distinct, self._centres)

    def backward(self, scores: Floats) -> Floats:
        return np.interp(scores, self._scores, self._knots)


class Unchanged:
    def forward(self, values: Floats) -> Floats:
        return values

    backward = forward
