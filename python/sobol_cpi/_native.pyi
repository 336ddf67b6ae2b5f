from collections.abc import Callable, Mapping

from ._records import (
    Compared,
    DesignTerms,
    HiddenLayer,
    KernelLoss,
    LassoRule,
    LawBlock,
    LawTraining,
    LinearMoves,
    Lists,
    RankLoss,
    RegressionBatch,
    Totals,
    Vectors,
)
from ._types import Array, Bools, Floats, Ints, Keys

def summarise(values: Array, *, threads: int = 1) -> dict[str, Array]: ...
def pack(values: Array, is_single: bool, *, threads: int = 1) -> Array: ...
def standardise(values: Array, terms: DesignTerms, *, threads: int = 1) -> Floats: ...
def hash_rows(values: Array, columns: Ints, *, threads: int = 1) -> Keys: ...
def count_levels(values: Array, *, threads: int = 1) -> dict[str, Array]: ...
def level_codes(values: Array, listed: Lists, *, threads: int = 1) -> Floats: ...
def find_lookups(
    values: Array, keys: Ints, paired: int, *, threads: int = 1
) -> dict[str, Array]: ...
def strongest(scores: Array, count: int, *, threads: int = 1) -> Ints: ...
def sketch(design: Vectors, words: int, *, threads: int = 1) -> Keys: ...
def most_alike(
    sketches: Keys, targets: Ints, is_hidden: Bools, count: int, *, threads: int = 1
) -> Ints: ...
def listed_products(
    design: Vectors, targets: Ints, others: Ints, *, threads: int = 1
) -> Floats: ...
def lasso_shared(
    gram: Array, targets: Ints, excluded: Lists, rule: LassoRule, *, threads: int = 1
) -> dict[str, Array]: ...
def lasso_screened(
    design: Vectors, targets: Ints, candidates: Lists, rule: LassoRule, *, threads: int = 1
) -> dict[str, Array]: ...
def out_of_fold(
    design: Vectors, targets: Ints, supports: Lists, folds: Ints, *, threads: int = 1
) -> Floats: ...
def quantile_bins(values: Array, bins: int, *, threads: int = 1) -> Array: ...
def chi_squares(codes: Array, probes: Array, partners: Ints, *, threads: int = 1) -> Floats: ...
def regress(problem: RegressionBatch, *, threads: int = 1) -> Floats: ...
def average_linkage(
    neighbours: Lists, weights: Floats, *, threads: int = 1
) -> dict[str, Array]: ...
def permute_residuals(
    location: Array, residuals: Array, keys: Keys, first: int, count: int, *, threads: int = 1
) -> Floats: ...
def local_donors(strata: Ints, key: int, first: int, count: int, *, threads: int = 1) -> Ints: ...
def snap(draws: Floats, slots: Ints, held: Floats, known: Lists, *, threads: int = 1) -> None: ...
def write_columns(
    buffer: Array, copies: Ints, columns: Ints, values: Array, *, threads: int = 1
) -> None: ...
def linear_scores(
    base: Array,
    coefficients: Array,
    values: Array,
    offsets: Ints,
    draws: Array,
    *,
    threads: int = 1,
) -> Floats: ...
def hidden_moves(
    layer: HiddenLayer,
    units: Array,
    values: Array,
    offsets: Ints,
    draws: Array,
    *,
    threads: int = 1,
) -> Floats: ...
def accumulate_losses(
    loss: KernelLoss,
    baseline: Compared,
    weights: Array,
    predictions: Array,
    first: int,
    totals: Totals,
    *,
    threads: int = 1,
) -> None: ...
def accumulate_linear(
    loss: KernelLoss,
    baseline: Compared,
    weights: Array,
    moves: LinearMoves,
    count: int,
    totals: Totals,
    *,
    threads: int = 1,
) -> None: ...
def averaged_losses(
    loss: KernelLoss,
    target: Array,
    predicted: Array,
    shifts: Array,
    count: int,
    *,
    threads: int = 1,
) -> Floats: ...
def add_auc_changes(
    loss: RankLoss, target: Array, predictions: Array, sums: Floats, *, threads: int = 1
) -> None: ...
def signed_ranks(differences: Array, *, threads: int = 1) -> Floats: ...
def draw_ranks(moments: Array, count: int, *, threads: int = 1) -> Floats: ...
def clustered_ranks(leads: Array, sizes: Array, groups: Ints, *, threads: int = 1) -> Floats: ...

class Trees:
    def __new__(
        cls, layout: Mapping[str, Array], columns: Vectors, outputs: int, *, threads: int = 1
    ) -> Trees: ...
    def scores(self) -> Floats: ...
    def replaced_scores(
        self, base: Array, columns: Ints, offsets: Ints, draws: Array
    ) -> Floats: ...

class Laws:
    def __new__(
        cls,
        problem: LawTraining,
        advance: Callable[[int], object] | None = None,
        *,
        threads: int = 1,
    ) -> Laws: ...
    def bind(self, values: Floats, threads: int) -> BoundLaws: ...

class BoundLaws:
    def plan(self, block: LawBlock) -> Planned: ...

class Planned:
    donors: DonorPlan
    explained: Floats
    statistic: Floats
    freedom: Floats
    tests: Floats

class DonorPlan:
    def draw(self, first: int, count: int, threads: int) -> Floats: ...
