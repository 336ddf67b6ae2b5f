"""The contents of an `Explanation`, put together from the shares, Sobol-CPI and the curves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._data.schema import Schema
from .._explaining.effects import Curve, fit_curve, no_curve
from .._explaining.knots import CurveRows, DrawnFeature
from .._explaining.players import Players
from .._explaining.sample import Sample
from .._explaining.shares import SegmentShares, Shares
from .._inference.equality import Ratios, RowValues
from .._inference.folds import PooledResult
from .._inference.rows import NO_WEIGHT
from .._inference.tests import adjusted
from .._losses.loss import LossLabel, UndefinedOnRows
from .._runtime.messages import listing
from .._runtime.parallel import serial_blas
from .._test_set import TestSet
from .._thresholds import SURROGATE_NOISE
from .._types import Bools, Floats, Ints
from .result import MARKED_FDR, ImportanceResult

# A feature has stand-ins if less than this part of what it tells alone is its own.
_MOSTLY_SHARED = 0.5
# Less than this tells nothing worth a stand-in.
NOTHING = 0.001
# Shares that miss this part of the total get a warning, unless they miss under one point.
_MISSED, _POINT = 0.2, 0.01
# So do shares that exceed it by this part, and a share that is this far below 0.
_EXCEEDED, _FAR_BELOW = 0.3, 0.05


class RowFindings(NamedTuple):
    """What was found on each test row."""

    # Sobol-CPI, which has all features but any last one for the other columns.
    result: ImportanceResult
    # These have only the rows of positive weight.
    shares: Shares
    drawn: Sequence[DrawnFeature]
    curve_rows: CurveRows

    def take(self, places: Ints, scored: Ints, shares: Shares) -> "RowFindings":
        """Select rows by their `places` among all, and among the `scored` ones of some weight."""
        kept = np.flatnonzero(np.isin(self.curve_rows.places, scored))
        drawn = [feature.take(kept) for feature in self.drawn]
        return RowFindings(self.result._take(places), shares, drawn, self.curve_rows.take(kept))

    def numbers(self) -> dict[str, Any]:
        """Work out the fields of a `Report` that depend on the rows."""
        pooled, shares = self.result._pooled, self.shares
        rows, unit = pooled.rows, abs(pooled.constant_loss) or np.nan
        has_rest = len(shares.share) > len(self.drawn)

        def normalized(values: Floats) -> Floats:
            return np.average(values, axis=-1, weights=rows.loss.weights) / unit

        total = (pooled.constant_loss - pooled.baseline_loss) / unit
        gains = np.zeros((len(shares.share), len(rows.positions)))
        gains[:, rows.scored] = shares.share
        values = RowValues(
            pooled.differences.with_values(gains), pooled, shares.sampling_error / unit
        )
        ratios = Ratios.of(*values)
        with serial_blas():
            curves = [fit_curve(feature, self.curve_rows) for feature in self.drawn]
        return {
            "share": ratios.value if total > 0 else np.zeros(len(gains)),
            "share_std_error": ratios.error if total > 0 else np.zeros(len(gains)),
            "alone": normalized(shares.alone),
            "unique": np.append(pooled.normalized, [normalized(shares.last_unique)] * has_rest),
            "pvalue": np.append(self.result.pvalue, [np.nan] * has_rest),
            "curves": curves + [no_curve(self.curve_rows, "varies")] * has_rest,
            "total": float(total),
            "result": self.result,
            "shares": shares,
            "gains": values,
            "ratios": ratios,
        }


@dataclass(frozen=True)
class Report:
    """Arrays have an entry for each row of the explanation, in units of `normalized`."""

    share: Floats
    share_std_error: Floats
    alone: Floats
    unique: Floats
    pvalue: Floats
    curves: Sequence[Curve]
    total: float
    result: ImportanceResult
    # For comparisons: what each feature gains on each test row, and the errors of the shares.
    shares: Shares
    gains: RowValues
    ratios: Ratios

    # A segment has these in common with the whole.
    whole: RowFindings
    by_segment: SegmentShares
    names: Sequence[str]
    members: Sequence[tuple[str, ...]]
    stand_ins: Sequence[tuple[str, ...]]
    # How many features to score the row of other columns holds.
    n_hidden: int
    has_y: bool
    # What each curve is of: "the prediction", or a class. A model of several outputs has several.
    outputs: Sequence[str]
    is_probability: bool
    learnt_from: str
    # Those of Sobol-CPI on all the rows, and those of the shares on these rows.
    run_warnings: Sequence[str]
    share_warnings: Sequence[str]

    @classmethod
    def of(
        cls,
        test_set: TestSet,
        schema: Schema,
        sample: Sample,
        players: Players,
        findings: RowFindings,
        by_segment: SegmentShares,
        warnings: Sequence[str],
    ) -> "Report":
        numbers, model = findings.numbers(), test_set.predictor.model
        has_y = test_set.data.y is not None
        names = [feature.name for feature in players.all]
        members = [tuple(schema.labels[j] for j in one.columns) for one in players.all]
        alone, unique = numbers["alone"], numbers["unique"]
        is_shared = (alone > NOTHING) & (unique < _MOSTLY_SHARED * alone)
        overlaps = [own if is_shared[i] else [] for i, own in enumerate(findings.shares.overlaps)]
        return cls(
            **numbers,
            whole=findings,
            by_segment=by_segment,
            names=names,
            members=members,
            stand_ins=_stand_ins(names, members, findings.result._pooled, overlaps),
            n_hidden=players.n_hidden,
            has_y=has_y,
            outputs=_output_names(model.classes, model.names, sample.outputs),
            is_probability=model.classes is not None and not model.gives_scores,
            learnt_from=f"X, as {sample.reason}" if sample.reason else "X_train",
            run_warnings=warnings,
            share_warnings=[*_warnings(sample, has_y, numbers["total"], numbers["share"], names)],
        )

    def take(self, places: Ints) -> "Report":
        """Give the report on some of its rows. A segment of a segment is taken from the whole."""
        own, rows = self.result._pooled.rows, self.whole.result._pooled.rows
        places = np.searchsorted(rows.positions, own.positions[places])
        if not len(scored := np.flatnonzero(np.isin(rows.scored, places))):
            raise UndefinedOnRows(NO_WEIGHT)
        shares, sample = self.by_segment.take(scored)
        numbers = self.whole.take(places, scored, shares).numbers()
        if sample is None:
            return replace(self, **numbers)
        warnings = _warnings(sample, self.has_y, numbers["total"], numbers["share"], self.names)
        learnt_from = f"X, as {sample.reason}"
        return replace(self, **numbers, learnt_from=learnt_from, share_warnings=[*warnings])

    @property
    def warnings(self) -> list[str]:
        return [*self.run_warnings, *self.share_warnings]

    @property
    def surrogate_error(self) -> Floats:
        """How far each share may move if the surrogate is fitted again."""
        missed = self.shares.missed * max(self.total, 0)
        return SURROGATE_NOISE * np.sqrt(missed * np.abs(self.share))

    @property
    def loss(self) -> LossLabel:
        return self.result._pooled.loss

    @property
    def has_gain(self) -> bool:
        return self.total > 0

    @property
    def unattributed(self) -> float:
        return self.total - float(self.share.sum())

    @property
    def n_tested(self) -> int:
        """The number of rows, without any for the other columns."""
        return len(self.result.feature_names)

    @property
    def ranking(self) -> Ints:
        """The tested rows from the largest share, or from the most telling if there is no gain."""
        sizes = self.share if self.has_gain else self.alone
        return np.argsort(-sizes[: self.n_tested], kind="stable")

    def is_selected(self, level: float, adjust: str, least: float | None = None) -> Bools:
        """Test all rows at once, and with `least` that their `unique` exceeds it.

        They were picked from all features, so the others count too.
        """
        found, pooled = np.zeros(len(self.names), dtype=bool), self.result._pooled
        if self.has_y:
            pvalues = self.pvalue[: self.n_tested]
            if least is not None:
                pvalues = np.maximum(
                    pvalues, pooled.pvalues_above(least * abs(pooled.constant_loss))
                )
            pvalues = np.append(pvalues, np.ones(self.n_hidden))
            found[: self.n_tested] = adjusted(pvalues, adjust)[: self.n_tested] <= level
        return found

    @cached_property
    def is_discovered(self) -> Bools:
        return self.is_selected(MARKED_FDR, "bh")

    @property
    def is_needed(self) -> Bools:
        """Whether something is clearly lost without each row. Without y, its size must tell."""
        return self.is_discovered if self.has_y else self.unique > NOTHING


def _stand_ins(
    names: Sequence[str],
    members: Sequence[Sequence[str]],
    pooled: PooledResult,
    overlaps: Sequence[Sequence[int]],
) -> list[tuple[str, ...]]:
    """Name the rows that determine each feature, and then those that tell the same about y."""
    row_of = {label: name for name, own in zip(names, members, strict=True) for label in own}
    row_of |= {name: name for name in names if name not in row_of}
    determining = [*(entry.stand_ins for entry in pooled.diagnostics), ()]
    found = []
    for name, labels, rows in zip(names, determining, overlaps, strict=False):
        own = [row_of[label] for label in labels if label in row_of] + [names[row] for row in rows]
        # The row of lesser columns says least, so it comes last.
        own.sort(key=lambda other: other in names[len(pooled.diagnostics) :])
        found.append(tuple(other for other in dict.fromkeys(own) if other != name))
    return found


def _output_names(classes: Any, names: Any, outputs: Ints) -> list[str]:
    if classes is not None:
        labels = [*map(str, classes.tolist()), "other labels"]
        return [labels[output] for output in outputs.tolist()]
    if len(outputs) == 1:
        return ["prediction"]
    return [str(names[output]) if names else f"output {output}" for output in outputs.tolist()]


def _warnings(
    sample: Sample, has_y: bool, total: float, share: Floats, names: Sequence[str]
) -> Iterator[str]:
    if not total > 0:
        advice = " To see what drives the predictions themselves, call explain without y."
        yield "There is no gain over a constant to share, so every share is 0." + advice * has_y
        return
    if sample.has_drifted and not sample.reason:
        yield (
            "X_train is unlike X, which has too few rows to learn from instead. The shares may be "
            "far off. Pass more rows in X, or an X_train that is like them."
        )
    remedy = "They are learnt from X_train, where more rows would help. Those need no labels."
    if sample.reason:
        remedy = f"They are learnt within X, as {sample.reason}. More rows or groups would help."
    if total - share.sum() > max(_MISSED * total, _POINT):
        reached = max(share.sum(), 0) / total
        yield f"The shares reach only {reached:.0%} of what the model explains. {remedy}"
    if share.sum() - total > max(_EXCEEDED * total, _FAR_BELOW) and not sample.reason:
        yield (
            f"The shares add up to {share.sum() / total:.0%} of what the model explains. It is "
            "overfitted, and they describe a smoother model, which would do better. An X_train of "
            "rows that it was not fitted on would bring them closer to this one."
        )
    if (share < -_FAR_BELOW).any():
        cause = "Either that harms the model, or the shares" if has_y else "So the shares"
        yield (
            f"The share of {listing(compress(names, share < -_FAR_BELOW))} is far below 0. {cause} "
            f"are poorly estimated. {remedy}"
        )
