"""Tests that a normalized value is the same in several results.

Such a value is a ratio of two means over the rows: of a loss difference, and of the loss of the
best constant. Both are heavy-tailed, so a plain Welch test is far too eager on a small segment.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._thresholds import GROUP_LEVERAGE, LEAST_ERROR, MIN_COMPARED_GROUPS
from .._types import Floats, Ints
from .differences import LossDifferences
from .folds import PooledResult

_ITERATIONS = 6
_CHUNK_CELLS = 2**17


class Ratios(NamedTuple):
    """Some values of one result, as parts of the best constant's loss. Each field has one each."""

    value: Floats
    error: Floats
    # The degrees of freedom of `error`.
    freedom: Floats
    # The relative error of the constant's loss, and its correlation with the value's error.
    scale_error: Floats
    correlation: Floats

    @classmethod
    def of(
        cls, numerators: LossDifferences, pooled: PooledResult, extra: Floats | float = 0.0
    ) -> "Ratios":
        """Normalize the means of values on the rows of `pooled`. Each has an `extra` error too."""
        unit, scale = abs(pooled.constant_loss) or np.nan, _relative_scale(pooled)
        value = numerators.mean / unit
        error, correlation = np.zeros((2, len(value)))
        freedom = np.full(len(value), _most_freedom(numerators))
        for features, values in numerators.chunks():
            # To first order, the error of a ratio is that of the mean of these.
            moves = numerators.with_values(values / unit - np.outer(value[features], scale))
            error[features], correlation[features] = moves.std_error, moves.correlations(scale)
            freedom[features] = _freedom(moves)
        scale_error = np.full(len(value), numerators.with_values(scale[None]).std_error[0])
        return cls(value, error, freedom, scale_error, correlation).widened(extra)

    def widened(self, extra: Floats | float) -> "Ratios":
        """Add an error that is independent of the rows."""
        error = np.hypot(self.error, extra)
        return self._replace(
            error=error, correlation=self.correlation * self.error / error.clip(1e-300)
        )

    def variance_at(self, common: Floats) -> Floats:
        """Give the variance of each value, if `common` is the true one (Fieller 1954).

        One wild y shrinks all of a result's values and their errors alike. This allows for that.
        """
        of_scale = (self.value - common) * self.scale_error
        cross = 2 * self.correlation * self.error * of_scale
        return (self.error**2 + cross + of_scale**2).clip(0) + LEAST_ERROR**2


def _most_freedom(values: LossDifferences) -> float:
    return max(values.effective_size - 1, 1.0)


def _freedom(values: LossDifferences) -> Floats | float:
    """Give the degrees of freedom of the errors, which unequal weights and groups also lower."""
    most = _most_freedom(values)
    return most if values.freedom is None else np.minimum(values.freedom, most)


def _relative_scale(pooled: PooledResult) -> Floats:
    """Give the best constant's loss on each row, over its mean."""
    losses = pooled.rows.by_row(pooled.rows.loss.constant_losses)
    return losses / (np.average(losses, weights=pooled.differences.weights) or np.nan)


def factor_for_groups(count: Floats | float) -> Floats:
    """Give the factor for a standard error over this effective `count` of groups.

    The largest groups pull the mean towards themselves, and so hide their own deviations. This
    undoes that about as a jackknife would.
    """
    return 1 / (1 - GROUP_LEVERAGE / np.fmax(count, MIN_COMPARED_GROUPS))


def unpaired_test(ratios: Ratios, sizes: Floats) -> tuple[Floats, Floats]:
    """Test independent results, given `ratios` as results by features, with NaN for no value.

    A small result that lacks the rare large values fools Welch's test, which takes each result's
    own variance. One that has such a value fools the test that pools the variances. Neither fools
    both, so this takes the larger p-value. Also returns the larger of each value's two errors.
    """
    is_in = ~np.isnan(ratios.value + ratios.error)
    ratios = Ratios(*(np.where(is_in, np.nan_to_num(field), 0.0) for field in ratios))
    counts, rows = is_in.sum(axis=0), is_in * sizes[:, None]
    fractions = rows / rows.sum(axis=0).clip(1e-300)

    def pooled_variance_at(common: Floats) -> Floats:
        return np.sum(fractions * rows * ratios.variance_at(common), axis=0) / sizes[:, None]

    def spread(variance_at: Callable[[Floats], Floats]) -> tuple[Floats, Floats, Floats]:
        """Find the common value. Returns the mean square around it, the weights and variances."""
        weights = fractions
        for _ in range(_ITERATIONS):
            variances = variance_at(np.sum(weights * ratios.value, axis=0))
            weights = is_in / variances / np.sum(is_in / variances, axis=0)
        squares = (ratios.value - np.sum(weights * ratios.value, axis=0)) ** 2
        return np.sum(is_in * squares / variances, axis=0) / (counts - 1), weights, variances

    with np.errstate(divide="ignore", invalid="ignore"):
        own, weights, own_variances = spread(ratios.variance_at)
        of_pooled, _, pooled_variances = spread(pooled_variance_at)
        # Welch (1951).
        unsure = np.sum(is_in * (1 - weights) ** 2 / ratios.freedom.clip(1), axis=0)
        unsure /= counts**2 - 1
        pvalues = np.maximum(
            special.fdtrc(counts - 1, 1 / (3 * unsure), own / (1 + 2 * (counts - 2) * unsure)),
            special.fdtrc(counts - 1, ratios.freedom.sum(axis=0), of_pooled),
        )
    errors = np.sqrt(np.maximum(own_variances, pooled_variances))
    return np.where(counts > 1, pvalues, np.nan), np.where(is_in, errors, np.nan)


class RowValues(NamedTuple):
    """Values of one result on each row, which a paired test needs."""

    numerators: LossDifferences
    pooled: PooledResult
    # An error in each normalized value that is not due to the rows.
    extra: Floats

    def widened(self, extra: Floats) -> "RowValues":
        return self._replace(extra=np.hypot(self.extra, extra))


def paired_test(pair: Sequence[RowValues], places: Ints) -> Floats:
    """Apply Student's test to each row's difference. `places` are two rows of feature indices."""
    units = [abs(one.pooled.constant_loss) or np.nan for one in pair]
    # The constants differ only if the offsets do.
    gap = _relative_scale(pair[1].pooled) - _relative_scale(pair[0].pooled)
    rows, pvalues = pair[0].numerators, np.ones(places.shape[1])
    extra = np.hypot(pair[0].extra[places[0]], pair[1].extra[places[1]])
    is_changed = pair[0].numerators.is_changed[places[0]] | pair[1].numerators.is_changed[places[1]]
    changed, step = np.flatnonzero(is_changed), max(1, _CHUNK_CELLS // len(gap))
    for chunk in (changed[start : start + step] for start in range(0, len(changed), step)):
        first, second = (
            one.numerators.take(own[chunk]) / unit
            for one, own, unit in zip(pair, places, units, strict=True)
        )
        common = np.average(first + second, axis=1, weights=rows.weights) / 2
        moves = rows.with_values(second - first - np.outer(common, gap))
        error = moves.std_error * (
            1 if rows.groups is None else factor_for_groups(rows.effective_size)
        )
        scores = moves.mean / np.sqrt(error**2 + extra[chunk] ** 2 + LEAST_ERROR**2)
        pvalues[chunk] = 2 * special.stdtr(_freedom(moves), -np.abs(scores))
    return pvalues
