"""Checking the features that the loop has scored, and acting on what is found.

Under the "auto" sampler, a feature with a sign of misfit must also pass the projected covariance
test. Under any sampler, it is flagged as doubtful if a clear misfit may account for its p-value.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _native
from .._data.schema import Feature, index_finder
from .._losses.loss import target_of
from .._runtime.parallel import serial_blas
from .._runtime.seeds import derive
from .._sampling.fit import assign_folds
from .._sampling.plans import FeatureDiagnostics
from .._test_set import FittedModel, TestSet
from .._thresholds import (
    CHECKED_PVALUE,
    CLEAR_MISFIT,
    CLOSELY_TIED,
    GROSS_SHARE,
    HARM_MARGIN,
    MIN_TELLING_ROWS,
    SIGNIFICANT,
    STALE_SHARE,
    WORSE_THAN_MEAN,
)
from .._types import Bools, Floats
from .covariance import CovarianceTest, LabelledRows
from .folds import CovarianceScores, FoldResult
from .misfit import Misfit, measure_misfit
from .regressions import OutsideColumns

# The leads are checked in runs of about this many cells for each thread, and at most this many.
_THREAD_CELLS, _RUN_CELLS = 2**19, 2**22
_SIGNIFICANT_SCORE = -special.ndtri(SIGNIFICANT)
_NO_TARGET = (
    "The loss gives no target to regress, so p-values of groups rest on the sampler alone, and may "
    "be too small. Confirm them under a built-in loss, or with a model of one output."
)
OVERTURNED = "its importance may be due to the sampler: the projected covariance test finds nothing"

# Whether a feature takes the covariance test, however well its sampler seems to fit.
IsAlwaysTested = Callable[[Feature, FeatureDiagnostics], bool]


def is_group(feature: Feature, diagnostics: FeatureDiagnostics) -> bool:
    return len(feature.columns) > 1


def is_group_or_tied(feature: Feature, diagnostics: FeatureDiagnostics) -> bool:
    """Tell whether a feature is a group, or a column that is hard to draw given the others."""
    return len(feature.columns) > 1 or not diagnostics.explained <= CLOSELY_TIED


def _needs_check(
    is_always_tested: IsAlwaysTested,
    feature: Feature,
    diagnostics: FeatureDiagnostics,
    pvalue: float,
) -> bool:
    is_suspect = pvalue <= CHECKED_PVALUE or diagnostics.explained < WORSE_THAN_MEAN
    return bool(is_suspect or is_always_tested(feature, diagnostics))


class Checked(NamedTuple):
    """One loss's result after the checks."""

    fold: FoldResult
    # The features that may gain by a new fit, each with the share of its leads that is misfit.
    stale: Mapping[Feature, float]


class Checks:
    """The checks on one test set. Unless they may `repair`, they change no number."""

    def __init__(
        self,
        test_set: TestSet,
        fitted: FittedModel,
        train: LabelledRows | None,
        is_always_tested: IsAlwaysTested,
        repairs: bool,
    ) -> None:
        (self._data, predictor, losses, _), self._warnings = test_set, []
        kinds = fitted.schema.with_offset(self._data.has_offset).kinds
        if train is not None and train.columns.width != len(kinds):
            # Only the test rows have an offset, or only the training rows.
            train = None
        self._is_always_tested, self.repairs = is_always_tested, repairs
        self.needs_lead = partial(_needs_check, is_always_tested)
        if train is not None and any(loss.aims_at_target for loss in losses):
            try:
                train = train._replace(y=target_of(train.y, predictor.model))
            except ValueError as error:
                train = None
                self._warnings = [f"y_train is not used to test groups, as it is unlike y. {error}"]

        self._tests, shared = [], dict[bool, OutsideColumns]()
        for loss in losses:
            outcomes = [loss.predicted, loss.target][: 1 + loss.aims_at_target]
            by_output = np.stack(outcomes, axis=2).reshape(len(loss.target), -1).T
            outside = OutsideColumns(self._data, kinds, by_output)
            outside = shared.setdefault(loss.aims_at_target, outside)
            self._tests.append(
                CovarianceTest(outside, loss, train if loss.aims_at_target else None)
            )
        seed = derive(fitted.seed, "check")
        self._halves = assign_folds(len(self._data.rows), seed, self._data.groups, count=2)

    def apply(
        self,
        folds: Sequence[FoldResult],
        features: Sequence[Feature],
        leads: Mapping[Feature, Floats],
    ) -> list[Checked]:
        """Check the result of each loss, given the `leads` that `needs_lead` asked for."""
        pairs = zip(folds, self._tests, strict=True)
        # The products are small, and BLAS's threads would go on spinning beside Rust's.
        with serial_blas():
            return [self._check(fold, test, features, leads) for fold, test in pairs]

    def _check(
        self,
        fold: FoldResult,
        test: CovarianceTest,
        features: Sequence[Feature],
        leads: Mapping[Feature, Floats],
    ) -> Checked:
        least, diagnostics = fold.least_pvalues, list(fold.diagnostics)
        chosen = [
            index
            for feature, index in zip(leads, map(index_finder(features), leads), strict=True)
            if self.needs_lead(feature, diagnostics[index], least[index])
            and leads[feature].any()
            # With no column to condition on, a shuffle of the rows is exact.
            and len(test.outside.inputs(feature))
        ]
        chosen.sort()
        if not chosen:
            return Checked(fold, {})

        is_always = np.zeros(len(features), dtype=bool)
        is_always[chosen] = [self._is_always_tested(features[i], diagnostics[i]) for i in chosen]
        scores, stale, ordered = np.full(len(features), np.nan), {}, []
        size = fold.loss.predicted.size
        step = max(1, min(_native.threads() * max(1, _THREAD_CELLS // size), _RUN_CELLS // size))
        for run in np.split(np.array(chosen), range(step, len(chosen), step)):
            own = [features[index] for index in run]
            stacked = np.array([leads[feature] for feature in own])
            misfits = measure_misfit(test, own, stacked, self._halves)
            is_tested = is_always[run] | [misfit.needs_test for misfit in misfits]
            if test.is_possible and len(tested := np.flatnonzero(is_tested)):
                absorbed = [misfits[k].absorbed for k in tested]
                scores[run[tested]] = test.scores(
                    [own[k] for k in tested], stacked[tested], absorbed
                )

            for index, feature, misfit in zip(run, own, misfits, strict=True):
                diagnostics[index] = self._judged(
                    diagnostics[index], misfit, least[index], scores[index]
                )
                if len(feature.columns) == 1 and _is_stale(misfit, diagnostics[index]):
                    stale[feature] = max(misfit.share, STALE_SHARE)
                if misfit.follows_order:
                    ordered.append(index)

        warnings = [*fold.warnings, *self._warnings]
        if is_always.any() and not test.is_possible:
            warnings.append(_NO_TARGET)
        fold = self._with_scores(fold, scores, is_always)
        least = fold.least_pvalues
        names = [features[index].name for index in ordered if least[index] <= SIGNIFICANT]
        return Checked(
            replace(fold, diagnostics=diagnostics, warnings=warnings, ordered=names), stale
        )

    def _judged(
        self, diagnostics: FeatureDiagnostics, misfit: Misfit, pvalue: float, score: float
    ) -> FeatureDiagnostics:
        """Flag a feature, given its least ordinary p-value and its covariance test's score."""
        is_clear = misfit.evidence > CLEAR_MISFIT and pvalue <= SIGNIFICANT
        if is_clear and self.repairs and score < _SIGNIFICANT_SCORE:
            diagnostics = diagnostics.with_note(OVERTURNED)
        # A regression finds only part of a misfit, so the test needs a margin over its harm.
        elif is_clear and not score - HARM_MARGIN * misfit.harm > _SIGNIFICANT_SCORE:
            return diagnostics._replace(doubtful=True)
        is_gross = misfit.evidence > CLEAR_MISFIT and misfit.share > GROSS_SHARE
        is_doubtful = diagnostics.doubtful or is_gross or _is_worse_than_mean(misfit, diagnostics)
        return diagnostics._replace(doubtful=bool(is_doubtful))

    def _with_scores(self, fold: FoldResult, scores: Floats, is_always: Bools) -> FoldResult:
        """Let the covariance test have its say.

        The scores of the features that always take it are kept, to be pooled over folds. Another
        feature takes it only in some folds, so there it raises that fold's own p-values.
        """
        if not np.isnan(scores[is_always]).all():
            pooled = CovarianceScores(np.where(is_always, scores, np.nan), self.repairs)
            fold = replace(fold, covariance=pooled)
        if not self.repairs:
            return fold
        floors = np.where(is_always, np.nan, special.ndtr(-scores))
        pvalues = {name: np.fmax(own, floors) for name, own in fold.pvalues.items()}
        changes = fold.changes and replace(fold.changes, floors=floors)
        return replace(fold, pvalues=pvalues, changes=changes)


def _is_stale(misfit: Misfit, diagnostics: FeatureDiagnostics) -> bool:
    """Tell whether a feature is flagged for a misfit that a new fit may mend."""
    is_large = misfit.share > STALE_SHARE or _is_worse_than_mean(misfit, diagnostics)
    return diagnostics.doubtful and is_large


def _is_worse_than_mean(misfit: Misfit, diagnostics: FeatureDiagnostics) -> bool:
    return diagnostics.explained < WORSE_THAN_MEAN and misfit.telling_rows >= MIN_TELLING_ROWS
