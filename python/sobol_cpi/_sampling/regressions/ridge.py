"""Ridge regressions for all features from one eigendecomposition.

With P = (C + penalty * I)^-1 for the correlation matrix C, the residuals of a feature G on all
other columns are X P[:, G] P[G, G]^-1. Each picks its penalty by generalised cross-validation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._runtime.parallel import product
from ..._runtime.progress import Advance
from ..._types import Bools, Floats, Ints
from ..design import Matrix
from .nodewise import LinearFit, Nodewise

# Close to interpolation, generalised cross-validation divides noise by noise.
_MIN_FREEDOM = 0.02
# Columns handled at a time, which bounds the copies of the eigenvectors.
_CHUNK = 1024
# Each penalty costs a group a solve. So a larger group starts from this one, and moves by this many
# places for as long as its error falls by this share.
_SMALL_GROUP, _FIRST_PENALTY, _STRIDE, _LEAST_GAIN = 8, 0.09, 2, 1e-3
# One component in this many counts as leading.
_LEADING_PART = 4
# Their products are taken for this many columns at a time, in float32, and so to within this share.
_BOUNDED, _ROUNDING = 4096, 1e-3


def penalty_grid(nodewise: Nodewise) -> Floats:
    """List the penalties to try. Times the number of rows, each is scikit-learn's alpha."""
    lowest = -10 if nodewise.products.spectrum.is_complete else -4
    return np.concatenate([10.0 ** np.arange(lowest, -4), np.logspace(-4, 4, 25)])


def shrinkage_penalty(nodewise: Nodewise) -> float:
    """Find the penalty at which ridge gives the conditional means of the Ledoit-Wolf covariance."""
    squares = np.sum(nodewise.products.spectrum.values**2)
    norms = Matrix(nodewise.products.matrix.vectors.mapped(np.square)).times(
        np.ones((1, nodewise.width))
    )
    noise = (np.mean(norms**2) - squares) / nodewise.rows
    shrinkage = np.clip(noise / max(squares - nodewise.width, 1e-300), 1e-9, 1 - 1e-9)
    return float(shrinkage / (1 - shrinkage))


class RidgeChoice(NamedTuple):
    """The best penalty of each feature, as its place in the grid, and how well its fit does."""

    places: Ints
    # The estimated squared error on new rows, summed over the feature's columns.
    errors: Floats
    freedom: Floats


@dataclass(frozen=True)
class Ridge:
    """The matrix P at each penalty, as vectors @ diag(inside) @ vectors.T + outside * I."""

    nodewise: Nodewise
    penalties: Floats
    inside: Floats
    outside: Floats

    @classmethod
    def of(cls, nodewise: Nodewise, penalties: Floats) -> "Ridge":
        spectrum = nodewise.products.spectrum
        # Outside the span of the eigenvectors, P is the identity over the penalty.
        outside = np.zeros_like(penalties) if spectrum.is_complete else 1 / penalties
        return cls(
            nodewise, penalties, 1 / (spectrum.values[:, None] + penalties) - outside, outside
        )

    def choose(
        self, to_beat: Floats | None = None, advance: Advance = lambda _: None
    ) -> RidgeChoice:
        """Choose each feature's penalty.

        An error `to_beat` for each feature shortens the search. A column that cannot beat it gets
        an infinite error, and a large group takes the first minimum that it finds.
        """
        count, is_exhaustive = len(self.nodewise.feature_columns.sizes), to_beat is None
        shape, tried = (count, len(self.penalties)), np.arange(count)
        errors, freedom = np.full(shape, np.inf), np.zeros(shape)
        if to_beat is not None and not self.nodewise.products.spectrum.is_complete:
            tried = np.flatnonzero(self.least_errors(advance) < to_beat)
        for features, vectors in self._by_size(tried):
            if vectors.shape[1] == 1:
                errors[features], freedom[features] = self._of_columns(vectors[:, 0])
            elif is_exhaustive or vectors.shape[1] <= _SMALL_GROUP:
                for place in range(len(self.penalties)):
                    found = self._of_groups(vectors, place)
                    errors[features, place], freedom[features, place] = found
            else:
                for feature, own in zip(features, vectors, strict=True):
                    errors[feature], freedom[feature] = self._downhill(own[None])
            advance(vectors.shape[0] * vectors.shape[1])
        best = np.arange(count), errors.argmin(axis=1)
        return RidgeChoice(best[1], errors[best], freedom[best])

    def least_errors(self, advance: Advance = lambda _: None) -> Floats:
        """Bound each column's error from below, by the leading components alone. A group gets 0.

        A residual keeps at least penalty / (eigenvalue + penalty) of each component, so what lies
        outside the leading ones is shrunk no more than the least of them. Leaving a column out
        frees at most one degree.
        """
        own, spectrum = self.nodewise.feature_columns, self.nodewise.products.spectrum
        count = -(-len(spectrum.values) // _LEADING_PART)
        values = spectrum.values[-count:]
        kept = (self.penalties / np.add.outer(values, self.penalties)) ** 2
        freedom = 1 - self._terms(self.penalties) / self.nodewise.rows
        is_usable = self._is_usable(freedom, self.penalties)
        bounds, columns = np.zeros(len(own.sizes)), np.flatnonzero(own.sizes == 1)
        for chunk in np.split(columns, range(_BOUNDED, len(columns), _BOUNDED)):
            shares = values * spectrum.leading(own.take(chunk).items, count) ** 2
            variance = kept[0] + shares @ (kept - kept[0])
            bounds[chunk] = (variance / freedom**2)[:, is_usable].min(axis=1)
            advance(len(chunk) // _LEADING_PART)
        return (1 - _ROUNDING) * bounds

    def _of_columns(self, vectors: Floats) -> tuple[Floats, Floats]:
        squares = vectors**2
        precision = squares @ self.inside + self.outside
        regained = squares @ self._squared / precision
        return self._judged(regained / precision, regained, slice(None))

    def _of_groups(self, vectors: Floats, place: int) -> tuple[Floats, Floats]:
        solved = np.linalg.inv(self._blocks(vectors, np.array([place]))) @ vectors
        weighted = solved * self._squared[:, place]
        variance = np.einsum("fij,fij->f", weighted, solved)
        return self._judged(variance, np.einsum("fij,fij->f", weighted, vectors), place)

    def _downhill(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Walk down one group's errors along the grid. A penalty not tried gets infinity."""
        errors, freedom = np.full((2, len(self.penalties)), np.inf)
        start = best = int(np.searchsorted(self.penalties, _FIRST_PENALTY))
        (errors[best],), (freedom[best],) = self._of_groups(vectors, best)
        for step in (_STRIDE, -_STRIDE):
            while 0 <= (place := best + step) < len(errors):
                (errors[place],), (freedom[place],) = self._of_groups(vectors, place)
                if errors[place] > (1 - _LEAST_GAIN) * errors[best]:
                    break
                best = place
            if best != start:
                break
        return errors, freedom

    @cached_property
    def _squared(self) -> Floats:
        """The eigenvalues of P C P, by penalty."""
        values = self.nodewise.products.spectrum.values[:, None]
        return values * (1 / (values + self.penalties)) ** 2

    def _judged(
        self, variance: Floats, regained: Floats, chosen: slice | int
    ) -> tuple[Floats, Floats]:
        """Estimate the error and the residual degrees of freedom at the `chosen` penalties.

        `variance` is that of the residuals, and `regained` is the trace of P[G, G]^-1 (P C P)[G,
        G].
        """
        penalties = self.penalties[chosen]
        freedom = 1 - (1 + self._terms(penalties) - regained) / self.nodewise.rows
        errors = variance / np.maximum(freedom, 1e-9) ** 2
        return np.where(self._is_usable(freedom, penalties), errors, np.inf), freedom

    def _terms(self, penalties: Floats) -> Floats:
        """Give the degrees of freedom of a fit on all columns."""
        values = self.nodewise.products.spectrum.values
        return values @ (1 / np.add.outer(values, penalties))

    def _is_usable(self, freedom: Floats, penalties: Floats) -> Bools:
        return (freedom >= _MIN_FREEDOM) | (penalties == self.penalties.max())

    def _by_size(self, features: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield features of one size at a time, with their rows of the eigenvectors."""
        own, spectrum = self.nodewise.feature_columns, self.nodewise.products.spectrum
        sizes = own.sizes[features]
        for size in np.unique(sizes[sizes > 0]).tolist():
            alike, step = features[sizes == size], max(1, _CHUNK // size)
            for chunk in np.split(alike, range(step, len(alike), step)):
                yield chunk, spectrum.rows(own.take(chunk).items).reshape(len(chunk), size, -1)

    def _blocks(self, vectors: Floats, places: Ints) -> Floats:
        """Compute P[G, G] for each feature, at its penalty."""
        inside = (vectors * self.inside.T[places, None]) @ vectors.transpose(0, 2, 1)
        return inside + self.outside[places, None, None] * np.eye(vectors.shape[1])

    def fit(self, choice: RidgeChoice, features: Ints) -> LinearFit:
        """Compute the regressions of these `features`, which must be in rising order."""
        spectrum = self.nodewise.products.spectrum
        own = self.nodewise.feature_columns.take(features)
        # Each target's coefficients on its own feature's columns.
        pattern = own.take(own.item_lists)
        loadings = np.empty((len(own.items), len(spectrum.values)))
        entries = np.empty(len(pattern.items))
        for chunk, vectors in self._by_size(features):
            places, targets = choice.places[chunk], own.places(np.searchsorted(features, chunk))
            inverse = np.linalg.inv(self._blocks(vectors, places))
            loadings[targets] = (-inverse @ (vectors * self.inside.T[places, None])).reshape(
                len(targets), -1
            )
            blocks = np.eye(vectors.shape[1]) - inverse * self.outside[places, None, None]
            entries[pattern.places(targets)] = blocks.ravel()
        freedom = choice.freedom[features][own.item_lists]
        if not spectrum.is_complete and len(loadings) > len(spectrum.values):
            shape = len(loadings), self.nodewise.width
            direct = sparse.csr_array((entries, pattern.items, pattern.offsets), shape)
            return LinearFit(direct, freedom, loadings, spectrum.vectors)
        coefficients = product(loadings, spectrum.vectors.T)
        coefficients[pattern.item_lists, pattern.items] = 0.0
        return LinearFit(coefficients, freedom)
