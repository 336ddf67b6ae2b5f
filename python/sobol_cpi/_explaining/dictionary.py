"""A dictionary of terms, and the ridge regressions on those that a subset of the features holds."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from .._types import Array, Bools, Floats, Ints

# The least ridge on a standardised term, in rows.
_RIDGE = 4.0
# A term with less than this share of the target's variance is dropped.
_NEGLIGIBLE = 2e-5
# The variance that is typically left to a subset, which sets how much small slopes are shrunk.
_NOISE = 0.3
# Slopes are looked for in this many random halves, and without each of this many leading features.
_HALVES, _LEFT_OUT = 8, 5


class Dictionary:
    """Standardised terms, with their products over the rows that are learnt from."""

    def __init__(self, target: Floats, n_features: int, n_others: int) -> None:
        self.target, self.right, self._products = target, np.zeros(0), np.zeros((0, 0))
        self._ridges = np.zeros(0)
        # Terms by features, by the rows that are learnt from, and by the other rows.
        self.reads = np.zeros((0, n_features), dtype=bool)
        self.learnt, self.others = np.zeros((0, len(target))), np.zeros((0, n_others), np.float32)

    @property
    def gram(self) -> Floats:
        return self._products + np.diag(self._ridges)

    def add(self, terms: Array, reads: Bools) -> None:
        """Add `terms`, which are in the units of the target, apart from the negligible ones."""
        rows = len(self.target)
        learnt = terms[:, :rows].astype(float)
        centre = learnt.mean(axis=1, keepdims=True)
        learnt -= centre
        variance = np.einsum("ij,ij->i", learnt, learnt) / rows
        kept = np.flatnonzero(variance > _NEGLIGIBLE)
        learnt, scale = learnt[kept], np.sqrt(variance[kept, None])
        learnt /= scale
        across = self.learnt @ learnt.T
        self._products = np.block([[self._products, across], [across.T, learnt @ learnt.T]])
        self._ridges = np.append(self._ridges, np.full(len(kept), _RIDGE))
        self.right = np.append(self.right, learnt @ self.target)
        self.reads = np.vstack([self.reads, reads[kept]])
        self.learnt = np.vstack([self.learnt, learnt])
        others = (terms[kept, rows:] - centre[kept].astype(terms.dtype)) / scale.astype(terms.dtype)
        self.others = np.vstack([self.others, others], dtype=np.float32)

    def shrink(self, chance: float) -> None:
        """Give each term a ridge that suits the largest slope that it has in any subset.

        Otherwise useless terms would fit noise in the subsets that lack a strong feature, which
        would then get the credit for ending that. A slope counts if its chi-square beats `chance`.
        """
        rows = len(self.target)
        sizes = np.where(self.right**2 > chance * rows, (self.right / rows) ** 2, 0.0)
        for subset in self._probes():
            if len(held := self._held(subset)):
                gram = self._products[np.ix_(held, held)] + _RIDGE * np.eye(len(held))
                root = linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=1)[0]
                slopes, variances = root.T @ (root @ self.right[held]), np.sum(root**2, axis=0)
                left = self.target @ self.target - slopes @ (self.right[held] + _RIDGE * slopes)
                noise = max(left, 0.0) / max(rows - len(held) + _RIDGE * variances.sum(), 1.0)
                # Given all features no noise is left to fit, so a slight sign of a slope is enough,
                # unless the terms are too many for the rows.
                bar = 1.0 if subset.all() and 2 * len(held) < rows else chance
                is_clear = slopes**2 > bar * noise * variances
                sizes[held] = np.maximum(sizes[held], is_clear * slopes**2)
        kept = np.flatnonzero(sizes > _NEGLIGIBLE)
        self._ridges = np.maximum(_NOISE / sizes[kept], _RIDGE)
        self._products, self.right = self._products[np.ix_(kept, kept)], self.right[kept]
        self.reads, self.learnt, self.others = (
            self.reads[kept],
            self.learnt[kept],
            self.others[kept],
        )

    def _probes(self) -> Iterator[Bools]:
        count, rng = self.reads.shape[1], np.random.default_rng(1)
        yield np.ones(count, dtype=bool)
        yield from ~np.eye(count, dtype=bool)[:_LEFT_OUT]
        yield from (rng.permutation(count) % 2 == 0 for _ in range(_HALVES))

    def _held(self, subset: Bools) -> Ints:
        return np.flatnonzero(~self.reads[:, ~subset].any(axis=1))

    def slopes(self, subset: Bools) -> Floats:
        """Fit on the terms that a subset of the features holds. The others get slope 0."""
        held, slopes = self._held(subset), np.zeros(len(self.right))
        if len(held):
            gram = self._products[np.ix_(held, held)] + np.diag(self._ridges[held])
            factor = linalg.cho_factor(gram, check_finite=False)
            slopes[held] = linalg.cho_solve(factor, self.right[held], check_finite=False)
        return slopes

    def fitted(self, subsets: Bools, rows: int | None = None) -> Floats:
        """Give the fit on each subset, on the first `rows` of those that are learnt from."""
        return np.array([self.slopes(subset) for subset in subsets]) @ self.learnt[:, :rows]
