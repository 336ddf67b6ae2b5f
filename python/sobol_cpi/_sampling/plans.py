"""Plans: frozen recipes from which any draw of a block of features can be made, in any process.

Draws have the shape (drawn columns, draws, rows). The *drawn columns* of a block are the table
columns of its first feature, then those of its second, and so on.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _native
from .._backend import Backend
from .._data.columns import Columns
from .._data.facts import ColumnFacts
from .._data.levels import level_numbers
from .._data.schema import ORDINAL, Feature
from .._data.table import Table
from .._runtime.messages import listing
from .._types import Bools, Floats, Ints, Keys, Lists


class FeatureDiagnostics(NamedTuple):
    """How one feature is drawn. Results show these fields under `diagnostics`."""

    sampler: str
    # The share of the feature's variance that the other columns explain.
    explained: float = float("nan")
    doubtful: bool = False
    note: str = ""
    # The columns that tell nearly all that the feature does, the closest first.
    stand_ins: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """Give the fields that results show. Stand-ins go into the note, unless it names them."""
        entry = self
        if self.stand_ins and repr(self.stand_ins[0]) not in self.note:
            names = listing(self.stand_ins)
            entry = self.with_note(f"nearly determined by {names}; score them as one group")
        return {name: getattr(entry, name) for name in ("sampler", "explained", "doubtful", "note")}

    def with_note(self, note: str) -> "FeatureDiagnostics":
        return self._replace(note=f"{self.note}; {note}" if self.note else note)


UNREAD = FeatureDiagnostics("none", note="the model never reads it")


class Plan(Protocol):
    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        """Make `count` draws on the rows of `table`, starting from draw number `first`."""


class Block(NamedTuple):
    """Features that are drawn and predicted together."""

    features: Sequence[Feature]
    plan: Plan
    diagnostics: Sequence[FeatureDiagnostics]


class Batch(NamedTuple):
    """Features that are drawn in one way, and a function that plans any run of them."""

    features: Sequence[Feature]
    plan: Callable[[slice], tuple[Plan, Sequence[FeatureDiagnostics]]]


class BoundSampler:
    """A fitted sampler on one table of test rows. It plans a block at a time, to bound memory."""

    def __init__(
        self,
        batches: Sequence[Batch],
        fixed: Mapping[Feature, FeatureDiagnostics] | None = None,
        one_hot_sets: Sequence[Sequence[str]] = (),
        contradicted: frozenset[Feature] = frozenset(),
    ) -> None:
        self.batches = [batch for batch in batches if len(batch.features)]
        # The features that are drawn, batch after batch.
        self.features = [feature for batch in self.batches for feature in batch.features]
        self.batch_starts = [0, *accumulate(len(batch.features) for batch in self.batches)][:-1]
        # The features whose only possible draw is their own value. They get importance 0.
        self.fixed = dict(fixed or {})
        self.one_hot_sets = one_hot_sets
        # The features with an exact relation in the training rows that these rows do not bear out.
        self.contradicted = contradicted

    def cut(self, max_features: int, max_columns: int, starts: Collection[int]) -> list[slice]:
        """Cut `features` into blocks of bounded size, with a new block at each of `starts`."""
        cuts: list[int] = []
        columns = 0
        for index, feature in enumerate(self.features):
            columns += len(feature.columns)
            if (
                not cuts
                or index in starts
                or index - cuts[-1] == max_features
                or columns > max_columns
            ):
                cuts.append(index)
                columns = len(feature.columns)
        return [slice(start, stop) for start, stop in pairwise([*cuts, len(self.features)])]

    def plan(self, block: slice) -> Block:
        """Plan the draws of ``features[block]``."""
        plans, diagnostics = [], list[FeatureDiagnostics]()
        for batch, start in zip(self.batches, self.batch_starts, strict=True):
            run = slice(max(block.start - start, 0), min(block.stop - start, len(batch.features)))
            if run.start < run.stop:
                plan, own = batch.plan(run)
                plans.append(plan)
                diagnostics += own
        return Block(
            self.features[block], plans[0] if len(plans) == 1 else Stacked(plans), diagnostics
        )


@dataclass(frozen=True)
class ResidualPlan:
    """The paper's draw: a location plus a permuted residual. Columns with one key move together."""

    location: Floats
    residuals: Floats
    keys: Keys

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        return backend.permute_residuals(self.location, self.residuals, self.keys, first, count)


@dataclass(frozen=True)
class GaussianPlan:
    """A location plus normal noise with the covariance of the residuals, for one feature."""

    location: Floats
    residuals: Floats
    key: int

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        width, rows = self.location.shape
        sizes = np.abs(self.residuals).max(axis=1, keepdims=True) + np.finfo(float).tiny
        variances, axes = np.linalg.eigh(
            (self.residuals / sizes) @ (self.residuals / sizes).T / rows
        )
        root = sizes * (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        streams = (np.random.default_rng([self.key, first + draw]) for draw in range(count))
        noise = [root @ stream.standard_normal((width, rows)) for stream in streams]
        return self.location[:, None] + np.stack(noise, axis=1)


@dataclass(frozen=True)
class StratifiedPlan:
    """A location plus a residual that is permuted within `strata`, for one feature."""

    values: Floats
    location: Floats
    strata: Ints
    key: int

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        donors = backend.local_donors(self.strata, self.key, first, count)
        shifted = self.location[:, None] + (self.values - self.location)[:, donors]
        return np.where(donors == np.arange(len(self.strata)), self.values[:, None], shifted)


@dataclass(frozen=True)
class DonorPlan:
    """A class for each row, then a similar row of that class, which lends labels and residuals."""

    donors: _native.Donors

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        return self.donors.draw(first, count)


@dataclass(frozen=True)
class Stacked:
    """The plans of consecutive features."""

    plans: Sequence[Plan]

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        return np.concatenate([plan.draw(first, count, backend, table) for plan in self.plans])


@dataclass(frozen=True)
class ByFold:
    """Plans that each cover the rows of one fold."""

    # The fold of each row.
    folds: Ints
    plans: Sequence[Plan]

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        joined = np.concatenate([plan.draw(first, count, backend, table) for plan in self.plans], 2)
        return np.take(joined, np.argsort(np.argsort(self.folds, kind="stable")), axis=2)


@dataclass(frozen=True)
class Conformed:
    """A plan whose draws are moved to values that their columns can hold.

    Every predictor then sees the same draws. The indices here are those of drawn columns.
    """

    plan: Plan
    # These take only the values `held` by the test rows, and `known` ones between them.
    snapped: Ints
    held: Floats
    known: Lists
    # These stay between `low` and `high`.
    bounded: Ints
    low: Floats
    high: Floats
    # These are rounded to a narrower float.
    precisions: dict[type, Ints]

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        draws = np.ascontiguousarray(self.plan.draw(first, count, backend, table))
        if len(self.snapped):
            _native.snap(draws, self.snapped, self.held, self.known)
        draws[self.bounded] = draws[self.bounded].clip(
            self.low[:, None, None], self.high[:, None, None]
        )
        for precision, rounded in self.precisions.items():
            own = slice(None) if len(rounded) == len(draws) else rounded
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
    """Make `plan`, which draws these table `columns`, give only values that they can hold.

    Only a value that was shifted by a residual can be out of place. With `keeps_signs`, a column of
    one sign stays in its observed range, since the model may take its logarithm.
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


def strata_of(columns: Floats) -> Ints:
    """Label the rows, so that those which agree on all `columns` share a label. NaN equals NaN."""
    labels = np.zeros(columns.shape[1], dtype=np.int64)
    for values in columns:
        codes = level_numbers(values)
        labels = level_numbers(labels * (codes.max() + 1) + codes)
    return labels
