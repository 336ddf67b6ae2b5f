"""The contents of an `Explanation`, put together from the shares, Sobol-CPI and the curves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from .._explaining.effects import Curve
from .._explaining.players import Players
from .._explaining.sample import Sample
from .._explaining.shares import Shares
from .._inference.differences import LossDifferences
from .._inference.folds import PooledResult
from .._inference.tests import adjusted
from .._losses.loss import LossLabel
from .._runtime.messages import listing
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


@dataclass(frozen=True)
class Report:
    """Arrays have an entry for each row of the explanation, in units of `normalized`."""

    names: Sequence[str]
    members: Sequence[tuple[str, ...]]
    share: Floats
    share_std_error: Floats
    alone: Floats
    unique: Floats
    pvalue: Floats
    stand_ins: Sequence[tuple[str, ...]]
    curves: Sequence[Curve]
    total: float
    # Sobol-CPI, which has all rows but any last one for the other columns.
    result: ImportanceResult
    # How many features to score that last row holds.
    n_hidden: int
    has_y: bool
    # What each curve is of: "the prediction", or a class. A model of several outputs has several.
    outputs: Sequence[str]
    is_probability: bool
    learnt_from: str
    warnings: Sequence[str]

    @classmethod
    def of(
        cls,
        sample: Sample,
        players: Players,
        shares: Shares,
        result: ImportanceResult,
        curves: Sequence[Curve],
        warnings: Sequence[str],
    ) -> "Report":
        data, pooled, labels = sample.test_set.data, result._pooled, sample.schema.labels
        unit = abs(pooled.constant_loss) or np.nan

        def normalized(values: Floats) -> Floats:
            return np.average(values, axis=-1, weights=data.weights) / unit

        # A share is a ratio, so the constant's loss on each row adds to its error.
        share = normalized(shares.share)
        constant_losses = shares.total + sample.test_set.losses[0].baseline_losses
        relative = constant_losses / (pooled.constant_loss or np.nan)
        moves = shares.share / unit - np.outer(share, relative)
        errors = LossDifferences.of(moves, data.weights, data.groups, data.time).std_error
        errors = np.hypot(errors, shares.sampling_error / unit)
        total, alone = (
            (pooled.constant_loss - pooled.baseline_loss) / unit,
            normalized(shares.alone),
        )
        if not total > 0:
            share, errors = np.zeros(len(share)), np.zeros(len(share))

        has_rest, model = players.rest is not None, sample.test_set.predictor.model
        unique = np.append(pooled.normalized, [normalized(shares.last_unique)] * has_rest)
        names = [feature.name for feature in players.all]
        members = [tuple(labels[j] for j in feature.columns) for feature in players.all]
        is_shared = (alone > NOTHING) & (unique < _MOSTLY_SHARED * alone)
        overlaps = [own if is_shared[row] else [] for row, own in enumerate(shares.overlaps)]
        return cls(
            names,
            members,
            share,
            errors,
            alone,
            unique,
            np.append(result.pvalue, [np.nan] * has_rest),
            _stand_ins(names, members, pooled, overlaps),
            curves,
            float(total),
            result,
            players.n_hidden,
            data.y is not None,
            _output_names(model.classes, model.names, sample.outputs),
            model.classes is not None and not model.gives_scores,
            f"X, as {sample.reason}" if sample.reason else "X_train",
            [*warnings, *_warnings(sample, total, share, names)],
        )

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


def _warnings(sample: Sample, total: float, share: Floats, names: Sequence[str]) -> Iterator[str]:
    has_y = sample.test_set.data.y is not None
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
