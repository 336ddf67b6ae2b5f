"""The contents of a `Comparison`: results lined up by feature, and tested for differences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from .._inference.equality import Ratios, RowValues, factor_for_groups, paired_test, unpaired_test
from .._inference.tests import adjusted
from .._runtime.messages import listing
from .._thresholds import MIN_COMPARED_GROUPS, MIN_COMPARED_ROWS, SAMPLER_NOISE
from .._types import Bools, Floats, Ints
from .result import MARKED_FDR
from .stored import EXPLAIN, Stored, model_losses

# An importance grows with the part of the feature that the other columns leave unexplained. This
# factor between results is worth a mark.
_MOVED = 1.25
# So is this factor between the numbers of rows that the results were learnt from.
_UNEQUAL = 2


class Obstacle(Enum):
    """Why a result is left out of the tests."""

    FEW_ROWS = (
        f"too small to test, with under {MIN_COMPARED_ROWS} rows (unequal weights count as fewer)"
    )
    FEW_GROUPS = (
        f"too small to test, with under {MIN_COMPARED_GROUPS} groups (unequal sizes count as fewer)"
    )
    NO_GAIN = "no shares, since the model does no better than a constant"
    NO_LOSS = "nothing to explain, since a constant makes no error there"
    NO_ERRORS = "no standard errors"


@dataclass(frozen=True)
class Changes:
    """Matrices are results by features, with NaN where a result lacks a feature."""

    labels: Sequence[Any]
    results: Sequence[Stored]
    is_paired: bool
    # Whether a pair's samplers, or its refits, differ by chance.
    has_two_seeds: bool
    names: Sequence[str]
    # The index of each feature in each result, or -1.
    places: Ints
    values: Floats
    errors: Floats
    # How far each value may lie from the others by chance, as a standard error.
    null_errors: Floats
    pvalue: Floats
    # That the model's loss is the same part of the best constant's in all results.
    loss_pvalue: float
    obstacles: Sequence[Obstacle | None]

    @classmethod
    def of(cls, by_label: Mapping[Any, Stored], pair: Sequence[RowValues]) -> "Changes":
        """Test the results as independent samples, or as a `pair` on the same rows."""
        labels, results = list(by_label), list(by_label.values())
        names, places = _line_up(labels, results)
        obstacles, sizes = [_obstacle(result) for result in results], _sizes(results)
        # Where all shares come from one fit of the surrogate, its errors are no difference.
        are_apart = len({result.surrogate for result in results}) > 1
        fit_errors = [result.surrogate_error * are_apart for result in results]
        widened = [one.features.widened(own) for one, own in zip(results, fit_errors, strict=True)]
        ratios = _stacked(widened, places)
        tested = _only(ratios, [obstacle is None for obstacle in obstacles])
        pvalue, null_errors = unpaired_test(_allowing_for_groups(tested, results), sizes)

        has_two_seeds = False
        if pair:
            has_fits = results[0].method not in (EXPLAIN, "PFI")
            if has_two_seeds := has_fits and pair[0].pooled.seed != pair[1].pooled.seed:
                fit_errors = [SAMPLER_NOISE * result.features.error for result in results]
            pair = [one.widened(own) for one, own in zip(pair, fit_errors, strict=True)]
            shared = np.flatnonzero(~np.isnan(pvalue))
            pvalue[shared] = paired_test(pair, places[:, shared])

        shown = _only(ratios, [obstacle is not Obstacle.NO_GAIN for obstacle in obstacles])
        return cls(
            labels=labels,
            results=results,
            is_paired=bool(pair),
            has_two_seeds=has_two_seeds,
            names=names,
            places=places,
            values=shown.value,
            errors=shown.error,
            null_errors=null_errors,
            pvalue=pvalue,
            loss_pvalue=_loss_pvalue(results, obstacles, pair),
            obstacles=obstacles,
        )

    @property
    def quantity(self) -> str:
        return "share" if self.results[0].method == EXPLAIN else "normalized importance"

    @property
    def relative_losses(self) -> Floats:
        return np.array([result.relative_loss.value[0] for result in self.results])

    @property
    def is_tested(self) -> Bools:
        return np.array([obstacle is None for obstacle in self.obstacles])

    @property
    def tested_values(self) -> Floats:
        return np.where(self.is_tested[:, None], self.values, np.nan)

    @cached_property
    def ranges(self) -> Floats:
        """How far each feature's highest tested value lies above its lowest."""
        values = self.tested_values
        ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
        return np.where(np.isnan(self.pvalue), np.nan, ranges)

    def is_selected(self, level: float, adjust: str) -> Bools:
        found, is_tested = np.zeros(len(self.names), dtype=bool), ~np.isnan(self.pvalue)
        if is_tested.any():
            found[is_tested] = adjusted(self.pvalue[is_tested], adjust) <= level
        return found

    @cached_property
    def is_different(self) -> Bools:
        return self.is_selected(MARKED_FDR, "bh")

    @property
    def is_doubtful(self) -> Bools:
        """Whether each feature differs, but its sampler is doubtful or is not the same in all."""
        pairs = list(zip(self.results, self.places, strict=True))
        flags = [result.is_doubtful[own] & (own >= 0) for result, own in pairs]
        left = [np.where(own >= 0, 1 - result.explained[own], np.nan) for result, own in pairs]
        has_moved = np.fmax.reduce(left) > _MOVED * np.fmin.reduce(left)
        return (np.any(flags, axis=0) | has_moved) & self.is_different

    @property
    def constant_losses(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                np.array([result.baseline_loss for result in self.results]) / self.relative_losses
            )

    @property
    def ranking(self) -> Ints:
        """The features that differ, from the largest difference, and then the largest others."""
        largest = np.fmax.reduce(np.abs(self.values), initial=0)
        return np.lexsort((-np.where(self.is_different, self.ranges, largest), ~self.is_different))

    @property
    def missing(self) -> dict[Any, list[str]]:
        """The features that each result lacks, for those that lack any."""
        return {
            label: [self.names[feature] for feature in np.flatnonzero(own < 0).tolist()]
            for label, own in zip(self.labels, self.places, strict=True)
            if (own < 0).any()
        }

    @property
    def warnings(self) -> list[str]:
        """Say which results are not tested, and which may differ only by what they learnt from."""
        learnt = np.array([result.learnt_rows for result in self.results])
        learnt[~self.is_tested] = np.nan
        few, many = np.fmin.reduce(learnt), np.fmax.reduce(learnt)
        if not many > _UNEQUAL * few:
            return self._left_out
        return [
            *self._left_out,
            f"The results were learnt within their own rows, {few:,.0f} in one and {many:,.0f} in "
            "another. Fewer rows teach less, which can look like a change. Pass the same X_train "
            "to all, or split one result.",
        ]

    @property
    def _left_out(self) -> list[str]:
        pairs = list(zip(self.labels, self.obstacles, strict=True))
        return [
            f"Not tested: {listing(label for label, own in pairs if own is obstacle)}. Reason: "
            f"{obstacle.value}."
            for obstacle in dict.fromkeys(filter(None, self.obstacles))
        ]


def _line_up(labels: Sequence[Any], results: Sequence[Stored]) -> tuple[list[str], Ints]:
    """List the features of all results, and find each one's index in each result."""
    name_of, taken = dict[Any, str](), set[str]()
    for label, result in zip(labels, results, strict=True):
        for key, name in zip(result.keys, result.names, strict=True):
            if key not in name_of:
                # Rows of two explanations may have one name for different columns.
                name_of[key] = f"{name} ({label})" if name in taken else name
                taken.add(name_of[key])
    indices = ({key: index for index, key in enumerate(result.keys)} for result in results)
    return list(name_of.values()), np.array([[own.get(k, -1) for k in name_of] for own in indices])


def _stacked(by_result: Sequence[Ratios], places: Ints) -> Ratios:
    pairs = zip(by_result, places, strict=True)
    fields = [np.where(own >= 0, np.array(ratios)[:, own], np.nan) for ratios, own in pairs]
    return Ratios(*np.stack(fields, axis=1))


def _only(ratios: Ratios, is_kept: Sequence[bool]) -> Ratios:
    """Put NaN for the results that are not kept."""
    return Ratios(*(np.where(np.array(is_kept)[:, None], field, np.nan) for field in ratios))


def _allowing_for_groups(ratios: Ratios, results: Sequence[Stored]) -> Ratios:
    units = np.array([[result.effective_units] for result in results])
    has_groups = units != np.array([[result.effective_rows] for result in results])
    factors = np.where(has_groups, factor_for_groups(units), 1.0)
    return ratios._replace(error=factors * ratios.error, scale_error=factors * ratios.scale_error)


def _loss_pvalue(
    results: Sequence[Stored], obstacles: Sequence[Obstacle | None], pair: Sequence[RowValues]
) -> float:
    """Test the model's loss like a single feature. A result needs no shares for that."""
    has_loss = [obstacle in (None, Obstacle.NO_GAIN) for obstacle in obstacles]
    places = np.zeros((len(results), 1), dtype=np.int64)
    if pair and all(has_loss):
        losses = [RowValues(model_losses(one.pooled), one.pooled, np.zeros(1)) for one in pair]
        return float(paired_test(losses, places)[0])
    ratios = _stacked([result.relative_loss for result in results], places)
    ratios = _allowing_for_groups(_only(ratios, has_loss), results)
    return float(unpaired_test(ratios, _sizes(results))[0][0])


def _sizes(results: Sequence[Stored]) -> Floats:
    """Count each result's rows, or its groups if some result tells no more than those."""
    rows, units = np.array([(one.effective_rows, one.effective_units) for one in results]).T
    tells_only_groups = np.isnan(rows) & ~np.isnan(units)
    return np.nan_to_num(units if tells_only_groups.any() else rows, nan=1.0)


def _obstacle(result: Stored) -> Obstacle | None:
    if result.effective_rows < MIN_COMPARED_ROWS:
        return Obstacle.FEW_ROWS
    if result.effective_units < MIN_COMPARED_GROUPS:
        return Obstacle.FEW_GROUPS
    if result.method == EXPLAIN and not result.features.value.any():
        return Obstacle.NO_GAIN
    if np.isnan(result.features.value).all():
        return Obstacle.NO_LOSS
    if np.isnan(result.effective_units) or np.isnan(result.features.error).all():
        return Obstacle.NO_ERRORS
    return None
