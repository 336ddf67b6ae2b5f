"""Lasso regressions for all features, from inner products that they share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._kernels.api import Kernels
from ..._records import LassoRule, Lists
from ..._types import Floats, Ints
from .neighbours import lasso_candidates
from .nodewise import LinearFit, Nodewise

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
    nodewise: Nodewise
    # By target: the positions that may enter if the table is wide, else those that may not.
    listed: Lists
    kernels: Kernels

    @classmethod
    def of(cls, nodewise: Nodewise, neighbours: Ints, kernels: Kernels) -> "Lasso":
        if nodewise.products.is_wide:
            return cls(nodewise, lasso_candidates(nodewise, neighbours, kernels), kernels)
        return cls(nodewise, nodewise.feature_positions.take(nodewise.target_features), kernels)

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
        nodewise, kernels, targets = self.nodewise, self.kernels, self.nodewise.target_positions
        rule = LassoRule(
            nodewise.rows, min(max_terms, nodewise.rows // 2 - 1), refit, term_cost, floor
        )
        if nodewise.products.is_wide:
            found = kernels.lasso_screened(nodewise.products.single, targets, self.listed, rule)
        else:
            found = kernels.lasso_shared(nodewise.products.gram, targets, self.listed, rule)
        direct = sparse.csr_array(
            (found.coefficients, found.columns, found.offsets), (len(targets), nodewise.width)
        )
        # The order in which tied terms enter is rounding's to decide.
        direct.sort_indices()
        freedom = 1 - (1 + np.diff(found.offsets)) / nodewise.rows
        return LassoFit(LinearFit(direct, freedom), found.penalties, found.errors)
