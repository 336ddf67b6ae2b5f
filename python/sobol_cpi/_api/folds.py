"""Validating the `cv` option, and running a method's work on each of its folds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from sklearn import model_selection

from .._data.data import MIN_TRAINING_ROWS, Data, read_column, require_rows
from .._data.schema import Schema
from .._models.estimators import checked_fit_params, fit_params_of_rows, is_classifier
from .._models.model import is_one_hot
from .._runtime.messages import is_integer, listing, warn
from .._runtime.parallel import run_jobs
from .._runtime.seeds import derive, resolve_seed, small_seed
from .._types import Array, Ints
from .inputs import Options, Training, open_for_model, read_schema

_MIN_FOLD_ROWS = 2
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
        groups: Any,
        sample_weight: Any,
        fit_params: Any,
    ) -> "Folds":
        """Validate the arguments of `cross_importance`."""
        seed, table = resolve_seed(options.random_state), open_for_model(options, X, "X")
        fit_params = checked_fit_params(fit_params)
        data = Data.for_testing(table, y, sample_weight, groups)
        # A splitter gets the labels of the groups themselves, whose order may matter to it.
        groups = None if groups is None else read_column(groups, table, "groups")
        labels = _class_labels(data.y) if is_classifier(options.estimator) else None
        splits = _splits(cv, data, groups, labels, seed)
        if labels is not None:
            _require_classes(labels, data, splits)
        return cls(data, splits, read_schema(options, table, table), seed, fit_params)

    @property
    def tested(self) -> Data:
        """The rows that are test rows in any fold."""
        return self.data.take(np.unique(np.concatenate([test for _, test in self.splits])))

    def map(self, work: Callable[[Any, Training, Data], _Found], options: Options) -> list[_Found]:
        """Call ``work(options, training, test)`` for each fold, on joblib's workers."""
        shared = self, work, replace(options, settings=options.settings.within_job())
        numbers = range(len(self.splits))
        return run_jobs(_run_fold, shared, numbers, options.settings, "Cross-fitting", unit="fold")


def _run_fold(shared: tuple[Folds, Callable[..., _Found], Options], number: int) -> _Found:
    folds, work, options = shared
    data, (train, test) = folds.data, folds.splits[number]
    fit_params = fit_params_of_rows(folds.fit_params, data.table.n_rows, train)
    seed = derive(folds.seed, f"fold {number}")
    return work(
        options, Training(data.take(train), folds.schema, seed, None, fit_params), data.take(test)
    )


def _class_labels(y: Array) -> Array | None:
    if is_one_hot(y):
        return y.argmax(axis=1)
    return y if y.ndim == 1 and not y.dtype.names else None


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
        kind = (
            ("" if labels is None else "Stratified") + ("" if groups is None else "Group") + "KFold"
        )
        cv = getattr(model_selection, kind)(
            cv, shuffle=True, random_state=small_seed(seed, "folds")
        )
    if hasattr(cv, "split") and not isinstance(cv, str):
        cv = cv.split(data.table.native, data.y if labels is None else labels, groups)
    elif not isinstance(cv, Iterable) or isinstance(cv, str):
        raise ValueError(
            "cv must be an integer of at least 2, a scikit-learn splitter, or an iterable of "
            f"(train, test) positions; got {cv!r}."
        )
    splits = [_checked(split, data) for split in cv]
    if not splits:
        raise ValueError("cv gave no split. A generator is empty once used: pass a list.")
    codes = data.groups
    if codes is not None and any(
        np.isin(codes[test], codes[train]).any() for train, test in splits
    ):
        warn(
            "cv puts one of the groups on both sides of a split, so the model has seen rows like "
            "its test rows. Use an integer cv, or a splitter such as GroupKFold."
        )
    return splits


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
