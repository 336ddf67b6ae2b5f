"""Validating the `cv` option, and running a method's work on each of its folds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from sklearn import model_selection

from .._data.columns import spread_rows
from .._data.data import MIN_TRAINING_ROWS, Data, RowArguments, read_column, require_rows
from .._data.schema import Schema
from .._models.copies import checked_fit_params, fit_params_of_rows
from .._models.estimators import is_classifier
from .._models.model import class_labels
from .._models.offsets import offset_argument, offset_in, with_offset
from .._runtime.messages import is_integer, listing, warn
from .._runtime.parallel import run_jobs
from .._runtime.seeds import derive, resolve_seed, small_seed
from .._types import Array, Floats, Ints
from .inputs import Options, Training, open_for_model, read_schema

_MIN_FOLD_ROWS = 2
# At this correlation with the offset, a column loses a quarter of its importance.
_TIED_TO_OFFSET, _CORRELATED_ROWS = 0.5, 2000
_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Folds:
    """A table that is split into training and test rows several times."""

    data: Data
    splits: Sequence[tuple[Ints, Ints]]
    schema: Schema
    seed: int
    fit_params: Mapping[str, Any]

    @classmethod
    def read(
        cls,
        options: Options,
        X: Any,
        y: Any,
        cv: Any,
        by_row: RowArguments,
        fit_params: Any,
    ) -> "Folds":
        """Validate the arguments of `cross_importance`."""
        seed, table = resolve_seed(options.random_state), open_for_model(options, X, "X")
        fit_params = checked_fit_params(fit_params)
        data = Data.for_testing(table, y, by_row)
        # One offset serves the fits and the scoring, whichever way it was given.
        if data.offset is None:
            data = replace(data, offset=offset_in(fit_params, options.estimator, table.n_rows))
            _warn_of_an_implied_offset(data, offset_argument(fit_params))
        else:
            fit_params = with_offset(fit_params, options.estimator, data.offset)
        # A splitter gets the labels of the groups themselves, whose order may matter to it.
        groups = None if by_row.groups is None else read_column(by_row.groups, table, "groups")
        labels = class_labels(data.y) if is_classifier(options.estimator) else None
        splits = _splits(cv, data, groups, labels, seed)
        if labels is not None:
            _require_classes(labels, data, splits)
        return cls(data, splits, read_schema(options, table, table), seed, fit_params)

    @property
    def tested(self) -> Data:
        """The rows that are test rows in any fold."""
        return self.data.take(np.unique(np.concatenate([test for _, test in self.splits])))

    def map(
        self, work: Callable[..., _Found], options: Options, *, then_on_all_rows: bool = False
    ) -> list[_Found]:
        """Call ``work(options, training, test)`` for each fold, on joblib's workers.

        A last call, `then_on_all_rows`, trains on the whole table and gets None for its test rows.
        """
        shared = self, work, replace(options, settings=options.settings.within_job())
        numbers = range(len(self.splits) + then_on_all_rows)
        return run_jobs(_run_fold, shared, numbers, options.settings, "Cross-fitting", unit="fold")


def _run_fold(shared: tuple[Folds, Callable[..., _Found], Options], number: int) -> _Found:
    folds, work, options = shared
    if number == len(folds.splits):
        return work(
            options, Training(folds.data, folds.schema, folds.seed, None, folds.fit_params), None
        )
    data, (train, test) = folds.data, folds.splits[number]
    fit_params = fit_params_of_rows(folds.fit_params, data.table.n_rows, train)
    seed = derive(folds.seed, f"fold {number}")
    return work(
        options, Training(data.take(train), folds.schema, seed, None, fit_params), data.take(test)
    )


def _warn_of_an_implied_offset(data: Data, argument: str | None) -> None:
    """Name the columns that lose much importance to an offset that was passed only to the fits."""
    if data.offset is None or not data.has_offset:
        return
    rows = spread_rows(len(data.rows), _CORRELATED_ROWS)
    columns, offset = data.table.columns.take(rows), data.offset[rows]
    tied = [
        data.table.labels[column]
        for run in columns.runs(np.arange(columns.width))
        for column, values in zip(run.tolist(), columns[run], strict=True)
        if columns.storage[column].is_numeric and _correlation(values, offset) > _TIED_TO_OFFSET
    ]
    if tied:
        warn(
            f"fit_params[{argument!r}] is an offset, so features are scored given it. "
            f"{listing(tied)} goes with the offset, and gets no credit for what that tells "
            "already. If this is what you want, pass it as offset instead."
        )


def _correlation(values: Floats, others: Floats) -> float:
    is_seen = ~np.isnan(values)
    values, others = values[is_seen], others[is_seen]
    varies = len(values) > 2 and np.ptp(values) > 0 and np.ptp(others) > 0
    return abs(float(np.corrcoef(values, others)[0, 1])) if varies else 0.0


def _require_classes(labels: Array, data: Data, splits: list[tuple[Ints, Ints]]) -> None:
    for train, test in splits:
        tested = set(labels[test[data.weights[test] > 0]].tolist())
        if unseen := tested.difference(labels[train].tolist()):
            raise ValueError(
                f"A training fold of cv lacks class {listing(sorted(unseen, key=str))}, which its "
                "test fold holds. Drop or merge the rarest classes, or use a stratified cv."
            )


def _splits(
    cv: Any, data: Data, groups: Array | None, labels: Array | None, seed: int
) -> list[tuple[Ints, Ints]]:
    if is_integer(cv) and cv >= 2:
        require_rows(
            data.table.n_rows, max(_MIN_FOLD_ROWS * cv, 2 * MIN_TRAINING_ROWS), f"X, for cv={cv},"
        )
        cv = _shuffled(cv, data, labels, seed) if data.time is None else _forward(cv, data.time)
    if hasattr(cv, "split") and not isinstance(cv, str):
        # This splitter has no use for groups, and would warn of them.
        groups = None if isinstance(cv, model_selection.TimeSeriesSplit) else groups
        cv = cv.split(data.table.native, data.y if labels is None else labels, groups)
    elif not isinstance(cv, Iterable) or isinstance(cv, str):
        raise ValueError(
            "cv must be an integer of at least 2, a scikit-learn splitter, or an iterable of "
            f"(train, test) positions; got {cv!r}."
        )
    splits = [_checked(split, data) for split in cv]
    if not splits:
        raise ValueError("cv gave no split. A generator is empty once used: pass a list.")
    _warn_of_leaks(splits, data)
    return splits


def _shuffled(count: int, data: Data, labels: Array | None, seed: int) -> Any:
    kind = ("" if labels is None else "Stratified") + ("" if data.groups is None else "Group")
    splitter = getattr(model_selection, f"{kind}KFold")
    return splitter(count, shuffle=True, random_state=small_seed(seed, "folds"))


def _forward(count: int, time: Ints) -> list[tuple[Ints, Ints]]:
    """Cut the rows into periods of about equal size, and test each on a fit of those before."""
    sizes = np.bincount(time)
    if len(sizes) <= count:
        raise ValueError(
            f"time has {len(sizes)} distinct values, too few for cv={count} forward splits. Use a "
            "smaller cv, or finer times."
        )
    # Rows with one time stay together, and every period gets at least one time.
    ends = np.searchsorted(np.cumsum(sizes), len(time) * np.arange(1, count + 1) / (count + 1))
    spare = np.maximum.accumulate(ends - np.arange(count)).clip(0, len(sizes) - count - 1)
    periods = np.searchsorted(spare + np.arange(count), time)
    return [
        (np.flatnonzero(periods < k), np.flatnonzero(periods == k)) for k in range(1, count + 1)
    ]


def _warn_of_leaks(splits: Sequence[tuple[Ints, Ints]], data: Data) -> None:
    """Warn if the model may have seen rows that are much like its test rows."""
    groups, time = data.groups, data.time
    steps = np.arange(len(data.rows)) if time is None else time
    # To forecast the later rows of known groups is a fair task.
    if all(steps[train].max() <= steps[test].min() for train, test in splits):
        return
    if time is not None and any(_is_interleaved(time[train], time[test]) for train, test in splits):
        warn(
            "cv trains on rows from the same period as its test rows. A slowly varying column then "
            "tells the model the date, and seems to matter. Use an integer cv, which gives "
            "forward splits under time."
        )
    elif groups is not None and any(
        np.isin(groups[test], groups[train]).any() for train, test in splits
    ):
        warn(
            "cv puts one of the groups on both sides of a split, so the model has seen rows like "
            "its test rows. Use an integer cv, or a splitter such as GroupKFold. If the rows form "
            "a series, pass time."
        )


def _is_interleaved(train: Ints, test: Ints) -> bool:
    return bool(((train > test.min()) & (train < test.max())).any())


def _checked(split: Any, data: Data) -> tuple[Ints, Ints]:
    everything = np.arange(len(data.y))
    try:
        train, test = (everything[np.asarray(side)] for side in split)
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"cv must give (train, test) pairs of row positions below {len(everything):,}."
        ) from error
    test = np.unique(test)
    require_rows(len(train), MIN_TRAINING_ROWS, "A training fold of cv")
    require_rows(int(np.count_nonzero(data.weights[test])), _MIN_FOLD_ROWS, "A test fold of cv")
    if np.isin(test, train).any():
        raise ValueError("cv puts a row on both sides of a split. Test rows must be held out.")
    return train, test
