"""The training rows as the built-in samplers see them, whichever features are to be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._kernels.api import Kernels
from .._runtime.progress import SILENT, Stages
from .._tables.columns import Columns
from .columns import ColumnFacts, describe_columns
from .design import Design, fit_design
from .matrix import Matrix
from .regressions.products import Products
from .relations import Relation, find_lookups

# Columns are read many times, so up to this many cells are first copied to make each contiguous.
_PACKED_CELLS = 2**24


@dataclass(frozen=True)
class Encoded:
    train: Columns
    design: Design
    matrix: Matrix
    lookups: Sequence[Relation]
    # The products are large, so they outlive a linear stage only if another is to follow.
    kept_products: Products | None = None

    @classmethod
    def of(
        cls,
        train: Columns,
        kinds: Sequence[str],
        kernels: Kernels,
        stages: Stages = SILENT,
        *,
        is_reused: bool = False,
    ) -> "Encoded":
        stages.begin("columns")
        if train.width * train.rows <= _PACKED_CELLS:
            train = train.packed(kernels)
        facts = describe_columns(train, kinds, kernels)
        encoded = cls.described(train, facts, kernels, stages)
        return replace(encoded, kept_products=encoded.products) if is_reused else encoded

    @classmethod
    def described(
        cls, train: Columns, facts: ColumnFacts, kernels: Kernels, stages: Stages = SILENT
    ) -> "Encoded":
        design = fit_design(facts, train.rows)
        matrix = design.encode(train, kernels)
        return cls(train, design, matrix, find_lookups(train, facts, kernels, stages))

    @property
    def facts(self) -> ColumnFacts:
        return self.design.facts

    @property
    def products(self) -> Products:
        return self.kept_products or Products(self.matrix)
