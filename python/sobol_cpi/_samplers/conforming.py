"""Moving draws to values that their columns can hold, so every predictor sees the same ones."""

from dataclasses import dataclass

import numpy as np

from .._kernels.api import Kernels
from .._records import Lists
from .._tables.base import Table
from .._tables.columns import Columns
from .._tables.kinds import ORDINAL
from .._types import Bools, Floats, Ints
from .api import Plan
from .columns import ColumnFacts


@dataclass(frozen=True)
class Conformed:
    """`snapped`, `bounded` and the values of `precisions` are slots of the block."""

    plan: Plan
    # These take only the values `held` by the test rows, and `known` ones between them.
    snapped: Ints
    held: Floats
    known: Lists
    bounded: Ints
    low: Floats
    high: Floats
    precisions: dict[type, Ints]

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        draws = np.ascontiguousarray(self.plan.draw(first, count, kernels, table))
        if len(self.snapped):
            kernels.snap(draws, self.snapped, self.held, self.known)
        draws[self.bounded] = draws[self.bounded].clip(
            self.low[:, None, None], self.high[:, None, None]
        )
        for precision, slots in self.precisions.items():
            own = slice(None) if len(slots) == len(draws) else slots
            draws[own] = draws[own].astype(precision)
        return draws


def conformed(
    plan: Plan,
    test: Columns,
    facts: ColumnFacts,
    columns: Ints,
    is_shifted: Bools,
    keeps_signs: bool,
) -> Plan:
    """`columns` are those of the block's slots. Only values that were shifted can be out of place.

    With `keeps_signs`, a column of one sign stays in its observed range: it may meet a logarithm.
    """
    storage = [test.storage[column] for column in columns.tolist()]
    forms = np.array([one.form for one in storage])
    is_snapped = is_shifted & ((facts.kinds[columns] == ORDINAL) | (forms != "float"))
    has_one_sign = (facts.low[columns] >= 0) | (facts.high[columns] <= 0)
    is_bounded = is_shifted & ~is_snapped & has_one_sign & keeps_signs
    precisions = {
        precision: np.flatnonzero(is_shifted & [one.precision is precision for one in storage])
        for precision in {one.precision for one in storage} - {np.float64}
    }
    if not (is_snapped.any() or is_bounded.any() or precisions):
        return plan
    known = facts.supports.take(columns[is_snapped])
    form = forms[is_snapped][known.item_lists]
    known = known.where((form == "float") | ((form != "opaque") & (known.items % 1 == 0)))
    bounded = columns[is_bounded]
    return Conformed(
        plan,
        np.flatnonzero(is_snapped),
        test[columns[is_snapped]],
        known,
        np.flatnonzero(is_bounded),
        np.fmin(np.fmin.reduce(test[bounded], axis=1), facts.low[bounded]),
        np.fmax(np.fmax.reduce(test[bounded], axis=1), facts.high[bounded]),
        precisions,
    )
