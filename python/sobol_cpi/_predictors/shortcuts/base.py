"""What shortcuts share: a model is a link applied to scores that are cheap to update."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from ..._kernels.api import Kernels
from ..._records import Lists
from ..._tables.schema import Feature
from ..._types import Array, Bools, Floats, Ints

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
    # Where all of them underflow, scikit-learn gives every class the same share.
    odds[~odds.any(axis=-1)] = 1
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


@dataclass(frozen=True)
class Shortcut:
    route: str
    description: str
    link: Link
    # From a table's values (columns by rows) to the model's scores on those rows.
    scores: Callable[[Array, Kernels], Scores]
    # By column: whether a split or a coefficient uses it.
    is_read: Bools
    # By column, where the model's one output is linear in them.
    slopes: Floats | None = None

    def on(self, values: Array, kernels: Kernels) -> "ShortcutPredictor":
        scores = self.scores(values, kernels)
        return ShortcutPredictor(self, scores, scores.original())


@dataclass(frozen=True)
class ShortcutPredictor:
    shortcut: Shortcut
    scores: Scores
    # The scores of the original rows, and the model's own predictions if those differ in kind.
    base: Floats
    truth: Floats | None = None
    # That of the model's own link. In float32 a probability reaches 1, and its complement 0, at a
    # score of 17, which the log loss magnifies.
    precision: type = np.float64

    @property
    def route(self) -> str:
        return self.shortcut.route

    @property
    def is_read(self) -> Bools:
        return self.shortcut.is_read

    def original(self) -> Floats:
        return self._linked(self.base)

    def _linked(self, scores: Floats) -> Floats:
        return self.shortcut.link(scores.astype(self.precision, copy=False)).astype(
            float, copy=False
        )

    def anchored(self, truth: Floats, precision: type) -> "ShortcutPredictor":
        """Starting from the model's own predictions, so that no change is exactly no change."""
        is_score = self.shortcut.link in (identity, votes)
        if is_score:
            return replace(self, base=truth)
        return replace(self, truth=truth, precision=precision)

    def slopes(self, features: Sequence[Feature]) -> Floats | None:
        columns = [column for feature in features for column in feature.columns]
        slopes = self.shortcut.slopes
        return slopes[columns] if slopes is not None and len(columns) == len(features) else None

    def predict(self, features: Sequence[Feature], draws: Floats, kernels: Kernels) -> Floats:
        offsets, columns = Lists.of([feature.columns for feature in features])
        scores = self.scores.replaced(self.base, columns, offsets, draws, kernels)
        if self.truth is None:
            return self.shortcut.link(scores)
        # Most draws leave a tree's score as it was, and the link is dearer than finding the others.
        moved = np.flatnonzero((scores != self.base).any(axis=-1))
        rows, own = moved % len(self.base), self.original()
        linked = self._linked(scores.reshape(-1, scores.shape[-1]).take(moved, axis=0))
        is_rounding = np.abs(linked - own.take(rows, axis=0)) <= np.abs(own - self.truth).take(
            rows, axis=0
        )
        predictions = np.tile(self.truth, (*scores.shape[:2], 1, 1))
        predictions.reshape(-1, own.shape[1])[moved] = np.where(
            is_rounding, self.truth.take(rows, axis=0), linked
        )
        return predictions
