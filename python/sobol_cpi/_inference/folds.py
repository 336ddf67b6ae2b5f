"""What one test set showed under one loss, and the pooling of several such folds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._data.data import Data
from .._losses.loss import Loss, LossLabel, UndefinedOnRows
from .._sampling.plans import FeatureDiagnostics
from .._thresholds import MAX_FOLD_PVALUE, SIGNIFICANT
from .._types import Floats, Ints
from .differences import LossDifferences, compact
from .draws import KeptDraws
from .rows import KeptChanges, ScoredRows
from .tests import z_test

_BLOCK_CELLS = 2**22
# Under a quadratic loss, the bound on the bias of few draws is up to this multiple of its share.
_LOOSE_BOUND = 1.25
# Beyond this normal score, a level can no longer be told from 1.
_MAX_SCORE, _BISECTIONS = 8.0, 24
_UNCONFIRMED = "a second test, which leans less on the sampler, does not find this group"


class CovarianceScores(NamedTuple):
    """The outcome of the projected covariance test."""

    # Standard normal under the null. NaN for a feature that did not take the test.
    scores: Floats
    # Whether a feature gets the larger of its two p-values, which is valid if either is.
    # If not, failing this test only makes it doubtful.
    overrides: bool

    @property
    def pvalues(self) -> Floats:
        return special.ndtr(-self.scores)


class DrawBias(NamedTuple):
    """How far the loss of a mean of few draws may exceed that of the true conditional mean."""

    # The share of an importance that covers it for a loss that is about quadratic.
    share: float
    # For each feature, how much the loss falls when a row's own prediction joins the mean. That
    # mean knows more than the conditional mean does, so this is a bound under any proper loss.
    bounds: Floats

    def allowance(self, importance: Floats, margin: Floats) -> Floats:
        """Take the share, unless the bound exceeds it by much of the `margin` of error."""
        usual = self.share * importance.clip(0)
        return np.where(self.bounds > _LOOSE_BOUND * usual + margin / 2, self.bounds, usual)


@dataclass(frozen=True)
class FoldResult:
    """The scores of some features on one test set, under one loss."""

    # Where the scored rows stand in the user's table.
    rows: Ints
    loss: Loss
    differences: LossDifferences
    # By the name of the test. NaN for a feature that changed no loss.
    pvalues: Mapping[str, Floats]
    diagnostics: Sequence[FeatureDiagnostics]
    # How the predictions were made, and why in that way.
    route: str
    reason: str
    warnings: Sequence[str]
    # The names of the columns of each full one-hot set that holds a scored feature.
    one_hot_sets: Sequence[Sequence[str]] = ()
    # How much of each importance may be due to the finite number of draws.
    bias: DrawBias | None = None
    covariance: CovarianceScores | None = None
    # The names of significant features whose test may be spoilt by the order of the rows.
    ordered: Sequence[str] = ()
    # For each feature, any draws that were kept for its effect curve.
    draws: Sequence[KeptDraws | None] = ()
    changes: KeptChanges | None = None
    # Whether the sampler was learnt within these rows.
    is_cross_fitted: bool = False

    @property
    def least_pvalues(self) -> Floats:
        """Each feature's smallest p-value under any test."""
        return np.fmin.reduce(list(self.pvalues.values()))

    def with_features(
        self, indices: Sequence[int], other: "FoldResult", sources: Sequence[int]
    ) -> "FoldResult":
        """Replace the features at `indices` by those at `sources` of a run on the same rows."""

        def merged(own: Any, theirs: Any) -> list[Any]:
            entries = list(own)
            for index, source in zip(indices, sources, strict=True):
                entries[index] = theirs[source]
            return entries

        covariance = None
        if tested := self.covariance or other.covariance:
            own, theirs = (
                one.covariance.scores if one.covariance else [np.nan] * len(one.diagnostics)
                for one in (self, other)
            )
            covariance = tested._replace(scores=np.array(merged(own, theirs)))
        bias = self.bias
        if bias and other.bias:
            bias = bias._replace(bounds=np.array(merged(bias.bounds, other.bias.bounds)))
        new, old = (np.array(one, dtype=np.int64) for one in (sources, indices))
        return replace(
            self,
            draws=merged(self.draws, other.draws),
            differences=self.differences.with_features(old, other.differences.take(new)),
            changes=self.changes
            and other.changes
            and self.changes.with_features(old, other.changes, new),
            pvalues={
                name: np.array(merged(own, other.pvalues[name]))
                for name, own in self.pvalues.items()
            },
            diagnostics=merged(self.diagnostics, other.diagnostics),
            warnings=[*self.warnings, *other.warnings],
            bias=bias,
            covariance=covariance,
        )


@dataclass(frozen=True)
class PooledResult:
    """The scores under one loss, over all folds. It does not hold the model."""

    rows: ScoredRows
    # Each tested row once, and each fold by itself.
    differences: LossDifferences
    fold_differences: Sequence[LossDifferences]
    # By the name of the test, before the projected covariance test has its say.
    draw_pvalues: Mapping[str, Floats]
    covariance: CovarianceScores | None
    diagnostics: Sequence[FeatureDiagnostics]
    # One for each fold.
    routes: Sequence[str]
    reasons: Sequence[str]
    warnings: Sequence[str]
    ordered: Sequence[str]
    has_offset: bool
    # Whether a classifier predicts a rare class far more often than it occurs.
    is_rebalanced: bool
    bias: DrawBias | None
    seed: int
    # If the sampler or the model was cross-fitted, the number of all test rows, also in a segment.
    learnt_rows: int | None

    @property
    def loss(self) -> LossLabel:
        return self.rows.loss.metric.label

    @property
    def baseline_loss(self) -> float:
        return float(np.average(self.rows.baseline_losses, weights=self.rows.loss.weights))

    @property
    def constant_loss(self) -> float:
        return self.rows.loss.constant_loss()

    @property
    def normalized(self) -> Floats:
        return self.differences.mean / (abs(self.constant_loss) or np.nan)

    def take(self, places: Ints) -> "PooledResult":
        """Give the result on some of the rows, by their rising `places`."""
        rows, by_fold, factors = self.rows.take(places)
        # Each fold's rows, with their places among the selected ones.
        folds = [pair for pair in zip(self.fold_differences, by_fold, strict=True) if len(pair[1])]
        tested = [changes.pvalues() for changes in rows.changes]
        names = [name for name in self.draw_pvalues if tested and all(name in t for t in tested)]
        return replace(
            self,
            rows=rows,
            differences=self.differences.on_rows(places, factors * self._rebalancing(places)),
            fold_differences=[
                fold.on_rows(own, factors[new])
                for (fold, own), new in zip(folds, rows.fold_places, strict=True)
            ],
            draw_pvalues={name: combine_pvalues([own[name] for own in tested]) for name in names},
        )

    def _rebalancing(self, places: Ints) -> Floats:
        """Give factors that let each half of LOCO-W count as much as it does among all rows."""
        halves, weights = self.differences.halves, self.differences.weights
        if halves is None:
            return np.ones(len(places))
        whole = np.bincount(halves, weights) / weights.sum()
        own = np.bincount(halves[places], weights[places], len(whole)) / weights[places].sum()
        if (own[whole > 0] == 0).any():
            raise UndefinedOnRows("LOCO(split=True) needs rows of both its halves.")
        return (whole / np.where(own > 0, own, 1))[halves[places]]

    def pvalues(self, test: str) -> Floats:
        """Give the p-values of one of `TESTS`."""
        if test not in self.draw_pvalues:
            raise ValueError(
                f"To save memory, so large a result keeps no {test!r} test for its segments. Pass "
                f"test={test!r} to the method."
            )
        if self.covariance and self.covariance.overrides:
            return np.fmax(self.draw_pvalues[test], self.covariance.pvalues)
        return self.draw_pvalues[test].copy()

    def z_pvalues(
        self,
        samples: Sequence[LossDifferences],
        exponent: float | None = 0.5,
        c: float | None = None,
        bootstrap: bool = False,
    ) -> Floats:
        """Apply the z test to each of `samples`, and combine their p-values."""
        by_sample = []
        for sample in samples:
            error = sample.bootstrap_error(self.seed) if bootstrap else sample.std_error
            pvalues = z_test(
                sample.mean,
                error + self._widening(sample.effective_size, exponent, c),
                sample.freedom,
            )
            by_sample.append(np.where(sample.is_changed, pvalues, np.nan))
        return combine_pvalues(by_sample)

    def confidence_interval(
        self, level: float | Floats = 0.95, exponent: float | None = 1.0, c: float | None = None
    ) -> tuple[Floats, Floats]:
        sample, tail = self.differences, (1 + level) / 2
        quantile = (
            special.ndtri(tail) if sample.freedom is None else special.stdtrit(sample.freedom, tail)
        )
        # Rows, not groups: a few large groups have a standard error that is far from vanishing.
        half = quantile * (sample.std_error + self._widening(sample.effective_rows, exponent, c))
        bias = self.bias.allowance(sample.mean, half) if self.bias else 0.0
        # Groups that lack the rare large values understate the mean and its error alike, so the
        # end on that side moves out (Johnson 1978).
        skew = sample.skewness * sample.std_error * (2 * special.ndtri(tail) ** 2 + 1) / 6
        return sample.mean - half - bias + skew.clip(max=0), sample.mean + half + skew.clip(0)

    def pvalues_above(self, least: float) -> Floats:
        """Test that each importance exceeds `least`.

        The p-value is the chance left below the widest interval that lies above it, by bisection.
        """
        low, high = (np.full(self.differences.n_features, end) for end in (0.0, _MAX_SCORE))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_above = self.confidence_interval(2 * special.ndtr(middle) - 1)[0] > least
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        return np.where(low > 0, special.ndtr(-low), 1.0)

    def _widening(self, size: float, exponent: float | None, c: float | None) -> float:
        """Give the paper's c / n^exponent, which widens an error that vanishes under the null."""
        if exponent is None:
            return 0.0
        return (abs(self.constant_loss) if c is None else c) / size**exponent


def pool(folds: Sequence[FoldResult], data: Data, seed: int) -> PooledResult:
    """Join the folds of one loss. The result has a value for each row of `data`."""
    places = [np.searchsorted(data.rows, fold.rows) for fold in folds]
    scored = np.concatenate(places)
    repeats = np.bincount(scored, minlength=len(data.rows))
    # A row that is tested in several folds shares its weight among them.
    weights = data.weights[scored] / repeats[scored]
    loss = folds[0].loss.joined([fold.loss for fold in folds[1:]], weights).for_result()
    rows = ScoredRows(
        positions=data.rows,
        n_passed=data.n_passed,
        identity=data.table.columns.row_hashes() if data.y is None else data.y,
        fold_places=places,
        changes=[fold.changes for fold in folds if fold.changes],
        loss=loss,
        baseline_losses=np.concatenate([fold.loss.baseline_losses for fold in folds]),
    )

    pvalues = {
        name: combine_pvalues([fold.pvalues[name] for fold in folds]) for name in folds[0].pvalues
    }
    covariance = _pooled_covariance(folds, float(repeats[scored].mean()))
    return PooledResult(
        rows=rows,
        differences=_mean_over_folds(folds, places, repeats, data),
        fold_differences=[fold.differences for fold in folds],
        draw_pvalues=pvalues,
        covariance=covariance,
        diagnostics=_flag_unconfirmed(_merged_diagnostics(folds), pvalues, covariance),
        routes=[fold.route for fold in folds],
        reasons=[fold.reason for fold in folds],
        warnings=[warning for fold in folds for warning in fold.warnings],
        ordered=[name for fold in folds for name in fold.ordered],
        has_offset=data.has_offset,
        is_rebalanced=loss.is_rebalanced(),
        bias=_pooled_bias(folds),
        seed=seed,
        learnt_rows=len(data.rows) if len(folds) > 1 or folds[0].is_cross_fitted else None,
    )


def combine_pvalues(by_fold: Sequence[Floats]) -> Floats:
    """Join the folds' p-values by the Cauchy combination, which tolerates their dependence.

    A fold in which a feature changed nothing has NaN, and is left out. If all are, the result is 1.
    """
    if len(by_fold) == 1:
        return np.nan_to_num(by_fold[0], nan=1.0)
    scores = 1 / np.tan(np.pi * np.clip(by_fold, 1e-300, MAX_FOLD_PVALUE))
    counts = np.sum(~np.isnan(scores), axis=0)
    mean = np.nansum(scores, axis=0) / np.maximum(counts, 1)
    return np.where(counts > 0, np.arctan2(1, mean) / np.pi, 1.0)


def _pooled_bias(folds: Sequence[FoldResult]) -> DrawBias | None:
    if not (biases := [fold.bias for fold in folds if fold.bias]):
        return None
    sizes = [fold.differences.weights.sum() for fold in folds]
    return biases[0]._replace(bounds=np.average([one.bounds for one in biases], 0, sizes))


def _pooled_covariance(folds: Sequence[FoldResult], repeats: float) -> CovarianceScores | None:
    """Add up the folds' normal scores, over those that have one, and standardise the sum.

    The model of each fold was fitted on the others, so any two folds enter the sum as a pair twice.
    That can double its variance. Rows that are tested in `repeats` folds each multiply it again.
    """
    if not (tests := [fold.covariance for fold in folds if fold.covariance]):
        return None
    scores = np.array([test.scores for test in tests])
    counts = np.sum(~np.isnan(scores), axis=0)
    variances = np.minimum(2 * repeats * counts, counts**2)
    pooled = np.nansum(scores, axis=0) / np.sqrt(np.where(counts, variances, np.nan))
    return CovarianceScores(pooled, tests[0].overrides)


def _mean_over_folds(
    folds: Sequence[FoldResult], places: Sequence[Ints], repeats: Ints, data: Data
) -> LossDifferences:
    """Give each row of `data` its mean over the folds that scored it, or 0 if none did."""
    parts, rows = [fold.differences for fold in folds], len(data.rows)
    if len(folds) == 1 and len(places[0]) == rows:
        return parts[0]
    halves = np.zeros(rows, np.int64)
    for part, own in zip(parts, places, strict=True):
        if part.halves is not None:
            # A row that served in both halves belongs to neither.
            halves[own] |= 1 + part.halves

    changed = np.flatnonzero(np.any([part.is_changed for part in parts], axis=0))
    step, blocks = max(1, _BLOCK_CELLS // rows), []
    for start in range(0, len(changed), step):
        features = changed[start : start + step]
        values = np.zeros((len(features), rows))
        for part, own in zip(parts, places, strict=True):
            values[:, own] += part.take(features) / repeats[own]
        blocks.append((features, compact(values)))
    return LossDifferences(
        parts[0].n_features,
        blocks,
        data.weights,
        data.groups,
        data.time,
        halves if halves.any() else None,
    )


def _merged_diagnostics(folds: Sequence[FoldResult]) -> list[FeatureDiagnostics]:
    if len(folds) == 1:
        return list(folds[0].diagnostics)
    merged = []
    for entries in zip(*(fold.diagnostics for fold in folds), strict=True):
        explained = [entry.explained for entry in entries if not np.isnan(entry.explained)]
        merged.append(
            FeatureDiagnostics(
                sampler=", ".join(sorted({entry.sampler for entry in entries})),
                explained=float(np.mean(explained or np.nan)),
                doubtful=any(entry.doubtful for entry in entries),
                note=entries[0].note if all(entry.note for entry in entries) else "",
                stand_ins=Counter(entry.stand_ins for entry in entries).most_common(1)[0][0],
            )
        )
    return merged


def _flag_unconfirmed(
    diagnostics: list[FeatureDiagnostics],
    pvalues: Mapping[str, Floats],
    covariance: CovarianceScores | None,
) -> list[FeatureDiagnostics]:
    """Mark as doubtful what some test finds and the covariance test does not."""
    if covariance and not covariance.overrides:
        is_found = np.min(list(pvalues.values()), axis=0) <= SIGNIFICANT
        for index in np.flatnonzero(is_found & (covariance.pvalues > SIGNIFICANT)):
            diagnostics[index] = diagnostics[index]._replace(doubtful=True, note=_UNCONFIRMED)
    return diagnostics
