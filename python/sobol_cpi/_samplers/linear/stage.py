"""The linear stage: one regression for each target, by the method that the user named."""

import numpy as np

from ..._kernels import Kernels
from ..._types import Floats, Ints
from .lasso import Lasso
from .neighbours import find_neighbours
from .problems import MAX_GRAM_COLUMNS, LinearFit, Problems
from .redundancy import find_redundant
from .ridge import Ridge, penalty_grid, shrinkage_penalty

_NEGLIGIBLE_LEVERAGE = 0.015


class LinearStage:
    """Whatever `method` is, a refitted lasso finds each target's support and exact relations."""

    def __init__(self, problems: Problems, method: str, kernels: Kernels) -> None:
        self.neighbours = find_neighbours(problems, kernels)
        lasso = Lasso(problems, self.neighbours, kernels)
        sparse = lasso.refitted()
        self.supports = sparse.fit.direct
        self.redundant = find_redundant(problems, sparse)
        everything = np.arange(len(problems.groups))
        self.names = np.full(len(everything), "lasso" if method == "auto" else method, dtype=object)
        self._fit = sparse.fit
        # The targets for which "auto" prefers ridge, and their fit.
        self._exceptions: tuple[Ints, LinearFit] | None = None
        if method == "lasso":
            self._fit = lasso.shrunken().fit
        elif method == "ridge":
            self._fit = Ridge(problems, penalty_grid(problems)).fit(everything)
        elif method == "gaussian":
            self._fit = Ridge(problems, np.array([shrinkage_penalty(problems)])).fit(everything)
        elif method == "auto" and min(problems.width, problems.rows) <= MAX_GRAM_COLUMNS:
            self._prefer_ridge_where_better(problems, sparse.errors)
        self.freedom = self._fit.freedom.copy()
        if self._exceptions:
            self.freedom[self._exceptions[0]] = self._exceptions[1].freedom

    def _prefer_ridge_where_better(self, problems: Problems, lasso_errors: Floats) -> None:
        ridge = Ridge(problems, penalty_grid(problems))
        totals = np.bincount(problems.group_of, lasso_errors, len(problems.groups))
        # The margin keeps rounding from deciding between two equal fits.
        better = np.flatnonzero(ridge.errors < (1 - 1e-6) * totals - 1e-12)
        if len(better):
            self._exceptions = np.flatnonzero(np.isin(problems.group_of, better)), ridge.fit(better)
            self.names[better] = "ridge"

    def predict(self, design: Floats) -> Floats:
        """Targets by rows, in standard units."""
        predicted = self._fit.predict(design)
        if self._exceptions:
            predicted[self._exceptions[0]] = self._exceptions[1].predict(design)
        return predicted

    def predict_left_out(self, problems: Problems) -> Floats:
        """Each training row as predicted without it, taking every row's leverage as the mean.

        A negligible leverage is left alone: removing it would only break ties among the
        predictions in the order of the target, which any check would then find.
        """
        predicted, leverages = self.predict(problems.design), 1 - self.freedom - 1 / problems.rows
        leverages[leverages < _NEGLIGIBLE_LEVERAGE] = 0.0
        for row, target, leverage in zip(predicted, problems.targets, leverages, strict=True):
            row -= problems.design[target] * leverage
            row /= 1 - leverage
        return predicted
