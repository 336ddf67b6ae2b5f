"""One stage after another."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ..._kernels.api import Kernels
from ..._records import Lists
from ..._runtime.memory import batch_bytes
from ..._types import Floats
from .base import Changes, Head, Scores, Step, require_dense


class Steps(Step):
    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps, self.source, self.output = steps, steps[0].source, steps[-1].output
        self.parts = tuple(part for step in steps for part in step.parts)
        self.dependence = reduce(lambda a, b: a @ b, (step.dependence for step in steps))

    def push(self, changes: Changes, kernels: Kernels) -> Changes:
        for step in self._steps:
            changes = step.push(changes, kernels)
        return changes


def behind(steps: Sequence[Step], head: Head) -> Head:
    for step in reversed(steps):
        head = head.folded(step) or Behind(step, head)
    return head


class Behind(Head):
    def __init__(self, step: Step, head: Head) -> None:
        self._step, self._head = step, head
        self.parts, self.base = (*step.parts, *head.parts), head.base
        self.is_read = step.dependence @ head.is_read

    def anchored(self, truth: Floats) -> Head:
        return Behind(self._step, self._head.anchored(truth))

    def compute(self, changes: Changes, kernels: Kernels) -> Scores:
        columns, (_, draws, rows) = changes.columns, changes.shape
        reached = self._step.reach(columns)
        require_dense(self._step.output, reached.sizes.max())
        pieces, found = list(_pieces(reached, draws, rows)), []
        if len(pieces) == 1:
            return self._head.scores(self._step.push(changes, kernels), kernels)
        everything = np.arange(changes.shape[0] * draws).reshape(-1, draws)
        for features, span in pieces:
            slots = slice(columns.offsets[features.start], columns.offsets[features.stop])
            own = columns.take(np.arange(features.start, features.stop))
            pushed = self._step.push(Changes(own, changes.values[slots, span]), kernels)
            values, cells = self._head.scores(pushed, kernels).moved(self.base)
            found.append(
                (values, everything[features, span].ravel()[cells // rows] * rows + cells % rows)
            )
        return Scores(*map(np.concatenate, zip(*found, strict=True)))


def _pieces(reached: Lists, draws: int, rows: int) -> Iterator[tuple[slice, slice]]:
    """Runs of features and of draws whose changed outputs fit half a batch. Draws are cut first,
    since features can share a call of a transformer."""
    most = max(1, batch_bytes() // (16 * rows))
    step, start = max(1, most // max(len(reached.items), 1)), 0
    while start < len(reached.sizes):
        stop = int(np.searchsorted(reached.offsets, reached.offsets[start] + most, "right")) - 1
        stop = max(stop, start + 1)
        for first in range(0, draws, step):
            yield slice(start, stop), slice(first, first + step)
        start = stop
