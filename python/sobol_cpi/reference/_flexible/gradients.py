"""The two losses of the learner, as Newton gradients and weights in fixed point."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..._types import Array, Ints
from .inputs import LIMIT
from .scale import mean, rough_log2, total

_CLIPPED_SIZE, _MIN_THRESHOLD, _MAX_LOGIT_STEP = 0.47, np.float32(1e-4), 4


class Loss(Enum):
    HUBER = auto()
    LOGISTIC = auto()


class Gradients(NamedTuple):
    slopes: Ints
    weights: Ints
    unit: float
    dispersion: float


def probability(logits: Array) -> Array:
    power = 1 + np.minimum(np.abs(logits), 30) / 256
    for _ in range(8):
        power = power * power
    tail = 1 / (1 + power)
    return np.where(logits > 0, 1 - tail, tail)


def best_constant(loss: Loss, target: Array) -> np.float32:
    if loss is Loss.HUBER:
        return np.float32(mean(target))
    odds = (total(target) + 0.5) / (len(target) - total(target) + 0.5)
    return np.float32(np.log(2) * rough_log2(np.array(odds)))


@dataclass
class Objective:
    """A target and its scores so far, both float32."""

    loss: Loss
    target: Array
    scores: Array
    threshold: np.float32
    least_threshold: np.float32

    @classmethod
    def of(cls, loss: Loss, target: Array, scores: Array) -> "Objective":
        threshold = np.float32(2 * mean(np.abs(target - scores))) + np.float32(1e-20)
        return cls(loss, target, scores, threshold, _MIN_THRESHOLD * threshold)

    def gradients(self) -> Gradients:
        if self.loss is Loss.HUBER:
            residuals, unit = (self.target - self.scores) / self.threshold, float(self.threshold)
            pair = residuals.clip(-1, 1), 1 / np.maximum(np.abs(residuals), 1)
        else:
            p, unit = probability(self.scores), 1.0
            pair = (
                self.target - p,
                np.maximum(p * (1 - p), np.abs(self.target - p) / _MAX_LOGIT_STEP),
            )
        slopes, weights = (np.rint(part * np.float32(LIMIT)).astype(np.int64) for part in pair)
        weights = np.maximum(weights, 1)
        change = np.abs(slopes).sum() / (LIMIT * _CLIPPED_SIZE * max(len(slopes), 1))
        self.threshold = max(self.threshold * np.float32(change), self.least_threshold)
        dispersion = max((slopes @ slopes) / max(weights.sum(), 1), 0.05 * LIMIT)
        return Gradients(slopes, weights, unit, dispersion)
