"""Moving draws to values that their columns can hold, so every predictor sees the same ones."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Kernels
from .._tables.base import Columns, Table
from .._types import Array, Bools, Floats, Ints
from .base import Plan
from .roles import Roles


@dataclass
class Conformed:
    plan: Plan
    # By position in the block: the only values allowed, the range allowed, and narrow float types.
    supports: dict[int, Floats]
    ranges: dict[int, tuple[float, float]]
    precisions: dict[type, list[int]]

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        draws = self.plan.draw(first, count, kernels, table)
        for slot, support in self.supports.items():
            # Just off the midpoint, where sums of whole numbers land and rounding would decide.
            bounds = support[:-1] + np.diff(support) * (0.5 + 1e-7)
            np.copyto(
                draws[slot],
                support[np.searchsorted(bounds, draws[slot])],
                where=~np.isnan(draws[slot]),
            )
        for slot, (low, high) in self.ranges.items():
            np.clip(draws[slot], low, high, out=draws[slot])
        for precision, slots in self.precisions.items():
            draws[slots] = draws[slots].astype(precision)
        return draws


def conformed(plan: Plan, table: Columns, columns: Ints, is_drawn: Bools, roles: Roles) -> Plan:
    result = Conformed(plan, {}, {}, {})
    for slot, column in zip(
        np.flatnonzero(is_drawn).tolist(), columns[is_drawn].tolist(), strict=True
    ):
        storage, known = table.storage[column], roles.supports.get(column)
        if known is not None or storage.form != "float":
            if len(support := _support(table.values[column], known, storage.form)):
                result.supports[slot] = support
        elif column in roles.ranges:
            (low, high), values = roles.ranges[column], table.values[column]
            result.ranges[slot] = (
                np.fmin.reduce(values, initial=low),
                np.fmax.reduce(values, initial=high),
            )
        if storage.precision is not np.float64:
            result.precisions.setdefault(storage.precision, []).append(slot)
    return result if result.supports or result.ranges or result.precisions else plan


def _support(values: Array, known: Floats | None, form: str) -> Floats:
    """The values that a column holds here, and those between them that it held in training."""
    support = np.unique(values[~np.isnan(values)]).astype(float)
    if known is None or form == "opaque" or not len(support):
        return support
    usable = (known > support[0]) & (known < support[-1]) & ((form == "float") | (known % 1 == 0))
    return np.union1d(support, known[usable])
