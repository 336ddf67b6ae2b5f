"""Stages that join other stages: in a row, side by side, or by taking their mean."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from ...._data.table import Table
from ...._runtime.memory import batch_bytes
from ...._types import Floats, Ints, Lists
from .base import Changes, Head, NoShortcut, Part, Scores, Step, require_dense
from .called import owned, translated


class Steps(Step):
    """Several steps, one after another."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps, self.source, self.output = steps, steps[0].source, steps[-1].output
        self.parts = tuple(part for step in steps for part in step.parts)
        self.dependence = reduce(lambda a, b: a @ b, (step.dependence for step in steps))

    def push(self, changes: Changes) -> Changes:
        for step in self._steps:
            changes = step.push(changes)
        return changes


def behind(steps: Sequence[Step], head: Head) -> Head:
    """Put `steps` in front of `head`."""
    for step in reversed(steps):
        head = head.folded(step) or Behind(step, head)
    return head


class Behind(Head):
    """A head with a step in front of it."""

    def __init__(self, step: Step, head: Head) -> None:
        self._step, self._head = step, head
        self.parts, self.base = (*step.parts, *head.parts), head.base
        self.is_read = step.dependence @ head.is_read

    def anchored(self, truth: Floats) -> Head:
        return Behind(self._step, self._head.anchored(truth))

    def compute(self, changes: Changes) -> Scores:
        columns, (_, draws, rows) = changes.columns, changes.shape
        reached = self._step.reach(columns)
        require_dense(self._step.output, reached.sizes.max())
        pieces, found = list(_pieces(reached, draws, rows)), []
        if len(pieces) == 1:
            return self._head.scores(self._step.push(changes))
        everything = np.arange(changes.shape[0] * draws).reshape(-1, draws)
        for features, span in pieces:
            changed = slice(columns.offsets[features.start], columns.offsets[features.stop])
            own = columns.take(np.arange(features.start, features.stop))
            pushed = self._step.push(Changes(own, changes.values[changed, span]))
            values, cells = self._head.scores(pushed).moved(self.base)
            found.append(
                (values, everything[features, span].ravel()[cells // rows] * rows + cells % rows)
            )
        return Scores(*map(np.concatenate, zip(*found, strict=True)))


def _pieces(reached: Lists, draws: int, rows: int) -> Iterator[tuple[slice, slice]]:
    """Cut the features and draws into runs whose changed outputs fit in half a batch.

    Draws are cut first, since features can share a call of a transformer.
    """
    most = max(1, batch_bytes() // (16 * rows))
    step, start = max(1, most // max(len(reached.items), 1)), 0
    while start < len(reached.sizes):
        stop = int(np.searchsorted(reached.offsets, reached.offsets[start] + most, "right")) - 1
        stop = max(stop, start + 1)
        for first in range(0, draws, step):
            yield slice(start, stop), slice(first, first + step)
        start = stop


class Select(Step):
    """A step whose `output` holds `columns` of `table`, perhaps twice or in another container."""

    parts = ()

    def __init__(self, table: Table, columns: Ints, output: Table) -> None:
        self.source, self.output = table, output
        self.dependence = owned(columns, table.n_columns)
        self._outputs = Lists.gathered(columns, np.arange(len(columns)), table.n_columns)

    def push(self, changes: Changes) -> Changes:
        outputs = self._outputs.take(changes.columns.items)
        changed, storage = outputs.item_lists, self.source.columns.storage
        meanings = [storage[column] for column in changes.columns.items[changed].tolist()]
        values = translated(changes.values[changed], meanings, self.output, outputs.items)
        return Changes(Lists(outputs.offsets[changes.columns.offsets], outputs.items), values)


class Concatenate(Step):
    """A step whose `output` holds those of `branches`, which all start from one table."""

    def __init__(self, branches: Sequence[Step], output: Table, part: Part) -> None:
        self._branches, self.source, self.output = branches, branches[0].source, output
        self.parts = (part, *(one for branch in branches for one in branch.parts))
        self._starts = np.cumsum([0, *(branch.output.n_columns for branch in branches)])
        if self._starts[-1] != output.n_columns:
            raise NoShortcut(f"the output of {part.text} is not that of its members")
        self.dependence = sparse.hstack([branch.dependence for branch in branches], format="csr")

    def push(self, changes: Changes) -> Changes:
        pushed = [branch.push(changes) for branch in self._branches]
        offsets = np.sum([one.columns.offsets for one in pushed], axis=0)
        items, ends = np.empty(offsets[-1], dtype=np.int64), offsets[:-1].copy()
        values = np.empty((len(items), *changes.values.shape[1:]))
        for branch, start, (columns, found) in zip(
            self._branches, self._starts, pushed, strict=False
        ):
            # Within each feature, a branch's columns follow those of the branches before it.
            places = (ends - columns.offsets[:-1])[columns.item_lists] + np.arange(len(found))
            meanings = [branch.output.columns.storage[column] for column in columns.items.tolist()]
            items[places] = start + columns.items
            values[places] = translated(found, meanings, self.output, items[places])
            ends += columns.sizes
        return Changes(Lists(offsets, items), values)


class Blend(Head):
    """A weighted mean of several heads. With `is_total`, it is their weighted sum."""

    def __init__(
        self,
        members: Sequence[Head],
        weights: Sequence[float] | None,
        part: Part,
        is_total: bool = False,
    ) -> None:
        self._members = members
        self._weights = np.ones(len(members)) if weights is None else np.array(weights, dtype=float)
        self._divisor = 1.0 if is_total else self._weights.sum()
        self.parts = (*(one for member in members for one in member.parts), part)
        self.is_read = np.any([member.is_read for member in members], axis=0)
        self.base = self._mean(member.base for member in members)

    def _mean(self, outputs: Iterable[Floats]) -> Floats:
        """Add up in order and then divide, as scikit-learn does, so that ties stay ties."""
        pairs = zip(self._weights, outputs, strict=True)
        total = np.multiply(*next(pairs))
        for weight, output in pairs:
            total += weight * output
        total /= self._divisor
        return total

    def compute(self, changes: Changes) -> Scores:
        total = self._mean(
            member.scores(changes).filled(member.base, changes.shape) for member in self._members
        )
        return Scores(*Scores(total.reshape(-1, self.base.shape[1])).moved(self.base))
