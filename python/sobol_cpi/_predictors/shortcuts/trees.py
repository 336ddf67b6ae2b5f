"""Tree ensembles of any library, in the one form that the Rust kernel reads."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.api import Kernels
from ..._runtime.memory import require_memory
from ..._tables.base import Table
from ..._tables.storage import recode
from ..._types import Array, Bools, Floats, Ints
from .base import Link, NoShortcut, Shortcut

Encoder = Callable[[Floats], Floats]


@dataclass
class Tree:
    """Arrays over nodes, root first. See `sobol_cpi.reference.Trees` for their meaning."""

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
    # As `sobol_cpi.reference.Trees` describes it.
    layout: dict[str, Array]
    # What the sum of leaves is added to: one number for each score.
    offset: Floats
    link: Link
    # What the library does to every value before comparing it, such as rounding to float32.
    prepare: Encoder | None = None
    # For categorical columns, from the table's values to the library's codes.
    encoders: dict[int, Encoder] = field(default_factory=dict)

    def columns_read(self, width: int) -> Bools:
        return np.isin(np.arange(width), self.layout["column"])


def as_float32(values: Floats) -> Floats:
    return values.astype(np.float32).astype(float)


def level_encoder(table: Table, column: int, levels: Sequence[Hashable]) -> Encoder:
    """Positions in the model's `levels`; a level that it has not seen is missing."""
    storage = table.columns.storage[column]

    def encode(values: Floats) -> Floats:
        codes = recode(values.ravel(), storage, levels).reshape(values.shape)
        return np.where(codes < 0, np.nan, codes)

    return encode


def declared_columns(table: Table) -> list[int]:
    return [j for j, storage in enumerate(table.columns.storage) if storage.declared]


def set_bits(words: Array) -> Array:
    """The members of a bit set held in 32-bit words."""
    return np.flatnonzero(np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little"))


def layout_of(trees: Sequence[Tree]) -> dict[str, Array]:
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


class _TreeScores:
    """Only the columns that some split reads are handed to the kernel."""

    def __init__(self, ensemble: Ensemble, is_read: Bools, values: Array, kernels: Kernels) -> None:
        self._ensemble, layout = ensemble, ensemble.layout
        require_memory(
            8.0 * values.shape[1] * len(layout["roots"]),
            f"Routing {values.shape[1]:,} rows through {len(layout['roots']):,} trees",
            "Pass fewer test rows, or engine='predict'.",
        )
        # The others all stand for one more column, which no split reads.
        read = np.flatnonzero(is_read)
        self._places = np.where(is_read, np.cumsum(is_read) - 1, len(read))
        columns = np.where(layout["column"] < 0, -1, np.searchsorted(read, layout["column"]))
        read = np.append(read, 0)
        encoded = self._encoded(read, np.asarray(values[read], dtype=float))
        try:
            self._trees = kernels.route_trees(
                layout | {"column": columns}, encoded.T, len(ensemble.offset)
            )
        except ValueError as error:
            raise NoShortcut(f"the model's trees could not be read: {error}") from error

    def _encoded(self, columns: Ints, values: Floats) -> Floats:
        prepare, encoders = self._ensemble.prepare, self._ensemble.encoders
        slots = np.flatnonzero(np.isin(columns, list(encoders)))
        if len(slots):
            values = values.copy(order="K")
        for slot in slots:
            values[slot] = encoders[columns[slot]](values[slot])
        return prepare(values) if prepare else values

    def original(self) -> Floats:
        return self._trees.scores() + self._ensemble.offset

    def replaced(
        self, base: Floats, columns: Ints, offsets: Ints, draws: Floats, kernels: Kernels
    ) -> Floats:
        return self._trees.replaced_scores(
            base, self._places[columns], offsets, self._encoded(columns, draws)
        )


def tree_shortcut(ensemble: Ensemble, estimator: Any, table: Table) -> Shortcut:
    for column, storage in enumerate(table.columns.storage):
        if not storage.is_numeric and (column not in ensemble.encoders or storage.form != "labels"):
            raise NoShortcut(
                f"the trees read column {table.labels[column]!r} in a way that is not known"
            )
    is_read = ensemble.columns_read(table.n_columns)
    description = f"{type(estimator).__name__} is a sum of {len(ensemble.layout['roots']):,} trees"
    return Shortcut(
        "trees", description, ensemble.link, partial(_TreeScores, ensemble, is_read), is_read
    )
