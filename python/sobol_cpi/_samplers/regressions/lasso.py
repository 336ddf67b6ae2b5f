"""Lasso regressions for all features, from inner products that they share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._kernels.api import Kernels
from ..._records import LassoRule, LassoSolutions, Lists
from ..._runtime.progress import SILENT, Stages
from ..._types import Floats, Ints
from .neighbours import lasso_candidates
from .nodewise import LinearFit, Nodewise

# A step of the path costs terms times columns; few real relations need this many.
_MAX_TERMS = 512
# A relation that needs more terms than this is ridge's to fit.
_MAX_REFIT_TERMS = 64
# A screened path stops where this many of the unscreened columns would have entered by chance.
_CHANCE_ENTRIES = 8
# Targets solved between two moves of the progress bar.
_RUN = 2048


class LassoFit(NamedTuple):
    fit: LinearFit
    penalties: Floats
    errors: Floats


@dataclass(frozen=True)
class Lasso:
    nodewise: Nodewise
    # By target: the positions that may enter if the table is wide, else those that may not.
    listed: Lists
    kernels: Kernels
    stages: Stages

    @classmethod
    def of(
        cls, nodewise: Nodewise, neighbours: Ints, kernels: Kernels, stages: Stages = SILENT
    ) -> "Lasso":
        if nodewise.products.is_wide:
            return cls(nodewise, lasso_candidates(nodewise, neighbours, kernels), kernels, stages)
        return cls(
            nodewise, nodewise.feature_positions.take(nodewise.target_features), kernels, stages
        )

    def shrunken(self) -> LassoFit:
        """The plain lasso, at the penalty with the least generalised cross-validation error."""
        nodewise, floor = self.nodewise, 0.0
        if nodewise.products.is_wide:
            share = min(_CHANCE_ENTRIES / nodewise.width, 1.0)
            floor = -special.ndtri(share / 2) / np.sqrt(nodewise.rows)
        return self._solve(_MAX_TERMS, refit=False, term_cost=0.0, floor=floor)

    def refitted(self) -> LassoFit:
        """Least squares on the lasso's support, which leaves no shrinkage in the residuals.

        A term must then pay for having been picked out of p: 2 log p in all, of which the
        cross-validation error charges 2.
        """
        cost = max(2 * np.log(self.nodewise.width) - 2, 0.0) / self.nodewise.rows
        return self._solve(_MAX_REFIT_TERMS, refit=True, term_cost=cost, floor=0.0)

    def _solve(self, max_terms: int, refit: bool, term_cost: float, floor: float) -> LassoFit:
        nodewise, count = self.nodewise, len(self.nodewise.target_positions)
        rule = LassoRule(
            nodewise.rows, min(max_terms, nodewise.rows // 2 - 1), refit, term_cost, floor
        )
        found = [self._solve_run(run, rule) for run in self.stages.runs("lasso", count, _RUN)]
        _, columns, coefficients, penalties, errors = map(np.concatenate, zip(*found, strict=True))
        terms = np.concatenate([np.diff(run.offsets) for run in found])
        offsets = np.append(0, np.cumsum(terms))
        direct = sparse.csr_array((coefficients, columns, offsets), (count, nodewise.width))
        # The order in which tied terms enter is rounding's to decide.
        direct.sort_indices()
        return LassoFit(LinearFit(direct, 1 - (1 + terms) / nodewise.rows), penalties, errors)

    def _solve_run(self, run: Ints, rule: LassoRule) -> LassoSolutions:
        products = self.nodewise.products
        problems = self.nodewise.target_positions[run], self.listed.take(run)
        if products.is_wide:
            vectors = products.matrix.single(self.kernels).vectors
            return self.kernels.lasso_screened(vectors, *problems, rule)
        return self.kernels.lasso_shared(products.gram, *problems, rule)
