"""Ridge regression on a few hundred terms, with exact leave-one-out predictions."""

import numpy as np

from ..._types import Floats

_PENALTIES = np.logspace(-7, 2, 19)


class SmallRidge:
    """Each row of `targets` takes the penalty with the least absolute leave-one-out error."""

    def __init__(self, terms: Floats, targets: Floats) -> None:
        rows, means = terms.shape[1], terms.mean(axis=1)
        centred = terms - means[:, None]
        values, vectors = np.linalg.eigh(centred @ centred.T)
        components = vectors.T @ centred
        inverse = 1 / (np.maximum(values, 0) + rows * _PENALTIES[:, None])
        freedom = np.maximum(1 - 1 / rows - inverse @ components**2, 1e-9)
        self.coefficients = np.empty((len(targets), len(terms)))
        self.left_out = np.empty_like(targets)
        for row, target in enumerate(targets):
            paths = inverse * (components @ (target - target.mean()))
            errors = (target - target.mean() - paths @ components) / freedom
            best = np.abs(errors).sum(axis=1).argmin()
            self.coefficients[row], self.left_out[row] = (
                vectors @ paths[best],
                target - errors[best],
            )
        self._intercepts = targets.mean(axis=1) - self.coefficients @ means

    def predict(self, terms: Floats) -> Floats:
        return self.coefficients @ terms + self._intercepts[:, None]

    def release(self) -> Floats:
        """The leave-one-out predictions, which are then dropped to keep a fitted sampler small."""
        left_out, self.left_out = self.left_out, np.zeros(0)
        return left_out
