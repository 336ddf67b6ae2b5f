"""Naming the *stand-ins* of a feature: the columns that tell nearly all that it does.

Such a feature adds next to nothing given the others, however much y depends on it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._data.schema import Feature, names_of
from .._types import Ints
from .plans import UNREAD, Batch, FeatureDiagnostics, Plan
from .relations import LOOKED_UP

# Beyond this share of a feature's variance, its importance is under a tenth of what it tells.
_NEARLY_DETERMINED = 0.9
# A column is named if the feature depends on it at least a third as much as on the closest one.
_MAX_NAMED, _CLOSE = 3, 1 / 3


@dataclass(frozen=True)
class StandIns:
    """What a fit has learnt of how its features depend on the other columns."""

    labels: Sequence[str]
    # The row of each feature in `dependence`, which is features by table columns.
    rows: Mapping[Feature, int]
    dependence: sparse.csr_array
    # For a feature that is an exact function of other columns, those columns.
    exact: Mapping[Feature, Sequence[int] | Ints]

    def named(self, feature: Feature, diagnostics: FeatureDiagnostics) -> FeatureDiagnostics:
        """Add the feature's stand-ins to its diagnostics, if it has any."""
        if feature in self.exact and not diagnostics.explained < _NEARLY_DETERMINED:
            columns = self.exact[feature]
        elif diagnostics.explained >= _NEARLY_DETERMINED:
            columns = self._closest(feature)
        else:
            return diagnostics
        return diagnostics._replace(stand_ins=tuple(self.labels[j] for j in columns))

    def naming(self, batch: Batch) -> Batch:
        """Make the plans of a batch name the stand-ins too."""

        def plan(run: slice) -> tuple[Plan, Sequence[FeatureDiagnostics]]:
            own, diagnostics = batch.plan(run)
            return own, list(map(self.named, batch.features[run], diagnostics))

        return Batch(batch.features, plan)

    def _closest(self, feature: Feature) -> Ints:
        row = self.rows[feature]
        span = slice(*self.dependence.indptr[row : row + 2])
        columns, scores = self.dependence.indices[span], self.dependence.data[span]
        scores = np.where(np.isin(columns, feature.columns), 0.0, scores.round(6))
        order = np.argsort(-scores, kind="stable")[:_MAX_NAMED]
        return columns[order[scores[order] > _CLOSE * scores.max(initial=0)]]


def with_mutual_stand_ins(
    features: Sequence[Feature], noted: Mapping[int, FeatureDiagnostics]
) -> list[FeatureDiagnostics]:
    """Give the diagnostics of all features, from those that were `noted` by their index.

    The others were not drawn. Each of those names the features for which it is the only stand-in:
    a model may read just one of two copies, and nothing is then learnt of the other.
    """
    entries, copied = [UNREAD] * len(features), dict[str, list[str]]()
    for index, entry in sorted(noted.items()):
        entries[index], feature = entry, features[index]
        # What is looked up from a key, as a state is from a postcode, does not give that key.
        is_copy = len(entry.stand_ins) == len(feature.columns) == 1
        if is_copy and not entry.note.startswith(LOOKED_UP):
            copied.setdefault(entry.stand_ins[0], []).append(feature.name)
    for index, name in enumerate(names_of(features) if copied else ()):
        if name in copied and entries[index] == UNREAD:
            entries[index] = UNREAD._replace(stand_ins=tuple(copied[name]))
    return entries
