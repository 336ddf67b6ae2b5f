"""The rows that the shares are learnt from, with the model's predictions on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._data.columns import Columns, spread_rows
from .._data.data import Data
from .._data.facts import ColumnFacts, describe_columns
from .._data.levels import design_effects, level_numbers, taken_levels, taken_times
from .._data.schema import Schema
from .._inference.regressions import correlations, moments, on_grid
from .._losses.loss import Loss
from .._sampling.fit import assign_folds
from .._sampling.rows import dependent_rows
from .._test_set import TestSet
from .._types import Floats, Ints
from .surrogate import Inputs

_MAX_ROWS = 30_000
# Trees hold out runs of this many rows, so the rows are shuffled in such runs.
_RUN = 8
_FOLDS = 4
# A series is cut into this many periods, each of which stays in one fold or batch.
PERIODS = 20
# A probability is kept this share of its class's frequency away from 0 and 1.
_MARGIN = 0.001
# The training rows are unlike the test rows if one of the leading columns has moved, or relates
# otherwise to the predictions, by this many deviations and this many standard errors.
_DRIFT, _DRIFT_ERRORS, _COMPARED = 0.15, 4.5, 64
# Fewer test rows than this teach less than training rows that have drifted.
_FEW_ROWS = 200
# A segment is unlike all the rows by the same rule, with these limits. Even a small move distorts
# the shares there, but it takes this many rows to learn anything within it.
_SEGMENT_DRIFT, _SEGMENT_ERRORS, _FEW_SEGMENT_ROWS = 0.05, 5.0, 30


@dataclass(frozen=True)
class Sample:
    """Rows to learn from. They are training rows, or else the test rows, which are cross-fitted."""

    # The test rows: their columns, their loss, and what ties them together.
    tested: Columns
    loss: Loss
    groups: Ints | None
    time: Ints | None
    kinds: Sequence[str]
    is_classifier: bool
    gives_scores: bool
    # The rows that are learnt from.
    columns: Columns
    # The predictions on those rows and on the test rows, as rows by outputs, at an offset of 0.
    predicted: Floats
    test_predicted: Floats
    # Why the test rows are learnt from. It is empty if they are not.
    reason: str = ""
    # Whether the training rows are unlike the test rows.
    has_drifted: bool = False

    @classmethod
    def of(cls, test_set: TestSet, schema: Schema, train: Data | None) -> "Sample":
        """Take the training rows if they are like the test rows."""
        data, predictor = test_set.data, test_set.predictor
        tested = predictor.at_zero_offset(predictor.baseline.predicted)

        def within(reason: str) -> "Sample":
            columns, model = data.table.columns, predictor.model
            kinds = schema.kinds, model.classes is not None, model.gives_scores
            rows = columns, test_set.losses[0], data.groups, data.time
            return cls(*rows, *kinds, columns, tested, tested, reason)

        if train is None:
            return within("there is no X_train")
        if np.ptp(data.weights):
            return within("X_train has no weights")
        if train.table.n_rows < min(len(data.rows), _MAX_ROWS) / 2:
            return within("X_train has too few rows")
        table = train.take(train.rows[spread_rows(train.table.n_rows, _MAX_ROWS)]).table
        try:
            predicted = predictor.model.as_matrix(predictor.model.call(table.copy()), table.n_rows)
        except Exception:
            return within("the model does not take X_train")
        sample = replace(
            within(""), columns=table.columns, predicted=predictor.at_zero_offset(predicted)
        )
        if not sample._differs():
            return sample
        if len(data.rows) >= _FEW_ROWS:
            sample = within("X_train is unlike X")
        return replace(sample, has_drifted=True)

    def for_segments(self, columns: Ints, loss: Loss) -> "Sample":
        """Keep only some columns of the test rows, for segments to learn within."""
        tested = self.tested.select(columns)
        return replace(
            self,
            tested=tested,
            loss=loss,
            kinds=[self.kinds[column] for column in columns.tolist()],
            columns=tested,
            predicted=self.test_predicted,
            reason="the segment is unlike the other rows",
            has_drifted=False,
        )

    def take(self, rows: Ints, loss: Loss) -> "Sample":
        """Select some rows of a sample that is `for_segments`. They have this `loss`."""
        tested, predicted = self.tested.take(rows).packed(), self.predicted[rows]
        return replace(
            self,
            tested=tested,
            loss=loss,
            groups=taken_levels(self.groups, rows),
            time=taken_times(self.time, rows),
            columns=tested,
            predicted=predicted,
            test_predicted=predicted,
        )

    def are_typical(self, rows: Ints) -> bool:
        """Tell whether these rows of a sample that is `for_segments` could be a random part."""
        if len(rows) < _FEW_SEGMENT_ROWS or not self.columns.width:
            return True
        values = self._compared(self.predicted)
        change = np.abs(values[:, rows].mean(axis=1) - values.mean(axis=1))
        error = values.std(axis=1) * np.sqrt(1 / len(rows) - 1 / self.columns.rows)
        return bool((change <= np.maximum(_SEGMENT_DRIFT, _SEGMENT_ERRORS * error)).all())

    @cached_property
    def facts(self) -> ColumnFacts:
        return describe_columns(self.columns, self.kinds)

    @cached_property
    def outputs(self) -> Ints:
        """The outputs that are learnt. Of two classes, the second settles the first."""
        count = self.predicted.shape[1]
        return np.arange(int(self.is_classifier and count == 2), count)

    def scores(self, predicted: Floats) -> Floats:
        """Put predictions on a scale where effects are likely to add up, as outputs by rows."""
        own = predicted[:, self.outputs]
        if not self.is_classifier or self.gives_scores:
            return self.loss.stabilised(predicted)[:, self.outputs].T
        means = self.predicted[:, self.outputs].mean(axis=0)
        margins = _MARGIN * np.minimum(means, 1 - means).clip(1e-6)
        return special.logit(margins + (1 - 2 * margins) * own.clip(0, 1)).T

    @cached_property
    def correlations(self) -> Floats:
        """Each column's largest correlation with a score."""
        scores = self.scores(self.predicted)
        centre, scale = moments(scores)
        used, found = np.flatnonzero(self.facts.is_used), np.zeros(self.columns.width)
        if len(used):
            found[used] = correlations(self.columns, self.facts, used, (scores - centre) / scale)
        return found.round(6)

    def values(self, columns: Ints) -> Floats:
        """Read some columns on the sample's rows, and then on the test rows if those are others."""
        parts = [self.columns] if self.reason else [self.columns, self.tested]
        return np.hstack([self.facts.coded(part, columns) for part in parts])

    def folds(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield rows to learn from, and the test rows that they serve, as places in `values`."""
        rows = self.columns.rows
        if not self.reason:
            yield _shuffled(np.arange(rows)), rows + np.arange(self.tested.rows)
            return
        units = dependent_rows(self.columns, self.groups)
        units = periods(self.time) if self.groups is None and self.time is not None else units
        folds = assign_folds(rows, 0, units, _FOLDS)
        for fold in np.unique(folds).tolist():
            yield self.to_learn_from(np.flatnonzero(folds != fold)), np.flatnonzero(folds == fold)

    def to_learn_from(self, rows: Ints) -> Ints:
        """Repeat test rows in proportion to their weights, so that the learners need none."""
        if not self.reason:
            return _shuffled(rows)
        if self.groups is not None:
            rows = rows[np.argsort(self.groups[rows], kind="stable")]
        totals = np.cumsum(self.loss.weights[rows])
        count = min(len(rows) * (2 if np.ptp(self.loss.weights) else 1), _MAX_ROWS)
        marks = (np.arange(count) + 0.5) * totals[-1] / count
        return _shuffled(rows[np.searchsorted(totals, marks)])

    def inputs(
        self, values: Floats, columns: Ints, features: Ints, n_features: int, learnt: Ints
    ) -> Inputs:
        """Describe `values` to a surrogate. They start with the `learnt` rows."""
        copies = np.sum(np.bincount(learnt) ** 2) / len(learnt)
        repeats = min(round(copies * self._design_effect, 1), len(learnt))
        is_nominal = self.facts.is_nominal[columns]
        return Inputs(
            values,
            is_nominal,
            features,
            n_features,
            len(learnt),
            repeats,
            int(self.facts.is_used.sum()),
        )

    @cached_property
    def _design_effect(self) -> float:
        scores = self.scores(self.test_predicted)[:1]
        return float(design_effects(on_grid(scores), self.groups)[0])

    def _compared(self, predicted: Floats) -> Floats:
        """Standardise the leading columns of `values`, and their products with the predictions."""
        leading = np.argsort(-self.correlations, kind="stable")[:_COMPARED]
        leading = leading[self.facts.is_used[leading]]
        values = np.vstack([predicted[:, -1], self.values(leading)])
        values = np.where(np.isnan(values), np.append(0, self.facts.mean[leading])[:, None], values)
        centre, scale = moments(values)
        values = ((values - centre) / scale).clip(-3, 3)
        # Not the predictions' own variance, which is larger on rows that the model was fitted on.
        return np.vstack([values, values[1:] * values[0]])

    def _differs(self) -> bool:
        """Tell whether the training rows are unlike the test rows."""
        values = self._compared(np.vstack([self.predicted, self.test_predicted]))
        train, test = np.split(values, [self.columns.rows], axis=1)
        change = np.abs(train.mean(axis=1) - test.mean(axis=1))
        error = np.sqrt(sum(part.var(axis=1) / part.shape[1] for part in (train, test)))
        # Columns that lead among very many do so partly by the luck of the training rows.
        luck = np.sqrt(2 * np.log(max(self.columns.width / _COMPARED, 1)) / train.shape[1])
        return bool(
            (change - luck * train.std(axis=1) > np.maximum(_DRIFT, _DRIFT_ERRORS * error)).any()
        )


def periods(time: Ints) -> Ints:
    """Cut the rows of a series into periods that have about equally many times."""
    return level_numbers(time * PERIODS // (time.max() + 1))


def _shuffled(rows: Ints) -> Ints:
    """Shuffle runs of rows, so that the first rows are a sample of all."""
    places = np.random.default_rng(0).permutation(-(-len(rows) // _RUN))[:, None]
    places = (_RUN * places + np.arange(_RUN)).ravel()
    return rows[places[places < len(rows)]]
