"""Tree ensembles of any library, in the one form that the Rust kernel reads."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .... import _native
from ...._data.columns import Columns
from ...._data.storage import recode
from ...._data.table import Table
from ...._runtime.memory import require_memory
from ...._types import Array, Floats, Ints, Vectors
from .base import Changes, Head, NotNumbers, Part, Scores, ShortcutFailed
from .link import Link, identity, responding

# The flags of a node.
MISSING_LEFT, ZERO_MISSING, CATEGORY_SPLIT = 1, 2, 4
Encoder = Callable[[Floats], Floats]


@dataclass
class TreeNodes:
    """One tree, as arrays over its nodes, root first. `reference.Trees` explains each of them."""

    column: Array
    threshold: Array
    left: Array
    right: Array
    flags: Array
    values: Array
    output: int = 0
    # For each categorical node, the codes that go left.
    categories: dict[int, Array] = field(default_factory=dict)


@dataclass
class Ensemble:
    """The trees of a model, and what its library does before and after them."""

    # As `sobol_cpi.reference.Trees` describes it.
    layout: dict[str, Array]
    # What the sum of leaves is added to: one number for each score.
    offset: Floats
    link: Link
    # What the library does to every value before comparing it, such as rounding to float32.
    prepare: Encoder | None = None
    # For categorical columns, from the table's values to the library's codes.
    encoders: dict[int, Encoder] = field(default_factory=dict)
    # The library sums its leaves in float32.
    is_single: bool = False


def as_float32(values: Floats) -> Floats:
    return values.astype(np.float32).astype(float)


def level_encoder(table: Table, column: int, levels: Sequence[Hashable]) -> Encoder:
    """Make a function that codes labels as the model does. An unseen level becomes missing."""
    storage = table.columns.storage[column]
    if storage.form == "labels" and storage.levels == tuple(levels)[: len(storage.levels)]:
        return identity

    def encode(values: Floats) -> Floats:
        codes = recode(values.ravel(), storage, levels).reshape(values.shape)
        return np.where(codes < 0, np.nan, codes)

    return encode


def declared_columns(table: Table) -> list[int]:
    return [j for j, storage in enumerate(table.columns.storage) if storage.declared]


def set_bits(words: Array) -> Array:
    """List the members of a bit set that is held in 32-bit words."""
    return np.flatnonzero(np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little"))


def layout_of(trees: Sequence[TreeNodes]) -> dict[str, Array]:
    sizes = [len(tree.column) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    shift = np.repeat(roots, sizes)
    counts, members = np.zeros(len(shift), dtype=np.int64), [np.zeros(0)]
    for root, tree in zip(roots, trees, strict=True):
        for node, codes in sorted(tree.categories.items()):
            counts[root + node] = len(codes)
            members.append(np.sort(codes))

    def joined(name: str, dtype: type) -> Array:
        return np.concatenate([getattr(tree, name) for tree in trees]).astype(dtype)

    return {
        "roots": roots,
        "tree_outputs": np.array([tree.output for tree in trees]),
        "column": joined("column", np.int64),
        "threshold": joined("threshold", float),
        "left": joined("left", np.int64) + shift,
        "right": joined("right", np.int64) + shift,
        "flags": joined("flags", np.uint8),
        "leaf_values": joined("values", float).reshape(len(shift), -1),
        "category_offsets": np.concatenate([[0], np.cumsum(counts)]),
        "categories": np.concatenate(members),
    }


class _Trees(Head):
    """A head that sums trees. The kernel is given only the columns that some split reads."""

    def __init__(self, ensemble: Ensemble, part: Part, values: Columns) -> None:
        self._ensemble, layout, self.parts = ensemble, ensemble.layout, (part,)
        self.is_read = np.bincount(1 + layout["column"], minlength=1 + values.width)[1:] > 0
        require_memory(
            8.0 * values.rows * len(layout["roots"]),
            f"Routing {values.rows:,} rows through {len(layout['roots']):,} trees",
            "Fewer test rows would keep the shortcut.",
        )
        self._places = np.cumsum(self.is_read) - 1
        columns = np.where(layout["column"] < 0, -1, self._places[layout["column"]])
        # The kernel wants a column even if no tree splits.
        read = np.flatnonzero(self.is_read) if self.is_read.any() else np.zeros(1, dtype=np.int64)
        encoded = self._encoded_vectors(read, values.vectors(read))
        try:
            self._trees = _native.Trees(layout | {"column": columns}, encoded, len(ensemble.offset))
        except ValueError as error:
            raise ShortcutFailed(f"the model's trees could not be read: {error}") from error
        self.base = self._trees.scores() + ensemble.offset

    def _encoded(self, columns: Ints, values: Floats) -> Floats:
        prepare, encoders = self._ensemble.prepare, self._ensemble.encoders
        coded = [
            column
            for column in np.unique(columns).tolist()
            if encoders.get(column, identity) is not identity
        ]
        values = values.copy(order="K") if coded else values
        for column in coded:
            values[columns == column] = encoders[column](values[columns == column])
        return prepare(values) if prepare else values

    def _encoded_vectors(self, columns: Ints, vectors: Vectors) -> Vectors:
        return vectors._replace(
            dense=self._encoded(columns[vectors.places >= 0], vectors.dense),
            values=self._encoded(columns[vectors.stored_rows.item_lists], vectors.values),
            rest=self._encoded(columns, vectors.rest),
        )

    def anchored(self, truth: Floats) -> Head:
        anchored = copy.copy(self)
        anchored.base = truth
        return anchored

    def compute(self, changes: Changes) -> Scores:
        offsets, columns = changes.columns
        draws = self._encoded(columns, changes.values)
        scores = self._trees.replaced_scores(self.base, self._places[columns], offsets, draws)
        return Scores(scores.reshape(-1, self.base.shape[1]))


def tree_head(ensemble: Ensemble, name: str, method: str, classifies: bool, table: Table) -> Head:
    for column, storage in enumerate(table.columns.storage):
        if not storage.is_numeric and column not in ensemble.encoders:
            raise NotNumbers(
                f"the trees read column {table.labels[column]!r} in a way that is not known"
            )
    text = f"{name} as {len(ensemble.layout['roots']):,} trees"
    head = _Trees(ensemble, Part("trees", text, ensemble.is_single), table.columns)
    return responding(head, ensemble.link, method, classifies)
