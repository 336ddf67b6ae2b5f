"""What is passed to and from the kernels, by name. Rust reads these fields as attributes."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ._types import Array, Bools, Floats, Ints, Keys


class Lists(NamedTuple):
    """Lists of different lengths: list i is ``items[offsets[i]:offsets[i + 1]]``."""

    offsets: Ints
    items: Array

    @classmethod
    def of(cls, lists: Sequence[Sequence[Any] | Array], dtype: type = np.int64) -> "Lists":
        items: Array = np.array([item for one in lists for item in one], dtype=dtype)
        return cls(np.cumsum([0, *map(len, lists)], dtype=np.int64), items)

    @classmethod
    def gathered(cls, lists: Ints, items: Array, count: int) -> "Lists":
        """`count` lists, from the list that each item belongs to."""
        offsets = np.concatenate([[0], np.cumsum(np.bincount(lists, minlength=count))])
        return cls(offsets, items[np.argsort(lists, kind="stable")])

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def item_lists(self) -> Ints:
        """For each item, the list that holds it."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def get(self, index: int) -> Array:
        return self.items[self.offsets[index] : self.offsets[index + 1]]

    def places(self, chosen: Ints) -> Ints:
        """Where the items of the `chosen` lists stand in `items`."""
        starts = self.offsets[chosen]
        sizes = self.offsets[chosen + 1] - starts
        return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())

    def take(self, chosen: Ints) -> "Lists":
        sizes = self.offsets[chosen + 1] - self.offsets[chosen]
        return Lists(np.concatenate([[0], np.cumsum(sizes)]), self.items[self.places(chosen)])

    def where(self, is_kept: Bools) -> "Lists":
        """The same lists with only some of the items."""
        return Lists(np.concatenate([[0], np.cumsum(is_kept)])[self.offsets], self.items[is_kept])


class Vectors(NamedTuple):
    """Vectors over the same rows. Each is a row of `dense`, or is sparse: it has its `values` at
    its `stored_rows`, which rise, and its `rest` everywhere else."""

    dense: Array
    # By vector: its row of `dense`, or -1. These rise.
    places: Ints
    stored_rows: Lists
    values: Array
    # By vector; 0 for a dense one.
    rest: Array

    @classmethod
    def of(cls, dense: Array) -> "Vectors":
        count = len(dense)
        nowhere = Lists(np.zeros(count + 1, dtype=np.int64), np.zeros(0, dtype=np.int64))
        rest = np.zeros(count, dense.dtype)
        return cls(dense, np.arange(count), nowhere, rest[:0], rest)

    @property
    def rows(self) -> int:
        return self.dense.shape[1]

    def expanded(self, chosen: Ints | None = None) -> Array:
        """Some of them, or all, by rows."""
        chosen = np.arange(len(self.places)) if chosen is None else chosen
        places, stored = self.places[chosen], self.stored_rows.take(chosen)
        found = np.zeros((len(chosen), self.rows), self.dense.dtype)
        if (is_filled := self.rest[chosen] != 0).any():
            found[is_filled] = self.rest[chosen[is_filled], None]
        found[places >= 0] = self.dense[places[places >= 0]]
        found[stored.item_lists, stored.items] = self.values[self.stored_rows.places(chosen)]
        return found

    def select(self, chosen: Ints) -> "Vectors":
        """`chosen` rise."""
        is_dense = self.places[chosen] >= 0
        kept = self.places[chosen[is_dense]]
        return Vectors(
            self.dense if len(kept) == len(self.dense) else self.dense[kept],
            np.where(is_dense, np.cumsum(is_dense) - 1, -1),
            self.stored_rows.take(chosen),
            self.values[self.stored_rows.places(chosen)],
            self.rest[chosen],
        )

    def thinned(self, step: int) -> "Vectors":
        """On one row in every `step`."""
        rows, skipped = np.divmod(self.stored_rows.items, step)
        stored = self.stored_rows._replace(items=rows).where(skipped == 0)
        return self._replace(
            dense=self.dense[:, ::step], stored_rows=stored, values=self.values[skipped == 0]
        )

    def mapped(self, function: Callable[[Array], Array]) -> "Vectors":
        """By a `function` of each value."""
        dense, values, rest = map(function, (self.dense, self.values, self.rest))
        return self._replace(dense=dense, values=values, rest=rest)


class Summaries(NamedTuple):
    """By column."""

    # NaN if every value is missing.
    low: Floats
    high: Floats
    gaps: Ints
    zeros: Ints
    mean: Floats
    # Once the gaps are filled with the mean.
    deviation: Floats

    @property
    def varies(self) -> Bools:
        """Whether it holds two values, or a value and a gap."""
        return (self.high > self.low) | ((self.gaps > 0) & ~np.isnan(self.low))


class DesignTerms(NamedTuple):
    """How each of some positions of a design comes from one of the `columns` of a table."""

    columns: Ints
    is_indicator: Bools
    # The value that an indicator marks. NaN marks a gap.
    levels: Floats
    centre: Floats
    scale: Floats

    def take(self, chosen: Ints) -> "DesignTerms":
        fields: tuple[Array, ...] = self
        return DesignTerms(*(field[chosen] for field in fields))


class LassoRule(NamedTuple):
    """How far to follow a lasso path, and how to choose a point on it."""

    rows: int
    max_terms: int
    # Judge each support by its least-squares refit, and return that refit.
    refit: bool
    # Added to the log of the generalised cross-validation error for each term.
    term_cost: float
    # Stop once the penalty is below this multiple of the residual standard deviation.
    floor: float


class LassoSolutions(NamedTuple):
    """The supports and coefficients in compressed-row form, one row for each target."""

    offsets: Ints
    columns: Ints
    coefficients: Floats
    penalties: Floats
    errors: Floats


class ChiSquares(NamedTuple):
    statistic: Floats
    freedom: Floats


class Levels(NamedTuple):
    """Each column's distinct values in rising order, a gap last, as `Lists` that share offsets."""

    offsets: Ints
    values: Floats
    counts: Ints
    first_rows: Ints


class Lookups(NamedTuple):
    """Each of `columns` is a function of its key and, unless that is -1, of its second key."""

    columns: Ints
    keys: Ints
    second_keys: Ints


class Activation(IntEnum):
    IDENTITY = 0
    RELU = 1
    TANH = 2
    LOGISTIC = 3
    EXP = 4
    POWER = 5


class HiddenLayer(NamedTuple):
    """Units whose inputs are affine in a row, plus `curvature` times its squared length."""

    # Columns by units, and outputs by units.
    slopes: Floats
    weights: Floats
    activation: Activation
    # Of `POWER`.
    degree: int = 1
    curvature: float = 0.0


class DrawnAs(IntEnum):
    """What the flexible sampler does with one column of a feature."""

    # Copied from the donor.
    LABEL = 0
    # Copied from the donor; its order helps to learn it.
    LEVEL = 1
    # Shifted by the donor's residual, about a location that is learnt.
    NUMBER = 2
    # Shifted by the donor's residual, about the linear prediction.
    LINEAR_NUMBER = 3


class LawTraining(NamedTuple):
    """The training rows of the flexible sampler. A slot is one column of one feature."""

    # Columns by rows, with NaN for a gap. A nominal column holds codes, by falling frequency.
    values: Floats
    is_nominal: Bools
    # For each feature, its own columns and those that it is learnt from.
    columns: Lists
    inputs: Lists
    # By slot: its `DrawnAs`, and its out-of-sample linear prediction.
    drawn_as: Ints
    linear: Floats
    # The fold of each row, if the laws are to draw these same rows. Otherwise empty.
    folds: Ints


class LawBlock(NamedTuple):
    """Some of the features of a `LawTraining`, on the test rows."""

    features: Ints
    keys: Keys
    # Features by rows: only rows with one label exchange.
    strata: Ints
    # Slots by rows: the values as the test table holds them, and their linear predictions.
    values: Floats
    linear: Floats


class RegressionBatch(NamedTuple):
    """Regressions on the columns of one table, by the flexible sampler's learner."""

    # As in `LawTraining`.
    values: Floats
    is_nominal: Bools
    # For each regression: its columns, and its target on the first rows, which may be all.
    # A target is about standard, or all 0 and 1.
    inputs: Lists
    targets: Floats


class Merges(NamedTuple):
    """Pairs of clusters in the order of their merging, with their mean similarity."""

    left: Ints
    right: Ints
    similarity: Floats


class RowLoss(NamedTuple):
    """A loss that looks at one row at a time."""

    formula: str
    # Tweedie's power, the pinball loss's quantile, or the log loss's least probability.
    parameter: float = 0.0
    # Rows by outputs: a factor for each term. Under a loss of classes, the first is the row's.
    scales: Floats | None = None


class RankLoss(NamedTuple):
    """The AUC of each class against the rest: see `reference/_auc.py`."""

    # Rows by outputs: the predictions among which others are ranked.
    original: Floats
    weights: Floats
    # By output: its share of the whole AUC.
    shares: Floats
    # Rows by outputs: how much a row counts for each class, which is more where its side is rare.
    scales: Floats
    # Scores tie if they differ by this share of their size. A shortcut and the model round apart.
    rounding: float


KernelLoss = RowLoss | RankLoss


class Compared(NamedTuple):
    """What every draw is scored against, each rows by outputs."""

    target: Floats
    predicted: Floats
    # The change of prediction that counts as none.
    tolerance: Floats


class LinearMoves(NamedTuple):
    """By feature: a prediction moves by slope times (permuted residual - own residual)."""

    residuals: Floats
    keys: Keys
    slopes: Floats


class Totals(NamedTuple):
    """Running sums over draws, by feature and row: see `reference.accumulate_losses`."""

    shifts: Floats
    differences: Floats
    moments: Floats

    @classmethod
    def zeros(cls, features: int, rows: int, outputs: int) -> "Totals":
        return cls._made(np.zeros, features, rows, outputs)

    @classmethod
    def empty(cls, features: int, rows: int, outputs: int) -> "Totals":
        """For a kernel, which starts them afresh at draw 0."""
        return cls._made(np.empty, features, rows, outputs)

    @classmethod
    def _made(cls, make: Callable[..., Floats], features: int, rows: int, outputs: int) -> "Totals":
        shapes = (features, rows, outputs), (features, rows), (features, 4, rows)
        return cls(*map(make, shapes))

    @property
    def first_draw(self) -> Floats:
        """The weighted loss differences of draw 0."""
        return self.moments[:, 0]

    @property
    def not_finite(self) -> Ints:
        """These features. The cubes are the first to overflow."""
        return np.flatnonzero(~np.isfinite(self.moments[:, -1].sum(axis=1)))


class SignedRanks(NamedTuple):
    """By feature, over the rows whose loss changed."""

    changed: Floats
    positive: Floats
    total: Floats
    squares: Floats
    # NaN where there are too many rows to need it.
    exact_tail: Floats


class DrawRanks(NamedTuple):
    """By feature: the rank statistic over the rows whose losses vary, and its null moments."""

    changed: Floats
    total: Floats
    variance: Floats
    third_moment: Floats


class ClusteredRanks(NamedTuple):
    """By feature, over the groups of rows that have a score."""

    changed: Floats
    total: Floats
    squares: Floats
