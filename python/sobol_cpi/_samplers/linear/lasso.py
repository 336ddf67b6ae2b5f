"""Lasso regressions for all features, from inner products that they share."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._kernels import Kernels
from ..._types import Floats, Ints
from .neighbours import lasso_candidates
from .problems import LinearFit, Problems, compressed

_MAX_TERMS = 512
# A relation that needs more terms than this is ridge's to fit.
_MAX_REFIT_TERMS = 64
# A screened path stops where this many of the unscreened columns would have entered by chance.
_CHANCE_ENTRIES = 8


class LassoFit(NamedTuple):
    fit: LinearFit
    penalties: Floats
    errors: Floats


class Lasso:
    def __init__(self, problems: Problems, neighbours: Ints, kernels: Kernels) -> None:
        self._problems, self._kernels = problems, kernels
        if problems.is_wide:
            self._lists = compressed(lasso_candidates(problems, neighbours, kernels))
        else:
            self._lists = compressed(
                [problems.groups[group] for group in problems.group_of.tolist()]
            )

    def shrunken(self) -> LassoFit:
        """The plain lasso, at the penalty with the least generalised cross-validation error."""
        problems, floor = self._problems, 0.0
        if problems.is_wide:
            share = min(_CHANCE_ENTRIES / problems.width, 1.0)
            floor = -special.ndtri(share / 2) / np.sqrt(problems.rows)
        return self._solve(_MAX_TERMS, refit=False, term_cost=0.0, floor=floor)

    def refitted(self) -> LassoFit:
        """Least squares on the lasso's support, which leaves no shrinkage in the residuals.

        A term must then pay for having been picked out of p: 2 log p in all, of which the
        cross-validation error charges 2.
        """
        cost = max(2 * np.log(self._problems.width) - 2, 0.0) / self._problems.rows
        return self._solve(_MAX_REFIT_TERMS, refit=True, term_cost=cost, floor=0.0)

    def _solve(self, max_terms: int, refit: bool, term_cost: float, floor: float) -> LassoFit:
        problems, kernels = self._problems, self._kernels
        rule = problems.rows, min(max_terms, problems.rows // 2 - 1), refit, term_cost, floor
        if problems.is_wide:
            solved = kernels.lasso_screened(problems.single, problems.targets, self._lists, rule)
        else:
            solved = kernels.lasso_shared(problems.gram, problems.targets, self._lists, rule)
        offsets, columns, coefficients, penalties, errors = solved
        direct = sparse.csr_array((coefficients, columns, offsets), (len(errors), problems.width))
        return LassoFit(
            LinearFit(direct, 1 - (1 + np.diff(offsets)) / problems.rows), penalties, errors
        )
