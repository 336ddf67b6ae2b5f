"""The regressions to solve, the products that they share, and the form of a solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.memory import require_memory
from ..._runtime.threads import interruptible, product
from ..._types import Floats, Ints

# Up to this many columns the Gram matrix (134 MB) is held whole.
MAX_GRAM_COLUMNS = 4096


def compressed(lists: Sequence[Sequence[int]]) -> tuple[Ints, Ints]:
    """Offsets and items."""
    items = np.array([item for items in lists for item in items], dtype=np.int64)
    return np.cumsum([0, *map(len, lists)], dtype=np.int64), items


class Spectrum(NamedTuple):
    """Eigenvalues and eigenvectors (columns by components) of the correlation matrix."""

    values: Floats
    vectors: Floats

    @property
    def is_complete(self) -> bool:
        return len(self.values) == len(self.vectors)


class Problems:
    """Each design column of each group is a target, regressed on all columns outside its group."""

    def __init__(self, design: Floats, groups: Sequence[Sequence[int]]) -> None:
        self.design, self.groups = design, groups
        self.width, self.rows = design.shape
        self.offsets, self.targets = compressed(groups)
        self.group_of = np.repeat(np.arange(len(groups)), np.diff(self.offsets))

    @property
    def is_wide(self) -> bool:
        return self.width > MAX_GRAM_COLUMNS

    @cached_property
    def gram(self) -> Floats:
        return product(self.design, self.design.T) / self.rows

    @cached_property
    def single(self) -> Any:
        return self.design.astype(np.float32)

    @cached_property
    def spectrum(self) -> Spectrum:
        size = min(self.width, self.rows)
        require_memory(
            40.0 * size**2 + 16.0 * size * self.width,
            f"Decomposing {self.rows:,} rows by {self.width:,} columns",
            "Use sampler='lasso', or fit on fewer rows.",
        )
        if self.width < self.rows:
            values, vectors = interruptible(10.0 * size**3, np.linalg.eigh, self.gram)
            return Spectrum(np.maximum(values, 0.0), vectors)
        dual = product(self.design.T, self.design) / self.rows
        values, vectors = interruptible(10.0 * size**3, np.linalg.eigh, dual)
        kept = values > 1e-10 * values[-1]
        scaled = vectors[:, kept] / np.sqrt(self.rows * values[kept])
        return Spectrum(values[kept], product(self.design, scaled))


@dataclass
class LinearFit:
    """Predicts ``direct @ design + loadings @ basis.T @ design``, one row for each target.

    `direct` may be sparse. The low-rank part keeps a wide ridge from needing a p by p matrix.
    """

    direct: Any
    # The share of the training rows' degrees of freedom that each fit leaves to its residuals.
    freedom: Floats
    loadings: Floats | None = None
    basis: Floats | None = None

    def predict(self, design: Floats) -> Floats:
        is_dense = isinstance(self.direct, np.ndarray)
        predicted = product(self.direct, design) if is_dense else self.direct @ design
        if self.basis is not None:
            predicted += product(self.loadings, product(self.basis.T, design))
        return predicted
