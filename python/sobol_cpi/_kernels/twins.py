"""The numpy engine."""

from collections.abc import Callable, Mapping

from .. import reference
from .._records import (
    ChiSquares,
    DrawRanks,
    LassoRule,
    LassoSolutions,
    LawTraining,
    Lists,
    SignedRanks,
    Vectors,
)
from .._runtime.memory import require_memory
from .._types import Array, Ints
from ..reference import (
    _auc,
    _columns,
    _hidden,
    _levels,
    _linkage,
    _lookups,
    _ranks,
    _refits,
    _sketches,
)
from ..reference._flexible.laws import Laws
from ..reference._flexible.regression import regress


def _densely(vectors: Vectors) -> Array:
    count, rows = len(vectors.places), vectors.rows
    require_memory(
        16.0 * count * rows,
        f"engine='numpy', which holds {rows:,} rows of {count:,} columns densely,",
        "Use engine='auto', or fewer rows.",
    )
    return vectors.expanded()


class NumpyKernels:
    """The released twins return plain arrays and lists, so their results get their names here."""

    threads = 1

    summarise = staticmethod(_columns.summarise)
    pack = staticmethod(_columns.pack)
    standardise = staticmethod(_columns.standardise)
    hash_rows = staticmethod(_columns.hash_rows)
    count_levels = staticmethod(_levels.count_levels)
    level_codes = staticmethod(_levels.level_codes)
    find_lookups = staticmethod(_lookups.find_lookups)
    strongest = staticmethod(reference.strongest)
    sketch = staticmethod(_sketches.sketch)
    most_alike = staticmethod(_sketches.most_alike)
    listed_products = staticmethod(_sketches.listed_products)
    out_of_fold = staticmethod(_refits.out_of_fold)
    quantile_bins = staticmethod(reference.quantile_bins)
    average_linkage = staticmethod(_linkage.average_linkage)
    regress = staticmethod(regress)
    permute_residuals = staticmethod(reference.permute_residuals)
    local_donors = staticmethod(reference.local_donors)
    snap = staticmethod(_levels.snap)
    write_columns = staticmethod(reference.write_columns)
    linear_scores = staticmethod(reference.linear_scores)
    hidden_moves = staticmethod(_hidden.hidden_moves)
    accumulate_losses = staticmethod(reference.accumulate_losses)
    accumulate_linear = staticmethod(reference.accumulate_linear)
    averaged_losses = staticmethod(reference.averaged_losses)
    add_auc_changes = staticmethod(_auc.add_auc_changes)
    clustered_ranks = staticmethod(_ranks.clustered_ranks)

    def lasso_shared(
        self, gram: Array, targets: Ints, excluded: Lists, rule: LassoRule
    ) -> LassoSolutions:
        return LassoSolutions(*reference.lasso_shared(gram, targets, excluded, rule))

    def lasso_screened(
        self, design: Vectors, targets: Ints, candidates: Lists, rule: LassoRule
    ) -> LassoSolutions:
        found = reference.lasso_screened(_densely(design), targets, candidates, rule)
        return LassoSolutions(*found)

    def fit_laws(self, problem: LawTraining, advance: Callable[[int], object]) -> Laws:
        return Laws(problem)

    def route_trees(
        self, layout: Mapping[str, Array], columns: Vectors, outputs: int
    ) -> reference.Trees:
        return reference.Trees(layout, _densely(columns).T, outputs)

    def chi_squares(self, codes: Array, probes: Array, partners: Ints) -> ChiSquares:
        return ChiSquares(*reference.chi_squares(codes, probes, partners).transpose(2, 0, 1))

    def signed_ranks(self, differences: Array) -> SignedRanks:
        return SignedRanks(*reference.signed_ranks(differences).T)

    def draw_ranks(self, moments: Array, count: int) -> DrawRanks:
        return DrawRanks(*reference.draw_ranks(moments, count).T)
