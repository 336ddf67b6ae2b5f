"""The loop with its safety net: the sampler is checked on the test rows, and refitted if stale.

A sampler learns from the training rows, and the test rows may be later ones. If it does not hold on
them, it is cross-fitted within them, and its features go through the loop once more.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ._data.schema import Feature, index_finder
from ._inference.checks import Checks
from ._inference.folds import FoldResult
from ._resample import Resampling, resample
from ._sampling.sampler import BaseSampler
from ._test_set import TestSet

_REFITTED = "drawn by a fit within the test rows, since that of the training rows does not hold"


def resample_and_repair(
    test_set: TestSet,
    sampler: BaseSampler,
    features: Sequence[Feature],
    options: Resampling,
    checks: Checks | None,
) -> list[FoldResult]:
    """Score `features` under each loss, with the `checks` unless the method has no tests."""
    if checks is None:
        return resample(test_set, sampler, features, options).folds
    first = resample(test_set, sampler, features, options, checks.needs_lead)
    checked = checks.apply(first.folds, features, first.leads)

    # A false exact relation gives importance 0, so every built-in sampler is refitted for that.
    stale = [first.contradicted.union(one.stale if checks.repairs else ()) for one in checked]
    index_of = index_finder(features)
    again = sorted(frozenset[Feature]().union(*stale), key=index_of)
    if not again or (refitted := sampler.within(test_set.data)) is None:
        return [one.fold for one in checked]

    second = resample(test_set, refitted, again, options, checks.needs_lead)
    rechecked = checks.apply(second.folds, again, second.leads)
    results = []
    for before, after, own in zip(checked, rechecked, stale, strict=True):
        # The test rows may be too few for a better fit, or the misfit may be of another kind.
        better = [
            index
            for index, feature in enumerate(again)
            if feature in own
            and after.stale.get(feature, 0) < before.stale.get(feature, np.inf) / 2
        ]
        noted = [one.with_note(_REFITTED) for one in after.fold.diagnostics]
        places = [index_of(again[index]) for index in better]
        results.append(
            before.fold.with_features(places, replace(after.fold, diagnostics=noted), better)
        )
    return results
