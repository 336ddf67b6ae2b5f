"""What shortcuts share: a model is a link applied to scores that are cheap to update."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ..._kernels import Kernels
from ..._tables.schema import Feature
from ..._types import Array, Floats, Ints

Link = Callable[[Floats], Floats]


class NoShortcut(Exception):
    """Its message, the reason, goes into the diagnostics."""


def identity(scores: Floats) -> Floats:
    return scores


def probabilities(scores: Floats) -> Floats:
    """Logistic for one score, softmax for several."""
    if scores.shape[-1] > 1:
        return special.softmax(scores, axis=-1)
    positive = special.expit(scores)
    return np.concatenate([1 - positive, positive], axis=-1)


def one_versus_rest(scores: Floats) -> Floats:
    if scores.shape[-1] == 1:
        return probabilities(scores)
    odds = special.expit(scores)
    return odds / odds.sum(axis=-1, keepdims=True)


def votes(scores: Floats) -> Floats:
    """Shares of votes. Adding and taking away leaves dust where a share is exactly zero."""
    return np.where(scores < 1e-13, 0.0, scores)


def labels(scores: Floats) -> Floats:
    chosen = scores.argmax(axis=-1) if scores.shape[-1] > 1 else (scores[..., 0] > 0).astype(int)
    return np.eye(max(scores.shape[-1], 2))[chosen]


class Scores(Protocol):
    """A model's scores on some rows."""

    def original(self) -> Floats:
        """Rows by scores."""

    def replaced(
        self, base: Floats, columns: Ints, offsets: Ints, draws: Floats, kernels: Kernels
    ) -> Floats:
        """`base` plus the change that `draws` cause: features by draws by rows by scores."""


@dataclass
class Shortcut:
    route: str
    description: str
    link: Link
    # From a table's values (columns by rows) to the model's scores on those rows.
    scores: Callable[[Array, Kernels], Scores]
    # By column, where the model's one output is linear in them.
    slopes: Floats | None = None

    def on(self, values: Array, kernels: Kernels) -> "ShortcutPredictor":
        return ShortcutPredictor(self.route, self.scores(values, kernels), self.link, self.slopes)


class ShortcutPredictor:
    def __init__(self, route: str, scores: Scores, link: Link, slopes: Floats | None) -> None:
        self.route, self._scores, self._link, self._slopes = route, scores, link, slopes
        self._base, self._truth = scores.original(), np.zeros(0)

    def original(self) -> Floats:
        return self._link(self._base)

    def anchor(self, truth: Floats) -> None:
        """Start from the model's own predictions, so that no change is exactly no change."""
        if self._link in (identity, votes):
            self._base = truth
        else:
            self._truth = truth

    def slopes(self, features: Sequence[Feature]) -> Floats | None:
        columns = [column for feature in features for column in feature.columns]
        return (
            self._slopes[columns]
            if self._slopes is not None and len(columns) == len(features)
            else None
        )

    def predict(self, features: Sequence[Feature], draws: Floats, kernels: Kernels) -> Floats:
        columns = np.array([column for feature in features for column in feature.columns])
        offsets = np.cumsum([0, *(len(feature.columns) for feature in features)])
        predictions = self._link(
            self._scores.replaced(self._base, columns, offsets, draws, kernels)
        )
        if self._truth.size:
            own = self.original()
            is_unmoved = np.abs(predictions - own) <= np.abs(own - self._truth)
            np.copyto(predictions, self._truth, where=is_unmoved | (predictions == own))
        return predictions
