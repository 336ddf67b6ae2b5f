"""The rows that the shares are learnt from, with the model's predictions on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._data.columns import Columns, spread_rows
from .._data.data import Data
from .._data.facts import ColumnFacts, describe_columns
from .._data.levels import design_effects, level_numbers
from .._data.schema import Schema
from .._inference.regressions import correlations, moments, on_grid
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


@dataclass(frozen=True)
class Sample:
    """Rows to learn from. They are training rows, or else the test rows, which are cross-fitted."""

    test_set: TestSet
    schema: Schema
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
            return cls(test_set, schema, data.table.columns, tested, tested, reason)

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
        sample = cls(test_set, schema, table.columns, predictor.at_zero_offset(predicted), tested)
        if not sample._differs():
            return sample
        if len(data.rows) >= _FEW_ROWS:
            sample = within("X_train is unlike X")
        return replace(sample, has_drifted=True)

    @cached_property
    def facts(self) -> ColumnFacts:
        return describe_columns(self.columns, self.schema.kinds)

    @cached_property
    def outputs(self) -> Ints:
        """The outputs that are learnt. Of two classes, the second settles the first."""
        model = self.test_set.predictor.model
        is_binary = model.classes is not None and model.outputs == 2
        return np.arange(int(is_binary), model.outputs)

    def scores(self, predicted: Floats) -> Floats:
        """Put predictions on a scale where effects are likely to add up, as outputs by rows."""
        model, own = self.test_set.predictor.model, predicted[:, self.outputs]
        if model.classes is None or model.gives_scores:
            return self.test_set.losses[0].stabilised(predicted)[:, self.outputs].T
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
        parts = [self.columns] if self.reason else [self.columns, self.test_set.data.table.columns]
        return np.hstack([self.facts.coded(part, columns) for part in parts])

    def folds(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield rows to learn from, and the test rows that they serve, as places in `values`."""
        data, rows = self.test_set.data, self.columns.rows
        if not self.reason:
            yield _shuffled(np.arange(rows)), rows + np.arange(len(data.rows))
            return
        units = dependent_rows(self.columns, data.groups)
        units = periods(data.time) if data.groups is None and data.time is not None else units
        folds = assign_folds(rows, 0, units, _FOLDS)
        for fold in np.unique(folds).tolist():
            yield self.to_learn_from(np.flatnonzero(folds != fold)), np.flatnonzero(folds == fold)

    def to_learn_from(self, rows: Ints) -> Ints:
        """Repeat test rows in proportion to their weights, so that the learners need none."""
        data = self.test_set.data
        if not self.reason:
            return _shuffled(rows)
        if data.groups is not None:
            rows = rows[np.argsort(data.groups[rows], kind="stable")]
        totals = np.cumsum(data.weights[rows])
        count = min(len(rows) * (2 if np.ptp(data.weights) else 1), _MAX_ROWS)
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
        return float(design_effects(on_grid(scores), self.test_set.data.groups)[0])

    def _differs(self) -> bool:
        """Compare the leading columns' means, and their products with the predictions."""
        leading = np.argsort(-self.correlations, kind="stable")[:_COMPARED]
        leading = leading[self.facts.is_used[leading]]
        predicted = np.vstack([self.predicted, self.test_predicted])
        values = np.vstack([predicted[:, -1], self.values(leading)])
        values = np.where(np.isnan(values), np.append(0, self.facts.mean[leading])[:, None], values)
        centre, scale = moments(values)
        values = ((values - centre) / scale).clip(-3, 3)
        # Not the predictions' own variance, which is larger on rows that the model was fitted on.
        values = np.vstack([values, values[1:] * values[0]])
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
