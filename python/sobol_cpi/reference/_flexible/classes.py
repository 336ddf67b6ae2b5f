"""The discrete part of a feature as a class, with probabilities from a tree of binary questions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Ints, Keys
from .additive import SelectionRule, fit_additive
from .gradients import Loss, Objective, probability
from .inputs import fixed_point
from .learner import THOROUGH, Learner, Rows, fit_learner
from .likeness import order_by_likeness, profile, telling_terms

_RARE_ROWS, _MIN_QUESTION_ROWS, _MIN_QUESTION_SHARE = 5, 20, 64
_CALIBRATION = SelectionRule(4, 4.0)


class _Level(NamedTuple):
    patterns: list[int]
    rows: Ints
    profile: Floats


class _Question(NamedTuple):
    """Classes `first` to `middle` against `middle` to `end`."""

    first: int
    middle: int
    end: int
    learner: Learner

    def logits(self, test: Rows, classes: Ints) -> Array:
        logits = self.learner.predict(test)
        is_asked = (classes >= self.first) & (classes < self.end)
        if is_asked.sum() < _MIN_QUESTION_ROWS:
            return logits
        target = (classes[is_asked] >= self.middle).astype(np.float32)
        objective = Objective.of(Loss.LOGISTIC, target, logits[is_asked])
        term = fixed_point(logits.astype(float) / 4)[None]
        correction, _ = fit_additive(term[:, is_asked], objective, np.float32(0), _CALIBRATION)
        return logits + correction.predict(term)


class Classes(NamedTuple):
    by_pattern: dict[int, int]
    unseen: int
    size: int
    questions: Sequence[_Question]
    telling: list[tuple[int, float]] | None

    def of(self, patterns: Keys) -> Ints:
        return np.array(
            [self.by_pattern.get(pattern, self.unseen) for pattern in patterns.tolist()]
        )

    def chances(self, test: Rows, classes: Ints) -> tuple[Floats, list[Floats]]:
        """Classes by rows, and the axes along which rows share rare patterns."""
        chances = np.ones((self.size, test.size))
        axes = [weight * test.terms()[term] for term, weight in self.telling or ()]
        for question in self.questions:
            logits = question.logits(test, classes)
            chances[question.first : question.middle] *= 1 - probability(logits)
            chances[question.middle : question.end] *= probability(logits)
        if self.telling is not None and self.questions:
            axes.append(logits.astype(float) / 2)
        return chances, axes


def fit_classes(training: Rows, patterns: Keys, is_ordered: bool) -> Classes:
    distinct, counts = np.unique(patterns, return_counts=True)
    members = np.split(np.argsort(patterns, kind="stable"), np.cumsum(counts)[:-1])
    is_rare = (counts < _RARE_ROWS) & (not is_ordered)
    parts = [([int(distinct[level])], members[level]) for level in np.flatnonzero(~is_rare)]
    if is_rare.any():
        parts.append(
            (
                distinct[is_rare].tolist(),
                np.concatenate([members[level] for level in np.flatnonzero(is_rare)]),
            )
        )
    terms = training.terms()[: 0 if is_ordered else None]
    least_rows = max(_MIN_QUESTION_ROWS, len(patterns) // _MIN_QUESTION_SHARE)
    leaves: list[list[int]] = []
    questions = []

    def divide(levels: list[_Level]) -> None:
        sizes = np.array([len(level.rows) for level in levels])
        if len(levels) < 2 or sizes.sum() < least_rows:
            leaves.append([pattern for level in levels for pattern in level.patterns])
            return
        if len(levels) > 2 and len(terms):
            order = order_by_likeness(np.array([level.profile for level in levels]), sizes)
            levels, sizes = [levels[place] for place in order], sizes[order]
        cut = 1 + int(np.abs(sizes.sum() - 2 * np.cumsum(sizes)[:-1]).argmin())
        rows = np.concatenate([level.rows for level in levels])
        target = (np.argsort(rows) >= sizes[:cut].sum()).astype(np.float32)
        learner, _ = fit_learner(training.take(np.sort(rows)), target, Loss.LOGISTIC, THOROUGH)
        first = len(leaves)
        divide(levels[:cut])
        middle = len(leaves)
        divide(levels[cut:])
        questions.append(_Question(first, middle, len(leaves), learner))

    divide([_Level(own, rows, profile(terms, rows)) for own, rows in parts])
    by_pattern = {pattern: label for label, own in enumerate(leaves) for pattern in own}
    unseen = by_pattern[int(distinct[is_rare][0])] if is_rare.any() else len(leaves)
    telling = telling_terms(training, patterns) if len(by_pattern) > len(leaves) else None
    return Classes(by_pattern, unseen, len(leaves) + 1, questions, telling)
