"""Features that their keys determine: values are exchanged only among rows with the same keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._tables.columns import Columns
from ..._tables.schema import Feature
from ..api import BoundSampler, Plan, Report
from ..layout import Layout
from ..plans import Stacked, StratifiedPlan, strata_of
from ..relations import Tie

# Training allowed one row in a hundred to break the relation. Far more in the test rows mean that
# other columns have come to matter, which this exchange ignores.
_BROKEN_SHARE = 0.05


def bind_lookups(test: Columns, layout: Layout, ties: Mapping[Feature, Tie]) -> BoundSampler:
    """Where the test rows obey the relation without exception, there is nothing to draw."""
    fixed, drawn = {}, {}
    for feature, key in zip(layout.features, layout.keys.tolist(), strict=True):
        values, tie = test[list(feature.columns)], ties[feature]
        strata = strata_of(test[list(tie.partners)])
        heads, cells = np.unique(strata, return_index=True)[1], strata_of(values)
        exceptions = np.count_nonzero(cells != cells[heads[strata]])
        if not exceptions:
            fixed[feature] = Report("none", note=tie.note)
            continue
        broken = exceptions / (len(strata) - len(heads))
        plan = StratifiedPlan(values, np.zeros_like(values), strata, key)
        drawn[feature] = plan, Report("look-up", 1 - broken, bool(broken > _BROKEN_SHARE), tie.note)
    return BoundSampler([_LookupBatch(list(drawn), list(drawn.values()))], fixed)


@dataclass(frozen=True)
class _LookupBatch:
    features: Sequence[Feature]
    planned: Sequence[tuple[Plan, Report]]

    def plan(self, block: slice) -> tuple[Plan, list[Report]]:
        plans, reports = zip(*self.planned[block], strict=True)
        return Stacked(plans), list(reports)
