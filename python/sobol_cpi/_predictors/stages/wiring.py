"""Steps that only move columns about: choosing some, and laying several tables side by side."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._kernels.api import Kernels
from ..._records import Lists
from ..._tables.base import Table
from ..._types import Ints
from .base import Changes, NoShortcut, Part, Step
from .columns import owned, translated


class Select(Step):
    """`output` holds `columns` of `table`, perhaps some twice, perhaps in another container."""

    parts = ()

    def __init__(self, table: Table, columns: Ints, output: Table) -> None:
        self.source, self.output = table, output
        self.dependence = owned(columns, table.n_columns)
        self._outputs = Lists.gathered(columns, np.arange(len(columns)), table.n_columns)

    def push(self, changes: Changes, kernels: Kernels) -> Changes:
        outputs = self._outputs.take(changes.columns.items)
        slots, storage = outputs.item_lists, self.source.columns.storage
        meanings = [storage[column] for column in changes.columns.items[slots].tolist()]
        values = translated(changes.values[slots], meanings, self.output, outputs.items)
        return Changes(Lists(outputs.offsets[changes.columns.offsets], outputs.items), values)


class Concatenate(Step):
    """`output` holds the outputs of `branches`, which all start from one table."""

    def __init__(self, branches: Sequence[Step], output: Table, part: Part) -> None:
        self._branches, self.source, self.output = branches, branches[0].source, output
        self.parts = (part, *(one for branch in branches for one in branch.parts))
        self._starts = np.cumsum([0, *(branch.output.n_columns for branch in branches)])
        if self._starts[-1] != output.n_columns:
            raise NoShortcut(f"the output of {part.text} is not that of its members")
        self.dependence = sparse.hstack([branch.dependence for branch in branches], format="csr")

    def push(self, changes: Changes, kernels: Kernels) -> Changes:
        pushed = [branch.push(changes, kernels) for branch in self._branches]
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
