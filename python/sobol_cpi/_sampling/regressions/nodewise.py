"""Nodewise regression, of every column on all others: the problem, and what its solvers share."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from ... import _native
from ..._data.columns import gather
from ..._runtime.memory import require_memory
from ..._runtime.parallel import interruptible, product, serial_blas
from ..._thresholds import EXACT_SHARE
from ..._types import Bools, Floats, Ints, Keys, Lists
from ..design import Matrix

# Rows of the eigenvectors worked out at a time.
_RUN = 2048
# Up to this many columns the Gram matrix (134 MB) is held whole.
_MAX_GRAM_COLUMNS = 4096
# A ridge leaves an exact relation a pivot of its own size times the squared coefficients.
_LIFT, _SUSPECT = EXACT_SHARE / 10, 1e-7
# The shortest sketch that the kernel takes.
_LEAST_WORDS = 8


class Spectrum:
    """An eigendecomposition. Its `values` rise, and its `vectors` are columns by components."""

    def __init__(self, values: Floats, vectors: Floats) -> None:
        self.values, self._vectors = values, vectors

    @property
    def is_complete(self) -> bool:
        return len(self.values) == len(self._vectors)

    @property
    def vectors(self) -> Floats:
        return self._vectors

    def rows(self, columns: Ints) -> Floats:
        """Give some rows of `vectors`. They must not be written to."""
        return gather(self._vectors, columns)

    def leading(self, columns: Ints, count: int) -> Floats:
        """Give the `count` largest components of some rows of `vectors`, perhaps in float32."""
        return self._vectors[columns, -count:]


class _DualSpectrum(Spectrum):
    """A spectrum that works out rows of its vectors on demand, since few may ever be needed."""

    def __init__(self, values: Floats, design: Floats, rotation: Floats) -> None:
        super().__init__(values, np.empty((len(design), len(values))))
        self._design, self._rotation = design, rotation
        self._is_known = np.zeros(len(design), dtype=bool)

    @property
    def vectors(self) -> Floats:
        self._work_out(np.arange(len(self._design)))
        return self._vectors

    def rows(self, columns: Ints) -> Floats:
        self._work_out(columns)
        return super().rows(columns)

    def leading(self, columns: Ints, count: int) -> Floats:
        rotation = self._rotation[:, -count:].astype(np.float32)
        return product(gather(self._design, columns).astype(np.float32), rotation)

    def _work_out(self, columns: Ints) -> None:
        new = columns[~self._is_known[columns]]
        for run in np.split(new, range(_RUN, len(new), _RUN)):
            self._vectors[run] = product(gather(self._design, run), self._rotation)
            self._is_known[run] = True


def of_gram(gram: Floats) -> Spectrum:
    values, vectors = _decomposed(gram)
    return Spectrum(np.maximum(values, 0.0), vectors)


def of_design(design: Floats) -> Spectrum:
    """Decompose through the products of the rows, for a table with no more rows than columns."""
    rows = design.shape[1]
    values, vectors = _decomposed(product(design.T, design) / rows)
    kept = values > 1e-10 * values[-1]
    return _DualSpectrum(values[kept], design, vectors[:, kept] / np.sqrt(rows * values[kept]))


def _decomposed(products: Floats) -> tuple[Floats, Floats]:
    return interruptible(10.0 * len(products) ** 3, np.linalg.eigh, products)


@dataclass
class Products:
    """The correlations of a design matrix, in each of the forms that the solvers need."""

    matrix: Matrix
    # The correlation matrix, where it is already known.
    known_gram: Floats | None = None
    _subsets: dict[bytes, "Products"] = field(default_factory=dict, init=False)
    _single: Matrix | None = field(default=None, init=False)
    _sketches: Keys | None = field(default=None, init=False)

    def restricted(self, columns: Ints) -> "Products":
        if len(columns) == self.width:
            return self
        if (key := columns.tobytes()) not in self._subsets:
            gram = None if self.is_wide else self.gram[np.ix_(columns, columns)]
            self._subsets[key] = Products(self.matrix.restricted(columns), gram)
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
        """Tell whether an eigendecomposition for this many columns takes seconds, not minutes."""
        return min(width, self.rows) <= _MAX_GRAM_COLUMNS

    @cached_property
    def gram(self) -> Floats:
        if self.known_gram is not None:
            return self.known_gram
        return self.matrix.products() / self.rows

    def single(self) -> Matrix:
        """Give the matrix in float32. It is kept until `free_single`."""
        if self._single is None:
            self._single = self.matrix.single()
        return self._single

    def free_single(self) -> None:
        self._single = None

    def sketches(self) -> Keys:
        """Sketch each column in about a bit for each row, so that longer tables lose no detail."""
        if self._sketches is None:
            words = max(2 ** round(np.log2(self.rows / 64)), _LEAST_WORDS)
            self._sketches = _native.sketch(self.single().vectors, words)
        return self._sketches

    @cached_property
    def spectrum(self) -> Spectrum:
        size = min(self.width, self.rows)
        require_memory(
            40.0 * size**2 + 16.0 * size * self.width,
            f"Decomposing {self.rows:,} rows by {self.width:,} columns",
            "Fit on fewer rows, or use sampler='lasso', which needs no decomposition.",
        )
        return of_gram(self.gram) if self.width < self.rows else of_design(self.matrix.whole())

    @cached_property
    def null_space(self) -> Floats:
        """An orthonormal basis of the exact linear relations, found without a full decomposition.

        With a trace of ridge, a Cholesky factor has a tiny pivot wherever a column depends on
        earlier ones, and the factor's inverse points along that relation.
        """
        lifted, width = self.gram.copy(), self.width
        lifted.flat[:: width + 1] += _LIFT
        # In Fortran's order, which the transpose has, LAPACK needs no copy.
        factorise = partial(linalg.lapack.dpotrf, lower=True, clean=False, overwrite_a=True)
        factor, failure = interruptible(width**3 / 3, factorise, lifted.T)
        if failure:
            return self.spectrum.vectors[:, self.spectrum.values < EXACT_SHARE]
        suspects = np.flatnonzero(np.diag(factor) ** 2 < _SUSPECT)
        if not len(suspects):
            return np.zeros((width, 0))
        units = np.equal.outer(np.arange(width), suspects).astype(float)
        with serial_blas():
            pointing = linalg.solve_triangular(factor, units, "T", lower=True, check_finite=False)
            # Along a principal axis of these, the lifted variance is one over its squared length.
            squares, axes = np.linalg.eigh(pointing.T @ pointing)
            is_null = squares * (EXACT_SHARE + _LIFT) > 1
            return pointing @ (axes[:, is_null] / np.sqrt(squares[is_null]))


@dataclass(frozen=True)
class Nodewise:
    """Each column of each feature is a target, regressed on all columns outside its feature."""

    products: Products
    feature_columns: Lists
    # Whether the neighbours in a very wide table may be found by sketches, which miss a few.
    may_sketch: bool = True

    def restricted(self, columns: Ints, is_target: Bools) -> "Nodewise":
        """Keep some of the targets, and only these `columns`, which must include them."""
        own = self.feature_columns.where(is_target)
        own = own._replace(items=np.searchsorted(columns, own.items))
        return Nodewise(self.products.restricted(columns), own, self.may_sketch)

    @property
    def width(self) -> int:
        return self.products.width

    @property
    def rows(self) -> int:
        return self.products.rows

    @property
    def target_columns(self) -> Ints:
        return self.feature_columns.items

    @cached_property
    def target_features(self) -> Ints:
        return self.feature_columns.item_lists

    def is_own(self, targets: Ints, columns: Ints) -> Bools:
        """Tell whether each column belongs to its target's feature."""
        own = np.sort(self.target_features * self.width + self.target_columns)
        asked = self.target_features[targets] * self.width + columns
        # Far faster than `isin`, as the keys come nearly in order.
        return own[np.searchsorted(own[:-1], asked)] == asked


@dataclass(frozen=True)
class LinearFit:
    """Predicts ``direct @ design + loadings @ basis.T @ design``, one row for each target.

    `direct` may be sparse. The low-rank part keeps a wide ridge from needing a p by p matrix.
    """

    direct: Any
    # The share of the training rows' degrees of freedom that each fit leaves to its residuals.
    freedom: Floats
    loadings: Floats | None = None
    basis: Floats | None = None

    def take(self, targets: Ints) -> "LinearFit":
        if np.array_equal(targets, np.arange(len(self.freedom))):
            return self
        loadings = None if self.loadings is None else self.loadings[targets]
        return LinearFit(self.direct[targets], self.freedom[targets], loadings, self.basis)

    def predict(self, design: Matrix) -> Floats:
        predicted = design.times(self.direct)
        if self.basis is not None:
            predicted += product(self.loadings, design.times(self.basis.T))
        return predicted
