"""The stage that applies a function to each row's scores, such as a link or a calibration."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ...._types import Floats
from ...model import most_probable
from .base import Changes, Head, Part, Scores, Step

# From rows by scores to rows by outputs.
Link = Callable[[Floats], Floats]


class Linked(Head):
    """A head whose scores pass through a function, row by row."""

    def __init__(self, head: Head, link: Link, parts: tuple[Part, ...] = ()) -> None:
        self._head, self._link, self._own_parts = head, link, parts
        self.parts, self.is_read = (*head.parts, *parts), head.is_read
        self.base = link(head.base)

    def folded(self, step: Step) -> Head | None:
        inner = self._head.folded(step)
        return inner and Linked(inner, self._link, self._own_parts)

    def compute(self, changes: Changes) -> Scores:
        # Most draws leave a tree's score as it was, and the link is dearer than finding the others.
        values, cells = self._head.compute(changes).moved(self._head.base)
        return Scores(self._link(values) if len(cells) else self.base[:0], cells)


def responding(head: Head, link: Link, method: str, classifies: bool) -> Head:
    """Turn a model's raw scores into what its `method` gives. Labels become one-hot rows."""
    if method == "decision_function" or (link is identity and not classifies):
        return head
    decides, is_single = classifies and method == "predict", head.parts[-1].is_single

    def respond(scores: Floats) -> Floats:
        if decides:
            return labels(scores)
        # In float32 a probability reaches 1, and its complement 0, at a score of 17, which the log
        # loss magnifies.
        with np.errstate(over="ignore"):
            return link(scores.astype(np.float32)).astype(float) if is_single else link(scores)

    return Linked(head, respond)


def identity(scores: Floats) -> Floats:
    return scores


def both_classes(positive: Floats) -> Floats:
    return np.concatenate([1 - positive, positive], axis=-1)


def probabilities(scores: Floats) -> Floats:
    """Apply the logistic function to one score, or the softmax to several."""
    if scores.shape[-1] > 1:
        return special.softmax(scores, axis=-1)
    return both_classes(special.expit(scores))


def one_versus_rest(scores: Floats) -> Floats:
    if scores.shape[-1] == 1:
        return probabilities(scores)
    odds = special.expit(scores)
    # Where all of them underflow, scikit-learn gives every class the same share.
    odds[~odds.any(axis=-1)] = 1
    return odds / odds.sum(axis=-1, keepdims=True)


def votes(scores: Floats, voters: int) -> Floats:
    """Make a share of whole votes exact, since it may be zero or lie just on a threshold."""
    whole = np.rint(scores * voters) / voters
    return np.where(np.abs(scores - whole) < 1e-13, np.abs(whole), scores)


def labels(scores: Floats) -> Floats:
    chosen = most_probable(scores) if scores.shape[-1] > 1 else (scores[..., 0] > 0).astype(int)
    return np.eye(max(scores.shape[-1], 2))[chosen]
