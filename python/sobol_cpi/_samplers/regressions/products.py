"""What all regressions within one design share. Each part is computed when it is first needed."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._kernels.api import Kernels
from ..._runtime.memory import require_memory
from ..._runtime.threads import interruptible, serial_blas
from ..._types import Floats, Ints, Keys
from ..matrix import Matrix
from .spectrum import Spectrum, of_design, of_gram

# Up to this many columns the Gram matrix (134 MB) is held whole.
_MAX_GRAM_COLUMNS = 4096
# Unexplained variance below this share is rounding, in float32 data too.
EXACT = 1e-11
# The ridge leaves an exact relation a pivot of its own size times the squared coefficients.
_SUSPECT = 1e-7
# The shortest sketch that the kernel takes.
_LEAST_WORDS = 8


@dataclass
class Products:
    matrix: Matrix
    # The correlation matrix, where it is already known.
    known_gram: Floats | None = None
    _subsets: dict[bytes, "Products"] = field(default_factory=dict, init=False)
    _sketches: Keys | None = field(default=None, init=False)

    def restricted(self, positions: Ints) -> "Products":
        if len(positions) == self.width:
            return self
        if (key := positions.tobytes()) not in self._subsets:
            gram = None if self.is_wide else self.gram[np.ix_(positions, positions)]
            self._subsets[key] = Products(self.matrix.restricted(positions), gram)
        return self._subsets[key]

    @property
    def width(self) -> int:
        return self.matrix.width

    @property
    def rows(self) -> int:
        return self.matrix.rows

    @property
    def is_wide(self) -> bool:
        return self.width > _MAX_GRAM_COLUMNS

    def can_decompose(self, width: int) -> bool:
        """Whether an eigendecomposition for this many positions takes seconds, not minutes."""
        return min(width, self.rows) <= _MAX_GRAM_COLUMNS

    @cached_property
    def gram(self) -> Floats:
        if self.known_gram is not None:
            return self.known_gram
        return self.matrix.products() / self.rows

    def sketches(self, kernels: Kernels) -> Keys:
        """With about a bit for each row, so that they see about as much at any length."""
        if self._sketches is None:
            words = max(2 ** round(np.log2(self.rows / 64)), _LEAST_WORDS)
            self._sketches = kernels.sketch(self.matrix.single(kernels).vectors, words)
        return self._sketches

    @cached_property
    def spectrum(self) -> Spectrum:
        size = min(self.width, self.rows)
        require_memory(
            40.0 * size**2 + 16.0 * size * self.width,
            f"Decomposing {self.rows:,} rows by {self.width:,} columns",
            "Use sampler='lasso', or fit on fewer rows.",
        )
        return of_gram(self.gram) if self.width < self.rows else of_design(self.matrix.whole())

    @cached_property
    def null_space(self) -> Floats:
        """Orthonormal columns, found far more cheaply than by decomposing the whole matrix.

        With a trace of ridge, a Cholesky factor has a tiny pivot wherever a column depends on
        earlier ones, and the factor's inverse points along that relation.
        """
        gram, width = self.gram, self.width
        lifted = gram.copy()
        lifted.flat[:: width + 1] += EXACT / 10
        try:
            factor = interruptible(width**3, np.linalg.cholesky, lifted)
        except np.linalg.LinAlgError:
            return self.spectrum.vectors[:, self.spectrum.values < EXACT]
        suspects = np.flatnonzero(np.diag(factor) ** 2 < _SUSPECT)
        if not len(suspects):
            return np.zeros((width, 0))
        units = np.equal.outer(np.arange(width), suspects).astype(float)
        with serial_blas():
            basis = np.linalg.qr(linalg.solve_triangular(factor.T, units, check_finite=False))[0]
        values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
        return basis @ vectors[:, values < EXACT]
