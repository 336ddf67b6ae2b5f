"""Monotone changes of scale, and the order statistics that they are made from."""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats

_KNOTS, _SAMPLE = 33, 8192


def thinned(items: Array, limit: int) -> Array:
    return items[:: max(-(-len(items) // limit), 1)]


def total(values: Array) -> float:
    """Added in order, where `np.sum` adds in pairs."""
    return float(np.cumsum(values, dtype=float)[-1]) if len(values) else 0.0


def mean(values: Array) -> float:
    return total(values) / max(len(values), 1)


def sorted_sample(values: Floats) -> Floats:
    sample = np.sort(thinned(values[~np.isnan(values)], _SAMPLE)) + 0.0
    return sample if len(sample) else np.zeros(1)


class Scale(NamedTuple):
    values: Floats
    scores: Floats

    @classmethod
    def standard(cls, values: Floats) -> "Scale":
        size = np.abs(values).max(initial=0.0) or 1.0
        centre = mean(values / size)
        deviation = np.sqrt(mean(np.square(values / size - centre)))
        ends = np.array([centre, centre + (deviation if deviation > 1e-15 else 1.0)])
        return cls(size * ends, np.array([0.0, 1.0]))

    @classmethod
    def normal(cls, ordered: Floats) -> "Scale":
        t = np.arange(_KNOTS) / (_KNOTS - 1)
        shares = t * t / (t * t + (1 - t) * (1 - t))
        values = np.unique(ordered[(shares * (len(ordered) - 1) + 0.5).astype(int)])
        if len(values) < 2:
            return cls.standard(ordered)
        ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
        shares = ranks / (2 * len(ordered))
        low, high = np.sqrt(np.sqrt(np.sqrt([shares, 1 - shares])))
        outer = max(len(values) // 4, 1)

        def continued(knots: Floats) -> Floats:
            first = knots[0] - (knots[outer] - knots[0])
            last = knots[-1] + (knots[-1] - knots[-1 - outer])
            return np.concatenate([[first], knots, [last]])

        return cls(continued(values), continued(5.4 * (low - high)))

    def score(self, values: Floats) -> Floats:
        return _interpolate(self.values, self.scores, values)

    def value(self, scores: Floats) -> Floats:
        return _interpolate(self.scores, self.values, scores)


def _interpolate(source: Floats, image: Floats, points: Floats) -> Floats:
    at = np.searchsorted(source[1:-1], points, "right")
    with np.errstate(all="ignore"):
        return image[at] + (points - source[at]) / (source[at + 1] - source[at]) * (
            image[at + 1] - image[at]
        )


def rough_log2(values: Floats) -> Floats:
    fractions, exponents = np.frexp(values)
    return (exponents - 1) + (2 * fractions - 1)


def rough_exp2(powers: Floats) -> Floats:
    return np.ldexp(1 + (powers - np.floor(powers)), np.floor(powers).astype(np.int32))
