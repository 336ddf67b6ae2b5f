"""The check of the sampler on the test rows, against all the other columns together.

A feature that does not matter is falsely discovered only if two things hold. The sampler misses
part of how the feature depends on the other columns, and the model misses the same part of y.

Under a right sampler the other columns cannot predict a row's lead: see `covariance`. So one check
serves for drift, interactions and categories of many levels alike. It needs to run only on the
features that have a small p-value.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.levels import WithinLevels, level_numbers, sum_by
from .._data.schema import Feature
from .._thresholds import (
    CLUSTERED,
    CLUSTERED_LEVEL,
    MAX_ABSORBED,
    SOME_MISFIT,
    THIN_LEVEL_ROWS,
    THIN_SHARE,
)
from .._types import Floats, Ints
from .covariance import CovarianceTest
from .regressions import OutsideColumns, moments
from .serial import follows_row_order

# A label is coded as numbers in this many ways, to see whether it clusters by a category.
_CODINGS = 4


class Misfit(NamedTuple):
    """What the check found of one feature."""

    # The largest of three scores, each of which is standard normal under a right sampler.
    evidence: float
    # The share of the leads' variance that the other columns predict.
    share: float
    # How much the misfit that was found adds to the normal score of an ordinary test. For a given
    # misfit, that grows as the root of the number of rows.
    harm: float
    # The effective number of rows that carry the leads, which is small for a rare word.
    telling_rows: float
    # The categories within whose levels the feature must be tested.
    absorbed: WithinLevels
    # Whether rows that were given no time show harmful serial dependence in the order they came in.
    follows_order: bool

    @property
    def needs_test(self) -> bool:
        """Whether the feature must also pass the projected covariance test."""
        return bool(self.evidence > SOME_MISFIT or self.absorbed.categories)


def measure_misfit(
    test: CovarianceTest, features: Sequence[Feature], leads: Floats, halves: Ints
) -> list[Misfit]:
    """Check the `leads`, which are features by rows by outputs, on the output that each moves most.

    `halves` parts the rows in two, for a regression that is fitted on each and scored on the other.
    """
    outside, one = test.outside, test.by_output(leads)[0]
    learner, groups = outside.learner(features), outside.data.groups
    own, residuals = one.leads / moments(one.leads)[1], one.responses - one.centres
    residuals /= (noise := moments(residuals)[1])
    # A feature that matters is itself part of y, and a fit of y would learn each row's own lead.
    direct = own * (_mean_product(own, residuals) / _mean_square(own))[:, None]
    error, residuals = _sum_and_error(own, residuals, groups)[1], (residuals - direct).round(9)

    # Can the other columns predict the lead? Each pair of rows from the two halves counts twice,
    # which doubles the variance.
    predicted = learner.out_of_fold(own, halves)
    by_lead = np.divide(*_sum_and_error(own, predicted, groups)) / np.sqrt(2)
    shares = _mean_product(own, predicted).clip(0) ** 2 / _mean_square(predicted)

    # Does the lead follow the part of y that the other columns predict, and the model misses?
    missed = np.zeros(own.shape)
    if test.is_possible:
        missed = (learner.fitted(one.responses - noise * direct) - one.centres) / noise
    by_response = np.divide(*_sum_and_error(own, missed, groups))

    # Does the lead cluster by the levels of a category?
    absorbed, by_levels = _categories_to_absorb(outside, features, own, residuals)

    evidence = np.max([by_lead, by_response, by_levels], axis=0)
    biases = np.maximum(_mean_product(own, missed), _mean_product(predicted, residuals))
    harms = own.shape[1] * biases.clip(0) / error
    telling = own.shape[1] * _mean_square(own) ** 2 / _mean_square(own * own)
    ordered = follows_row_order(own, residuals, outside.data)
    found = zip(evidence, shares, harms, telling, absorbed, ordered, strict=True)
    return [Misfit(*fields) for fields in found]


def _sum_and_error(left: Floats, right: Floats, groups: Ints | None) -> tuple[Floats, Floats]:
    """Sum the products in each row. Also gives the standard errors, if they have mean zero."""
    sums = left * right if groups is None else sum_by(left * right, groups)
    return sums.sum(axis=1), np.sqrt(np.einsum("ij,ij->i", sums, sums)) + 1e-300


def _mean_product(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right) / left.shape[1]


def _mean_square(values: Floats) -> Floats:
    return _mean_product(values, values) + 1e-12


def _categories_to_absorb(
    outside: OutsideColumns, features: Sequence[Feature], leads: Floats, residuals: Floats
) -> tuple[list[WithinLevels], Floats]:
    """Find the categories within whose levels each feature must be tested.

    Also returns the evidence that the sampler has not learnt those levels.
    """
    categories, leads, residuals = outside.categories, _tamed(leads), _tamed(residuals)
    # The more categories there are, the more one of them must stand out.
    bar = max(CLUSTERED, -special.ndtri(CLUSTERED_LEVEL / max(len(categories), 1)))
    evidence, risks = np.zeros((2, len(features), len(categories) + 1))
    values = cache(partial(_as_numbers, outside, features))
    for index, (column, category) in enumerate(categories.items()):
        is_outside = np.array([column not in feature.columns for feature in features])
        evidence[:, index] = is_outside * category.clustering(leads)
        if not outside.facts.is_categorical[column]:
            continue
        is_thin = np.mean(category.sizes < THIN_LEVEL_ROWS) > THIN_SHARE
        # Levels that the model misses turn even a misfit too small to see into a false discovery.
        is_missed = category.clustering(residuals) > bar
        if is_thin or is_missed.any():
            follows = is_outside * np.max([category.clustering(one) for one in values()], axis=0)
            risks[:, index] = follows * is_missed
            # A level with a single test row shows no clustering, and cannot have been learnt well.
            evidence[:, index] = np.maximum(evidence[:, index], follows * is_thin)

    scores, columns = np.maximum(evidence, risks), list(categories)
    order = np.argsort(-scores.round(6), axis=1, kind="stable")
    absorbed = [
        outside.within(tuple(columns[k] for k in ranked[:MAX_ABSORBED] if own[k] > bar))
        for ranked, own in zip(order, scores, strict=True)
    ]
    return absorbed, np.where(evidence.max(axis=1) > bar, evidence.max(axis=1), 0.0)


def _tamed(values: Floats) -> Floats:
    """Cut off standardised values that lie far out, and centre them again."""
    clipped = values.clip(-4, 4)
    clipped -= clipped.mean(axis=1, keepdims=True)
    return clipped


def _as_numbers(outside: OutsideColumns, features: Sequence[Feature]) -> Floats:
    """Code each feature's first column as centred numbers. Returns codings by features by rows.

    The first coding is its ranks. Labels have no order, so they also get some random ones.
    """
    facts = outside.facts
    found = np.zeros((_CODINGS, len(features), len(outside.data.rows)))
    for index, column in enumerate(feature.columns[0] for feature in features):
        codes = level_numbers(facts.coded(outside.data.conditioning, np.array([column]))[0])
        counts, rng = np.bincount(codes), np.random.default_rng(0)
        numbers = (np.cumsum(counts) - counts / 2) / len(codes)
        for coding in range(_CODINGS if facts.is_nominal[column] else 1):
            found[coding, index] = numbers[codes] - numbers[codes].mean()
            numbers = rng.permutation(numbers)
    return found
