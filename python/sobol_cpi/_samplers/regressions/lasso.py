"""Lasso regressions for all features, from inner products that they share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._kernels.api import Kernels
from ..._records import LassoRule, Lists
from ..._types import Floats, Ints
from .neighbours import lasso_candidates
from .problems import LinearFit, Problems

# A step of the path costs terms times columns; few real relations need this many.
_MAX_TERMS = 512
# A relation that needs more terms than this is ridge's to fit.
_MAX_REFIT_TERMS = 64
# A screened path stops where this many of the unscreened columns would have entered by chance.
_CHANCE_ENTRIES = 8


class LassoFit(NamedTuple):
    fit: LinearFit
    penalties: Floats
    errors: Floats


@dataclass(frozen=True)
class Lasso:
    problems: Problems
    # By target: the positions that may enter if the table is wide, else those that may not.
    listed: Lists
    kernels: Kernels

    @classmethod
    def of(cls, problems: Problems, neighbours: Ints, kernels: Kernels) -> "Lasso":
        if problems.is_wide:
            return cls(problems, lasso_candidates(problems, neighbours, kernels), kernels)
        return cls(problems, problems.feature_positions.take(problems.target_features), kernels)

    def shrunken(self) -> LassoFit:
        """The plain lasso, at the penalty with the least generalised cross-validation error."""
        problems, floor = self.problems, 0.0
        if problems.is_wide:
            share = min(_CHANCE_ENTRIES / problems.width, 1.0)
            floor = -special.ndtri(share / 2) / np.sqrt(problems.rows)
        return self._solve(_MAX_TERMS, refit=False, term_cost=0.0, floor=floor)

    def refitted(self) -> LassoFit:
        """Least squares on the lasso's support, which leaves no shrinkage in the residuals.

        A term must then pay for having been picked out of p: 2 log p in all, of which the
        cross-validation error charges 2.
        """
        cost = max(2 * np.log(self.problems.width) - 2, 0.0) / self.problems.rows
        return self._solve(_MAX_REFIT_TERMS, refit=True, term_cost=cost, floor=0.0)

    def _solve(self, max_terms: int, refit: bool, term_cost: float, floor: float) -> LassoFit:
        problems, kernels, targets = self.problems, self.kernels, self.problems.target_positions
        rule = LassoRule(
            problems.rows, min(max_terms, problems.rows // 2 - 1), refit, term_cost, floor
        )
        if problems.is_wide:
            found = kernels.lasso_screened(problems.single, targets, self.listed, rule)
        else:
            found = kernels.lasso_shared(problems.gram, targets, self.listed, rule)
        direct = sparse.csr_array(
            (found.coefficients, found.columns, found.offsets), (len(targets), problems.width)
        )
        # The order in which tied terms enter is rounding's to decide.
        direct.sort_indices()
        freedom = 1 - (1 + np.diff(found.offsets)) / problems.rows
        return LassoFit(LinearFit(direct, freedom), found.penalties, found.errors)
