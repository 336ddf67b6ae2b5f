"""Ridge regressions for all features from one eigendecomposition.

With P = (C + penalty * I)^-1 for the correlation matrix C, the residuals of a group G on all other
columns are X P[:, G] P[G, G]^-1. Each group takes its own penalty, by generalised cross-validation.
"""

import numpy as np
from scipy import sparse

from ..._runtime.threads import product
from ..._types import Floats, Ints
from .problems import LinearFit, Problems

# Close to interpolation, generalised cross-validation divides noise by noise.
_MIN_FREEDOM = 0.02
_CHUNK = 1024


def penalty_grid(problems: Problems) -> Floats:
    """Penalties on mean squared error: times the number of rows, they are scikit-learn's alpha."""
    lowest = -10 if problems.spectrum.is_complete else -4
    return np.concatenate([10.0 ** np.arange(lowest, -4), np.logspace(-4, 4, 25)])


def shrinkage_penalty(problems: Problems) -> float:
    """The penalty at which ridge gives the conditional means of the Ledoit-Wolf covariance."""
    squares = np.sum(problems.spectrum.values**2)
    norms = np.einsum("ij,ij->j", problems.design, problems.design)
    noise = (np.mean(norms**2) - squares) / problems.rows
    shrinkage = np.clip(noise / max(squares - problems.width, 1e-300), 1e-9, 1 - 1e-9)
    return float(shrinkage / (1 - shrinkage))


class Ridge:
    """The best of `penalties` for each group, and its estimated error on new rows."""

    def __init__(self, problems: Problems, penalties: Floats) -> None:
        self._problems, self._penalties = problems, penalties
        values, self._vectors = spectrum = problems.spectrum
        inverse = 1 / (values[:, None] + penalties)
        # Outside the span of the eigenvectors, P is the identity over the penalty.
        self._outside = np.zeros_like(penalties) if spectrum.is_complete else 1 / penalties
        self._inside = inverse - self._outside
        self._squared = values[:, None] * inverse**2
        self._sizes = np.diff(problems.offsets)
        variance, regained = self._curves()
        freedom = 1 - (1 + values @ inverse - regained) / problems.rows
        usable = (freedom >= _MIN_FREEDOM) | (penalties == penalties.max())
        errors = np.where(usable, variance / np.maximum(freedom, 1e-9) ** 2, np.inf)
        self._chosen = errors.argmin(axis=1)
        groups = np.arange(len(errors))
        self.errors, self._freedom = errors[groups, self._chosen], freedom[groups, self._chosen]

    @property
    def penalties(self) -> Floats:
        return self._penalties[self._chosen]

    def _curves(self) -> tuple[Floats, Floats]:
        """By group and penalty: the residual variance, and the trace of P[G, G]^-1 (PCP)[G, G]."""
        problems = self._problems
        variance, regained = np.zeros((2, len(problems.groups), len(self._penalties)))
        singles = np.flatnonzero(self._sizes == 1)
        for chunk in np.split(singles, range(_CHUNK, len(singles), _CHUNK)):
            squares = self._vectors[problems.targets[problems.offsets[chunk]]] ** 2
            precision = squares @ self._inside + self._outside
            regained[chunk] = squares @ self._squared / precision
            variance[chunk] = regained[chunk] / precision
        for group in np.flatnonzero(self._sizes > 1).tolist():
            vectors = self._vectors[problems.groups[group]]
            for choice in range(len(self._penalties)):
                solved = np.linalg.solve(self._block(vectors, choice), vectors)
                weighted = solved * self._squared[:, choice]
                variance[group, choice] = np.sum(weighted * solved)
                regained[group, choice] = np.sum(weighted * vectors)
        return variance, regained

    def _block(self, vectors: Floats, choice: int) -> Floats:
        inside = (vectors * self._inside[:, choice]) @ vectors.T
        return inside + self._outside[choice] * np.eye(len(vectors))

    def fit(self, groups: Ints) -> LinearFit:
        """The regressions of these groups' targets, in order."""
        problems = self._problems
        members = np.flatnonzero(np.isin(problems.group_of, groups))
        owners = problems.group_of[members]
        loadings = self._vectors[problems.targets[members]]
        blocks, start = [], 0
        for group in groups[self._sizes[groups] > 0]:
            choice, size = self._chosen[group], self._sizes[group]
            vectors = loadings[start : start + size]
            inverse = np.linalg.inv(self._block(vectors, choice))
            blocks.append((np.eye(size) - inverse * self._outside[choice]).ravel())
            vectors[:] = -inverse @ (vectors * self._inside[:, choice])
            start += size
        own = np.concatenate([problems.groups[group] for group in owners])
        offsets = np.cumsum([0, *self._sizes[owners]])
        direct = sparse.csr_array((np.concatenate(blocks), own, offsets), (start, problems.width))
        if not problems.spectrum.is_complete and start > len(problems.spectrum.values):
            return LinearFit(direct, self._freedom[owners], loadings, self._vectors)
        coefficients = product(loadings, self._vectors.T)
        coefficients[np.repeat(np.arange(start), np.diff(offsets)), own] = 0.0
        return LinearFit(coefficients, self._freedom[owners])
