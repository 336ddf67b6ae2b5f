"""The Rust engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from .. import _native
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
from .api import Laws, Trees


@dataclass(frozen=True)
class RustKernels:
    threads: int

    def summarise(self, values: Array) -> Summaries:
        return Summaries(**_native.summarise(values, threads=self.threads))

    def pack(self, values: Array, is_single: bool) -> Array:
        return _native.pack(values, is_single, threads=self.threads)

    def standardise(self, values: Array, terms: DesignTerms) -> Floats:
        return _native.standardise(values, terms, threads=self.threads)

    def hash_rows(self, values: Array, columns: Ints) -> Keys:
        return _native.hash_rows(values, columns, threads=self.threads)

    def count_levels(self, values: Array) -> Levels:
        return Levels(**_native.count_levels(values, threads=self.threads))

    def level_codes(self, values: Array, listed: Lists) -> Floats:
        return _native.level_codes(values, listed, threads=self.threads)

    def find_lookups(self, values: Array, keys: Ints, paired: int) -> Lookups:
        return Lookups(**_native.find_lookups(values, keys, paired, threads=self.threads))

    def strongest(self, scores: Array, count: int) -> Ints:
        return _native.strongest(scores, count, threads=self.threads)

    def sketch(self, design: Vectors, words: int) -> Keys:
        return _native.sketch(design, words, threads=self.threads)

    def most_alike(self, sketches: Keys, targets: Ints, is_hidden: Bools, count: int) -> Ints:
        return _native.most_alike(sketches, targets, is_hidden, count, threads=self.threads)

    def listed_products(self, design: Vectors, targets: Ints, others: Ints) -> Floats:
        return _native.listed_products(design, targets, others, threads=self.threads)

    def lasso_shared(
        self, gram: Array, targets: Ints, excluded: Lists, rule: LassoRule
    ) -> LassoSolutions:
        return LassoSolutions(
            **_native.lasso_shared(gram, targets, excluded, rule, threads=self.threads)
        )

    def lasso_screened(
        self, design: Vectors, targets: Ints, candidates: Lists, rule: LassoRule
    ) -> LassoSolutions:
        return LassoSolutions(
            **_native.lasso_screened(design, targets, candidates, rule, threads=self.threads)
        )

    def out_of_fold(self, design: Vectors, targets: Ints, supports: Lists, folds: Ints) -> Floats:
        return _native.out_of_fold(design, targets, supports, folds, threads=self.threads)

    def quantile_bins(self, values: Array, bins: int) -> Array:
        return _native.quantile_bins(values, bins, threads=self.threads)

    def chi_squares(self, codes: Array, probes: Array, partners: Ints) -> ChiSquares:
        return ChiSquares(
            *_native.chi_squares(codes, probes, partners, threads=self.threads).transpose(2, 0, 1)
        )

    def fit_laws(self, problem: LawTraining, advance: Callable[[int], object]) -> Laws:
        return _native.Laws(problem, advance, threads=self.threads)

    def average_linkage(self, neighbours: Lists, weights: Floats) -> Merges:
        return Merges(**_native.average_linkage(neighbours, weights, threads=self.threads))

    def regress(self, problem: RegressionBatch) -> Floats:
        return _native.regress(problem, threads=self.threads)

    def permute_residuals(
        self, location: Array, residuals: Array, keys: Keys, first: int, count: int
    ) -> Floats:
        return _native.permute_residuals(
            location, residuals, keys, first, count, threads=self.threads
        )

    def local_donors(self, strata: Ints, key: int, first: int, count: int) -> Ints:
        return _native.local_donors(strata, key, first, count, threads=self.threads)

    def snap(self, draws: Floats, slots: Ints, held: Floats, known: Lists) -> None:
        _native.snap(draws, slots, held, known, threads=self.threads)

    def write_columns(self, buffer: Array, copies: Ints, columns: Ints, values: Array) -> None:
        _native.write_columns(buffer, copies, columns, values, threads=self.threads)

    def linear_scores(
        self, base: Array, coefficients: Array, values: Array, offsets: Ints, draws: Array
    ) -> Floats:
        return _native.linear_scores(
            base, coefficients, values, offsets, draws, threads=self.threads
        )

    def hidden_moves(
        self, layer: HiddenLayer, units: Array, values: Array, offsets: Ints, draws: Array
    ) -> Floats:
        return _native.hidden_moves(layer, units, values, offsets, draws, threads=self.threads)

    def route_trees(self, layout: Mapping[str, Array], columns: Vectors, outputs: int) -> Trees:
        return _native.Trees(layout, columns, outputs, threads=self.threads)

    def accumulate_losses(
        self,
        loss: KernelLoss,
        baseline: Compared,
        weights: Array,
        predictions: Array,
        first: int,
        totals: Totals,
    ) -> None:
        _native.accumulate_losses(
            loss, baseline, weights, predictions, first, totals, threads=self.threads
        )

    def accumulate_linear(
        self,
        loss: KernelLoss,
        baseline: Compared,
        weights: Array,
        moves: LinearMoves,
        count: int,
        totals: Totals,
    ) -> None:
        _native.accumulate_linear(
            loss, baseline, weights, moves, count, totals, threads=self.threads
        )

    def averaged_losses(
        self, loss: KernelLoss, target: Array, predicted: Array, shifts: Array, count: int
    ) -> Floats:
        return _native.averaged_losses(loss, target, predicted, shifts, count, threads=self.threads)

    def add_auc_changes(
        self, loss: RankLoss, target: Array, predictions: Array, sums: Floats
    ) -> None:
        _native.add_auc_changes(loss, target, predictions, sums, threads=self.threads)

    def signed_ranks(self, differences: Array) -> SignedRanks:
        return SignedRanks(*_native.signed_ranks(differences, threads=self.threads).T)

    def draw_ranks(self, moments: Array, count: int) -> DrawRanks:
        return DrawRanks(*_native.draw_ranks(moments, count, threads=self.threads).T)

    def clustered_ranks(self, leads: Array, sizes: Array, groups: Ints) -> ClusteredRanks:
        return ClusteredRanks(
            *_native.clustered_ranks(leads, sizes, groups, threads=self.threads).T
        )
