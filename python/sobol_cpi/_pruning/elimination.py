"""The loop of backward elimination on one set of training rows: refit, rank, drop."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, cycle, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._backend import BACKENDS
from .._data.containers import open_table
from .._data.data import Data
from .._data.levels import level_numbers
from .._data.schema import Feature, Schema, columns_of
from .._inference.differences import LossDifferences
from .._inference.folds import FoldResult
from .._loco import predict_without
from .._losses.loss import Metric
from .._models.copies import fit_params_of_rows, may_name_columns, seeded_copy, selects_by_rule
from .._models.estimators import is_classifier, reads_absent_as_missing
from .._models.model import class_labels, target_for
from .._models.omission import Omission, fitted_without
from .._runtime.messages import noting
from .._runtime.parallel import Settings
from .._runtime.seeds import derive
from .._test_set import FittedModel, bind_model, open_test_sets
from .._types import Bools, Ints
from .ranking import Evidence, Shuffled, cheapest, shuffle_each
from .stand_ins import StandIns, find_stand_ins

# A round drops a fifth of the features, or a third while there are more than this many.
_MANY_FEATURES = 100
# The ranking holds out one of this many parts of the training rows, of at most this many rows.
_PARTS, _MAX_VALIDATION_ROWS = 5, 5000
_MIN_VALIDATION_ROWS = 10
# The splits of a table up to this size are made once, and kept for later rounds.
_KEPT_CELLS = 2**20


def path_sizes(n_features: int, n_kept: int) -> list[int]:
    """List the number of features in each round, down to those that must stay, or else to one."""
    sizes, free = [n_features], n_features - n_kept
    while free > (0 if n_kept else 1):
        free -= max(1, free // (3 if free > _MANY_FEATURES else 5))
        sizes.append(n_kept + free)
    return sizes


class _Split(NamedTuple):
    """The training rows, divided for one round's ranking."""

    train: Data
    fit_params: Mapping[str, Any]
    validation: Data


@dataclass
class Elimination:
    """An estimator and its training rows. A set of features is a mask over the schema's."""

    estimator: Any
    metric: Metric
    # Its features hold each column exactly once.
    schema: Schema
    must_stay: Bools
    n_draws: int
    settings: Settings
    train: Data
    fit_params: Mapping[str, Any]
    seed: int

    def run(self) -> tuple[list[Bools], list[str]]:
        """Find the set of features of each size. Also returns any warnings."""
        features = self.schema.features
        sets, warnings = [np.ones(len(features), dtype=bool)], []
        evidence, stand_ins = Evidence.none(len(features)), None
        sizes = path_sizes(len(features), int(self.must_stay.sum()))

        for (size, next_size), split in zip(pairwise(sizes), self._splits(), strict=False):
            is_in, n_dropped = sets[-1].copy(), size - next_size
            candidates = np.flatnonzero(is_in & ~self.must_stay)
            shuffled, noted = self._shuffle(is_in, candidates, split)
            reliance = evidence.update(candidates, shuffled)
            # Among features that the model now ignores, those that it never used go first.
            order = np.lexsort((evidence.movement[candidates], reliance))
            candidates, reliance = candidates[order], reliance[order]

            # If the model ignores enough features, they go, and stand-ins do not matter.
            if reliance[n_dropped - 1] > 0:
                is_present = self._columns_in(is_in)
                if stand_ins is None:
                    stand_ins = self._stand_ins(is_present)
                own = [features[place] for place in candidates.tolist()]
                candidates = candidates[cheapest(n_dropped, own, reliance, is_present, stand_ins)]
            is_in[candidates[:n_dropped]] = False
            sets.append(is_in)
            warnings += noted
        return sets, warnings

    def judge(self, sets: Sequence[Bools], test: Data) -> FoldResult:
        """Refit on each set, and compare its loss with that of the first, on unseen rows."""
        full, _ = self._fit(sets[0], self.train, self.fit_params)
        offset = None if test.offset is None else "offset"
        fitted = FittedModel(full, None, self.schema, self.seed, offset_argument=offset)
        test_set = next(
            open_test_sets(fitted, test, [self.metric], self.settings.without_shortcuts())
        )
        (loss,), data, backend = test_set.losses, test_set.data, BACKENDS[self.settings.engine]
        increases = np.zeros((len(sets), len(data.rows)))
        for row, is_in in zip(increases[1:], sets[1:], strict=True):
            _, predicted = predict_without(test_set, *self._fit(is_in, self.train, self.fit_params))
            row[:] = loss.differences(predicted, backend)
        return FoldResult(
            rows=data.rows,
            loss=loss,
            differences=LossDifferences.of(increases, data.weights, data.groups, data.time),
            pvalues={},
            diagnostics=[],
            route="refit",
            reason="the pruner refits the model",
            warnings=test_set.warnings,
        )

    @cached_property
    def _may_drop(self) -> bool:
        shape = self.train.table.native.shape
        return not may_name_columns(self.estimator, self.fit_params, shape, selects_by_rule)

    @cached_property
    def _new_estimator(self) -> Callable[[], Any]:
        # Checking each copy anew would take as long as a small linear model's fit.
        return partial(copy.deepcopy, seeded_copy(self.estimator, self.seed))

    def _columns_in(self, is_in: Bools) -> Bools:
        is_present = np.zeros(len(self.schema.labels), dtype=bool)
        is_present[columns_of(compress(self.schema.features, is_in))] = True
        return is_present

    def _stand_ins(self, is_present: Bools) -> StandIns:
        columns = np.flatnonzero(is_present)
        return find_stand_ins(self.train.table.columns, self.schema.kinds, columns)

    def _fit(self, is_in: Bools, data: Data, fit_params: Mapping[str, Any]) -> tuple[Any, Omission]:
        absent, y = np.flatnonzero(~self._columns_in(is_in)), target_for(data.y, self.estimator)
        with noting(f"Raised while refitting on {is_in.sum():,} of {len(is_in):,} features."):
            return fitted_without(
                absent.tolist(),
                self._new_estimator,
                data.table,
                y,
                fit_params,
                may_drop=self._may_drop,
            )

    def _shuffle(self, is_in: Bools, candidates: Ints, split: _Split) -> tuple[Shuffled, list[str]]:
        """Fit on the set, and shuffle each candidate on the split's validation rows."""
        train, fit_params, data = split
        estimator, omission = self._fit(is_in, train, fit_params)
        absent = np.nan if reads_absent_as_missing(estimator) else 0.0
        table = open_table(omission.apply(data.table), "X", absent)
        table.pack_columns()
        features = [self.schema.features[place] for place in candidates.tolist()]
        if omission.is_dropped:
            places = (np.cumsum(self._columns_in(is_in)) - 1).tolist()
            features = [Feature(name, tuple(places[j] for j in own)) for name, own in features]
        # The ranking needs no tests, so nothing is gained by allowing for time.
        data = replace(data, table=table, time=None)
        test_set = next(bind_model(estimator, data, table, features, [self.metric], self.settings))
        if not is_in.all():
            # The first round has checked the shortcut, and the sets are judged without one.
            test_set.predictor.skip_checks()
        seed = derive(self.seed, f"round of {is_in.sum()}")
        shuffled = shuffle_each(test_set, features, self.n_draws, self.settings, seed)
        return shuffled, test_set.predictor.warnings

    def _splits(self) -> Iterator[_Split]:
        """Yield a split of the training rows for each round. The parts take turns to validate."""
        data = self.train
        labels = class_labels(data.y) if is_classifier(self.estimator) else None
        classes = None if labels is None else level_numbers(labels)
        n_parts = max(_PARTS, len(data.rows) // _MAX_VALIDATION_ROWS)
        parts = _parts(data, classes, n_parts, derive(self.seed, "validation"))
        # A series is always validated on its end.
        turns = range(n_parts) if data.time is None else [parts.max()]
        if data.table.n_cells <= _KEPT_CELLS:
            return cycle(self._split(parts == turn, classes) for turn in turns)
        return (self._split(parts == turn, classes) for turn in cycle(turns))

    def _split(self, is_held: Bools, classes: Ints | None) -> _Split:
        """Hold out some rows. If they cannot serve, all rows both train and validate."""
        data, is_weighted = self.train, self.train.weights > 0
        if classes is not None:
            is_held = is_held & np.isin(classes, classes[~is_held])
        train, validation = np.flatnonzero(~is_held), np.flatnonzero(is_held & is_weighted)
        is_enough = _MIN_VALIDATION_ROWS <= len(validation) <= is_weighted.sum() / 2
        if not is_enough or (classes is not None and not np.ptp(classes[validation])):
            train, validation = np.arange(len(is_held)), np.flatnonzero(is_weighted)
        fit_params = fit_params_of_rows(self.fit_params, len(is_held), train)
        return _Split(data.take(train), fit_params, data.take(validation))


def _parts(data: Data, classes: Ints | None, n_parts: int, seed: int) -> Ints:
    """Deal the rows into parts: by period, or else at random with groups whole and classes even."""
    if data.time is not None:
        ends = np.cumsum(np.bincount(data.time))[data.time]
        return (ends - 1) * _PARTS // len(ends)
    units = np.arange(len(data.rows)) if data.groups is None else data.groups
    keys = np.random.default_rng(seed).random(units.max() + 1)
    if classes is not None:
        keys += classes[np.unique(units, return_index=True)[1]]
    return level_numbers(keys)[units] % n_parts
