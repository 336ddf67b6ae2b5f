"""Regressions within the test rows, each on the columns outside one feature."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _native
from .._data.association import Parts
from .._data.columns import Columns, DenseColumns
from .._data.data import Data
from .._data.facts import ColumnFacts, describe_columns
from .._data.levels import Category, WithinLevels, design_effects, level_numbers
from .._data.schema import Feature
from .._sampling.flexible import require_room_to_learn
from .._thresholds import MANY_LEVELS, REGRESSION_INPUTS
from .._types import Floats, Ints, Lists

# Shortcuts and `predict` differ in their last bits. On this grid, in standard deviations, they
# feed the same trees.
_GRID = 2.0**-10
# In a wide table, plain correlation first picks this many columns, since an association is dearer.
_SCREENED = 2 * REGRESSION_INPUTS
# Columns are ranked by their association with at most this many outputs.
_RANKED_OUTPUTS = 32
_RUN_CELLS = 2**20


class RegressionBatch(NamedTuple):
    """Regressions on the columns of one table, for the flexible learner in Rust."""

    table: _native.RegressionTable
    # Numbers that follow the table's columns, as columns by rows. There may be none.
    hints: Floats
    # For each regression: its columns, and its target on the first rows, which may be all.
    # A target is about standard, or all 0 and 1.
    inputs: Lists
    targets: Floats
    # For each regression, how many rows hold one independent value of its target.
    repeats: Floats
    # The level of each row, if the targets are centred within levels. Otherwise it is empty.
    within: Ints = np.zeros(0, dtype=np.int64)
    # The fold of each row, if it is to be predicted from the other folds. Otherwise it is empty.
    folds: Ints = np.zeros(0, dtype=np.int64)
    # Whether far-out targets are resisted. If not, the fit estimates their mean.
    is_robust: bool = True


@dataclass(frozen=True)
class Learner:
    """Several regressions, each on its own `inputs` among the same coded table `columns`."""

    columns: Ints
    table: _native.RegressionTable
    inputs: Lists
    rows: int
    # Those of the test rows, which are the first rows.
    groups: Ints | None
    # A category whose levels each get an effect that is not shrunk.
    within: Category | None

    def take(self, regressions: Ints) -> "Learner":
        return replace(self, inputs=self.inputs.take(regressions))

    def fitted(self, targets: Floats, hints: Sequence[Floats] = ()) -> Floats:
        """Fit each target on all rows. Each hint gives each regression one more column."""
        count, added = len(targets), len(targets) * len(hints)
        owners = np.concatenate([self.inputs.item_lists, np.arange(added) % count])
        columns = np.concatenate([self.inputs.items, len(self.columns) + np.arange(added)])
        means = self.within.means(targets) if self.within else 0.0
        targets = targets - means if self.within else targets
        # A target of 0 and 1 gets a logistic fit, and stays as it is.
        is_binary = ((targets == 0) | (targets == 1)).all(axis=1, keepdims=True)
        centre, scale = moments(targets)
        centre, scale = np.where(is_binary, 0.0, centre), np.where(is_binary, 1.0, scale)
        targets = _rounded(targets, centre, scale)
        problem = RegressionBatch(
            self.table,
            np.reshape([on_grid(one) for one in hints], (added, self.rows)),
            Lists.gathered(owners, columns, count),
            targets,
            self._repeats(targets),
        )
        if self.within:
            problem = problem._replace(within=self.within.levels, is_robust=False)
        fitted = _native.regress(problem)
        fitted *= scale
        fitted += means + centre
        return fitted

    def out_of_fold(self, targets: Floats, folds: Ints) -> Floats:
        """Predict the mean of each target, less its overall mean, from the other `folds`."""
        centre, scale = moments(targets)
        targets = _rounded(targets, centre, scale)
        problem = RegressionBatch(
            self.table, np.zeros((0, self.rows)), self.inputs, targets, self._repeats(targets)
        )
        return scale * _native.regress(problem._replace(folds=folds, is_robust=False))

    def _repeats(self, targets: Floats) -> Floats:
        rows = None if self.groups is None else len(self.groups)
        return design_effects(targets[:, :rows], self.groups)


@dataclass(frozen=True)
class OutsideColumns:
    """The columns of the test rows, from which regressions take those outside a feature."""

    data: Data
    kinds: Sequence[str]
    # Outputs by rows. A wide table offers the columns that are most associated with these.
    outcomes: Floats
    _within: dict[tuple[int, ...], WithinLevels] = field(default_factory=dict, init=False)
    # By its number of rows, the table that was last encoded, with its columns.
    _tables: dict[int, tuple[Ints, _native.RegressionTable]] = field(
        default_factory=dict, init=False
    )

    @cached_property
    def facts(self) -> ColumnFacts:
        return describe_columns(self.data.conditioning, self.kinds)

    def inputs(self, feature: Feature) -> Ints:
        """Choose the table columns that a feature's regressions see."""
        leading = self._ranking[: REGRESSION_INPUTS + len(feature.columns)]
        own = set(feature.columns)
        return leading[[column not in own for column in leading.tolist()]][:REGRESSION_INPUTS]

    def learner(
        self,
        features: Sequence[Feature],
        within: Category | None = None,
        more_rows: Columns | None = None,
    ) -> Learner:
        """Set up one regression for each of `features`, on the test rows and any `more_rows`."""
        inputs = Lists.of([self.inputs(feature) for feature in features])
        # With all the leading columns, the next features can most likely use the same table.
        columns = np.union1d(inputs.items, self._ranking[: REGRESSION_INPUTS + 1])
        parts = [self.data.conditioning, *([] if more_rows is None else [more_rows])]
        rows = sum(part.rows for part in parts)
        require_room_to_learn(rows, len(columns), len(features), REGRESSION_INPUTS)
        if rows not in self._tables or not np.array_equal(self._tables[rows][0], columns):
            coded = [self.facts.coded(part, columns) for part in parts]
            values = coded[0] if more_rows is None else np.hstack(coded)
            is_nominal = self.facts.is_categorical[columns]
            self._tables[rows] = columns, _native.RegressionTable(values, is_nominal)
        inputs = inputs._replace(items=np.searchsorted(columns, inputs.items))
        return Learner(*self._tables[rows], inputs, rows, self.data.groups, within)

    @cached_property
    def categories(self) -> dict[int, Category]:
        """The leading columns that have many levels: categories, and whole numbers that repeat."""
        columns, data = self._ranking[: REGRESSION_INPUTS + 1], self.data
        levels = (self.facts.level_counts.sizes + self.facts.supports.sizes)[columns]
        repeats = self.facts.is_categorical[columns] | (2 * levels <= len(data.rows))
        return {
            column: Category(level_numbers(data.conditioning[column]), data.groups)
            for column in columns[(levels > MANY_LEVELS) & repeats].tolist()
        }

    def within(self, columns: tuple[int, ...]) -> WithinLevels:
        """Set up the removal of the effects of these `categories`. Features share that work."""
        found = WithinLevels([self.categories[column] for column in columns])
        return self._within.setdefault(columns, found)

    @cached_property
    def _ranking(self) -> Ints:
        """The columns that vary, those most associated with the outcomes first."""
        table, facts = self.data.conditioning, self.facts
        used = np.flatnonzero(facts.is_used)
        if len(used) <= REGRESSION_INPUTS:
            return used
        outcomes = on_grid(self.outcomes[:_RANKED_OUTPUTS])
        # The codes of a category have no order to correlate with.
        strengths = np.where(
            facts.is_nominal[used], 2.0, correlations(table, facts, used, outcomes)
        )
        used = used[np.argsort(-strengths.round(6), kind="stable")]
        screened, outcome_parts = used[:_SCREENED], Parts.of_numbers(outcomes)
        parts = (Parts.of(table, facts, run) for run in table.runs(screened))
        scores = np.hstack([outcome_parts.associations(one) for one in parts]).max(axis=0)
        return np.append(screened[np.argsort(-scores, kind="stable")], used[_SCREENED:])


def correlations(table: Columns, facts: ColumnFacts, columns: Ints, outcomes: Floats) -> Floats:
    """Give each column's largest absolute correlation with the standardised `outcomes`."""
    found, outcomes = [], outcomes - outcomes.mean(axis=1, keepdims=True)
    step = max(1, _RUN_CELLS // table.rows) if isinstance(table, DenseColumns) else len(columns)
    for run in np.split(columns, range(step, len(columns), step)):
        vectors, centre = table.vectors(run), facts.mean[run]
        if len(vectors.dense):
            centred = vectors.dense - centre[:, None]
            is_whole = not facts.missing[run].any()
            products = (centred if is_whole else np.nan_to_num(centred)) @ outcomes.T
        else:
            stored, rest = vectors.stored_rows, np.nan_to_num(vectors.rest - centre)
            owners = stored.item_lists
            excess = np.nan_to_num(vectors.values - centre[owners]) - rest[owners]
            sums = (np.bincount(owners, excess * one[stored.items], len(run)) for one in outcomes)
            products = np.column_stack(list(sums))
        found.append(np.abs(products).max(axis=1) / (table.rows * facts.deviation[run] + 1e-300))
    return np.concatenate(found)


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Give each row's mean and standard deviation, at any scale. The latter is never 0."""
    centre = values.mean(axis=1, keepdims=True)
    centred = values - centre
    with np.errstate(over="ignore"):
        variances = np.einsum("ij,ij->i", centred, centred)[:, None] / values.shape[1]
    if ((variances > 1e-200) & (variances < 1e200)).all():
        return centre, np.sqrt(variances)
    sizes = np.maximum(centred.max(axis=1), -centred.min(axis=1))[:, None] + np.finfo(float).tiny
    centred /= sizes
    spread = sizes * np.sqrt(np.einsum("ij,ij->i", centred, centred) / values.shape[1])[:, None]
    return centre, np.where(spread > 0, spread, sizes)


def on_grid(values: Floats) -> Floats:
    """Standardise each row, and round off the last bits, which must not reach any tree."""
    return _rounded(values, *moments(values))


def _rounded(values: Floats, centre: Floats, scale: Floats) -> Floats:
    steps = values - centre
    steps /= scale
    steps /= _GRID
    np.rint(steps, out=steps)
    steps *= _GRID
    return steps
