"""The two kinds of stage, and what they pass on.

A `Step` maps a table to a table, as a transformer does. A `Head` maps a table to scores, as a model
does. Each knows its output on the original rows, and works out only what a draw changes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._data.table import Table
from ...._types import Bools, Floats, Ints, Lists


class NoShortcut(Exception):
    """The model has no shortcut. The message gives the reason, which goes into the diagnostics."""


class ShortcutFailed(NoShortcut):
    """The model should have had a shortcut, but it failed. The user is warned of this."""


@contextmanager
def calling_user_code() -> Iterator[None]:
    """Turn an error in the user's code into `ShortcutFailed`. Keep our own code out of the block.

    A shortcut calls parts of the model on other batches than they would get otherwise. If one
    fails, the ordinary route either succeeds, or raises the error in the model's own terms.
    """
    try:
        yield
    except Exception as error:
        raise ShortcutFailed(f"the shortcut failed with {error!r}") from error


class NotNumbers(NoShortcut):
    """The table holds labels or objects where a stage needs numbers."""


class TooWide(NoShortcut):
    """More of a sparse table would have to be dense at once than is allowed."""


class Part(NamedTuple):
    """One stage, as the diagnostics name it."""

    # A model's family, or the stage's name. "tied" is a transformer, and "predict" a model, that
    # is called for each feature.
    kind: str
    text: str
    # The model works in float32 here, so it and the stage agree only that far.
    is_single: bool = False


class Changes(NamedTuple):
    """New values for some columns of a table. Each feature's are to be tried on their own."""

    columns: Lists
    # The features' columns by draws by rows.
    values: Floats

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of features, draws and rows. A *cell* is one combination of the three."""
        return len(self.columns.offsets) - 1, self.values.shape[1], self.values.shape[2]

    def only(self, is_kept: Bools) -> "Changes":
        """Keep the changes of the columns that `is_kept` marks. A feature may be left with none."""
        changed = is_kept[self.columns.items]
        return self if changed.all() else Changes(self.columns.where(changed), self.values[changed])


class Scores(NamedTuple):
    """A head's scores under some `Changes`."""

    # Cells by outputs.
    values: Floats
    # Their flat positions in `Changes.shape`, or None for all. The others keep the base.
    cells: Ints | None = None

    def moved(self, base: Floats) -> tuple[Floats, Ints]:
        """Give the values and the cells, leaving out the cells whose scores stay as in `base`."""
        if self.cells is not None:
            return self.values, self.cells
        differs = self.values.reshape(-1, *base.shape) != base
        # Output by output: `any` is slow along a short axis.
        cells = np.flatnonzero(reduce(np.logical_or, np.moveaxis(differs, -1, 0)))
        return self.values.take(cells, axis=0), cells

    def filled(self, base: Floats, shape: tuple[int, int, int]) -> Floats:
        """Give the scores of all cells, as features by draws by rows by outputs."""
        if self.cells is None:
            return self.values.reshape(*shape, -1)
        everything = np.tile(base, (shape[0] * shape[1], 1))
        everything[self.cells] = self.values
        return everything.reshape(*shape, -1)


class Step(ABC):
    """A stage that maps a table to a table."""

    parts: tuple[Part, ...]
    # The original rows as the step gets them, and the table that they become.
    source: Table
    output: Table
    # Inputs by outputs: nonzero wherever one can move the other.
    dependence: sparse.csr_array
    # If the step is affine: the table that it starts from, and its slopes, inputs by outputs.
    affine: tuple[Table, Floats | sparse.csr_array] | None = None

    @abstractmethod
    def push(self, changes: Changes) -> Changes:
        """Work out how the output changes, in the columns that `reach` gives."""

    def reach(self, columns: Lists) -> Lists:
        """List the output columns that each feature can move, in rising order."""
        marks = np.ones(len(columns.items), dtype=bool)
        shape = len(columns.sizes), self.dependence.shape[0]
        reached = sparse.csr_array((marks, columns.items, columns.offsets), shape) @ self.dependence
        reached.sort_indices()
        return Lists(reached.indptr.astype(np.int64), reached.indices.astype(np.int64))


class Head(ABC):
    """A stage that maps a table to scores."""

    parts: tuple[Part, ...]
    # The scores of the original rows, rows by outputs.
    base: Floats
    # By column: whether the scores can depend on it.
    is_read: Bools
    # By column, where the one output is linear in them.
    slopes: Floats | None = None

    @abstractmethod
    def compute(self, changes: Changes) -> Scores:
        """Score `changes`, in which every feature has a column that is read."""

    def scores(self, changes: Changes) -> Scores:
        """Score any `changes`. Those of columns that are not read cost nothing."""
        changes = changes.only(self.is_read)
        kept = np.flatnonzero(changes.columns.sizes)
        if len(kept) == changes.shape[0]:
            return self.compute(changes)
        if not len(kept):
            return Scores(self.base[:0], kept)
        found = self.compute(changes._replace(columns=changes.columns.take(kept)))
        values, cells = found.moved(self.base)
        each = changes.shape[1] * changes.shape[2]
        return Scores(values, cells + ((kept - np.arange(len(kept))) * each)[cells // each])

    def anchored(self, truth: Floats) -> "Head":
        """Start from the model's own predictions, so that an unchanged row keeps its last bit.

        A head whose scores list only the changed cells has no need of this.
        """
        return self

    def folded(self, step: Step) -> "Head | None":
        """Work `step` into this head, if that saves passing changes through it. Else give None."""
        return None


def require_numbers(table: Table) -> None:
    if not table.columns.of_storage(lambda storage: storage.is_numeric).all():
        raise NotNumbers("some of its columns are not plain numbers")


def require_dense(table: Table, columns: int) -> None:
    if not table.columns.may_be_dense(columns):
        raise TooWide(
            f"one feature moves {columns:,} columns of a sparse table, too many to hold densely"
        )


def is_float32(table: Table) -> bool:
    return bool(table.columns.of_storage(lambda storage: storage.precision is np.float32).all())
