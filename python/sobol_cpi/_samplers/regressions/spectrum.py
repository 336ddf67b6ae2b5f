"""Eigenvalues and eigenvectors of the correlation matrix."""

import numpy as np

from ..._runtime.threads import interruptible, product
from ..._tables.columns import gather
from ..._types import Floats, Ints

# Rows of the eigenvectors worked out at a time.
_RUN = 2048


class Spectrum:
    """`values` rise, and `vectors` are positions by components."""

    def __init__(self, values: Floats, vectors: Floats) -> None:
        self.values, self._vectors = values, vectors

    @property
    def is_complete(self) -> bool:
        return len(self.values) == len(self._vectors)

    @property
    def vectors(self) -> Floats:
        return self._vectors

    def rows(self, positions: Ints) -> Floats:
        """Of `vectors`, and not to be written to."""
        return gather(self._vectors, positions)

    def leading(self, positions: Ints, count: int) -> Floats:
        """The last `count` components of these rows."""
        return self._vectors[positions, -count:]


class _DualSpectrum(Spectrum):
    """Its vectors cost twice as much as its values, and only a few rows may ever be asked for."""

    def __init__(self, values: Floats, design: Floats, rotation: Floats) -> None:
        super().__init__(values, np.empty((len(design), len(values))))
        self._design, self._rotation = design, rotation
        self._is_known = np.zeros(len(design), dtype=bool)

    @property
    def vectors(self) -> Floats:
        self._work_out(np.arange(len(self._design)))
        return self._vectors

    def rows(self, positions: Ints) -> Floats:
        self._work_out(positions)
        return super().rows(positions)

    def leading(self, positions: Ints, count: int) -> Floats:
        return product(gather(self._design, positions), self._rotation[:, -count:])

    def _work_out(self, positions: Ints) -> None:
        new = positions[~self._is_known[positions]]
        for run in np.split(new, range(_RUN, len(new), _RUN)):
            self._vectors[run] = product(gather(self._design, run), self._rotation)
            self._is_known[run] = True


def of_gram(gram: Floats) -> Spectrum:
    values, vectors = _decomposed(gram)
    return Spectrum(np.maximum(values, 0.0), vectors)


def of_design(design: Floats) -> Spectrum:
    """From the products of the rows, where there are no more of them than of positions."""
    rows = design.shape[1]
    values, vectors = _decomposed(product(design.T, design) / rows)
    kept = values > 1e-10 * values[-1]
    return _DualSpectrum(values[kept], design, vectors[:, kept] / np.sqrt(rows * values[kept]))


def _decomposed(products: Floats) -> tuple[Floats, Floats]:
    return interruptible(10.0 * len(products) ** 3, np.linalg.eigh, products)
