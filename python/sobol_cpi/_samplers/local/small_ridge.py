"""Ridge regression on a few hundred terms, with leave-one-out predictions."""

from dataclasses import dataclass

import numpy as np

from ..._types import Floats

_PENALTIES = np.logspace(-7, 2, 19)


@dataclass
class SmallRidge:
    coefficients: Floats
    intercepts: Floats

    @classmethod
    def fit(cls, terms: Floats, targets: Floats) -> tuple["SmallRidge", Floats]:
        """The fit and its leave-one-out predictions. Each row of `targets` takes the penalty with
        the least absolute error, which a few far-out rows cannot decide."""
        rows, means = terms.shape[1], terms.mean(axis=1)
        centred = terms - means[:, None]
        values, vectors = np.linalg.eigh(centred @ centred.T)
        components = vectors.T @ centred
        inverse = 1 / (np.maximum(values, 0) + rows * _PENALTIES[:, None])
        # The intercept keeps each row, or a heavily shrunk fit would mirror its target.
        freedom = np.maximum(1 - inverse @ np.square(components, out=centred), 1e-9)
        coefficients, left_out = np.empty((len(targets), len(terms))), np.empty_like(targets)
        for row, target in enumerate(targets):
            paths = inverse * (components @ (target - target.mean()))
            errors = (target - target.mean() - paths @ components) / freedom
            best = np.abs(errors).sum(axis=1).argmin()
            coefficients[row], left_out[row] = vectors @ paths[best], target - errors[best]
        return cls(coefficients, targets.mean(axis=1) - coefficients @ means), left_out

    def predict(self, terms: Floats) -> Floats:
        return self.coefficients @ terms + self.intercepts[:, None]
