"""What both engines offer. The numpy twin of each kernel, in `reference`, says what it does."""

from collections.abc import Callable, Mapping
from typing import Protocol

from .._records import (
    ChiSquares,
    ClusteredRanks,
    Compared,
    DesignTerms,
    DrawRanks,
    HiddenLayer,
    KernelLoss,
    LassoRule,
    LassoSolutions,
    LawBlock,
    LawTraining,
    Levels,
    LinearMoves,
    Lists,
    Lookups,
    Merges,
    RankLoss,
    RegressionBatch,
    SignedRanks,
    Summaries,
    Totals,
    Vectors,
)
from .._types import Array, Bools, Floats, Ints, Keys


class Trees(Protocol):
    def scores(self) -> Floats: ...
    def replaced_scores(
        self, base: Array, columns: Ints, offsets: Ints, draws: Array
    ) -> Floats: ...


class Donors(Protocol):
    def draw(self, first: int, count: int, threads: int) -> Floats: ...


class Planned(Protocol):
    """The donors of a block, and by feature how well its law fits the test rows."""

    @property
    def donors(self) -> Donors: ...
    @property
    def explained(self) -> Floats: ...
    @property
    def statistic(self) -> Floats: ...
    @property
    def freedom(self) -> Floats: ...
    @property
    def tests(self) -> Floats: ...


class BoundLaws(Protocol):
    def plan(self, block: LawBlock) -> Planned: ...


class Laws(Protocol):
    """Fitted laws stay with the engine that made them. Both engines make the same ones."""

    def bind(self, values: Floats, threads: int) -> BoundLaws: ...


class Kernels(Protocol):
    @property
    def threads(self) -> int: ...

    # Columns and their relations.
    def summarise(self, values: Array) -> Summaries: ...
    def pack(self, values: Array, is_single: bool) -> Array: ...
    def standardise(self, values: Array, terms: DesignTerms) -> Floats: ...
    def hash_rows(self, values: Array, columns: Ints) -> Keys: ...
    def count_levels(self, values: Array) -> Levels: ...
    def level_codes(self, values: Array, listed: Lists) -> Floats: ...
    def find_lookups(self, values: Array, keys: Ints, paired: int) -> Lookups: ...

    # Neighbours.
    def strongest(self, scores: Array, count: int) -> Ints: ...
    def sketch(self, design: Vectors, words: int) -> Keys: ...
    def most_alike(self, sketches: Keys, targets: Ints, is_hidden: Bools, count: int) -> Ints: ...
    def listed_products(self, design: Vectors, targets: Ints, others: Ints) -> Floats: ...

    # Fitting and checking.
    def lasso_shared(
        self, gram: Array, targets: Ints, excluded: Lists, rule: LassoRule
    ) -> LassoSolutions: ...
    def lasso_screened(
        self, design: Vectors, targets: Ints, candidates: Lists, rule: LassoRule
    ) -> LassoSolutions: ...
    def out_of_fold(
        self, design: Vectors, targets: Ints, supports: Lists, folds: Ints
    ) -> Floats: ...
    def quantile_bins(self, values: Array, bins: int) -> Array: ...
    def chi_squares(self, codes: Array, probes: Array, partners: Ints) -> ChiSquares: ...
    def fit_laws(self, problem: LawTraining, advance: Callable[[int], object]) -> Laws: ...

    # Groups of columns.
    def average_linkage(self, neighbours: Lists, weights: Floats) -> Merges: ...
    def regress(self, problem: RegressionBatch) -> Floats: ...

    # Draws.
    def permute_residuals(
        self, location: Array, residuals: Array, keys: Keys, first: int, count: int
    ) -> Floats: ...
    def local_donors(self, strata: Ints, key: int, first: int, count: int) -> Ints: ...
    def snap(self, draws: Floats, slots: Ints, held: Floats, known: Lists) -> None: ...

    # Predictions.
    def write_columns(self, buffer: Array, copies: Ints, columns: Ints, values: Array) -> None: ...
    def linear_scores(
        self, base: Array, coefficients: Array, values: Array, offsets: Ints, draws: Array
    ) -> Floats: ...
    def hidden_moves(
        self, layer: HiddenLayer, units: Array, values: Array, offsets: Ints, draws: Array
    ) -> Floats: ...
    def route_trees(self, layout: Mapping[str, Array], columns: Vectors, outputs: int) -> Trees: ...

    # Losses and ranks.
    def accumulate_losses(
        self,
        loss: KernelLoss,
        baseline: Compared,
        weights: Array,
        predictions: Array,
        first: int,
        totals: Totals,
    ) -> None: ...
    def accumulate_linear(
        self,
        loss: KernelLoss,
        baseline: Compared,
        weights: Array,
        moves: LinearMoves,
        count: int,
        totals: Totals,
    ) -> None: ...
    def averaged_losses(
        self, loss: KernelLoss, target: Array, predicted: Array, shifts: Array, count: int
    ) -> Floats: ...
    def add_auc_changes(
        self, loss: RankLoss, target: Array, predictions: Array, sums: Floats
    ) -> None: ...
    def signed_ranks(self, differences: Array) -> SignedRanks: ...
    def draw_ranks(self, moments: Array, count: int) -> DrawRanks: ...
    def clustered_ranks(self, leads: Array, sizes: Array, groups: Ints) -> ClusteredRanks: ...
