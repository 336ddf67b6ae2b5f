"""A model read as stages on the test rows, and the checks that hold those to its own `predict`."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._data.schema import Feature, columns_of
from ..._data.table import Table, Writes
from ..._types import Bools, Floats, Ints, Lists
from ..calls import call_model
from ..estimators import main_method
from ..model import Baseline, Model
from .readers.reading import Reading
from .stages.base import (
    Changes,
    NoShortcut,
    Part,
    ShortcutFailed,
    TooWide,
    calling_user_code,
    require_dense,
)
from .stages.link import Linked, both_classes

# Any other kind of part is a family of models, and names the route.
_AROUND_MODELS = ("columns", "tied", "wiring", "affine", "link", "blend", "predict")
# What a model reads does not depend on the rows, so a few will do to find out.
_FEW_ROWS = 16
# A check also gives the model this many rows with their cells shuffled.
_SHUFFLED_ROWS = 64
# Agreement, as a share of the predictions' spread. float32 sums lose more than their last bit.
_AGREEMENT: dict[type, float] = {np.float64: 1e-9, np.float32: 1e-4}
# The spot checks take four rows for each checked feature, and about this many cells in all.
_CHECKED_CELLS, _CHECKED_FEATURES = 2**15, (8, 128)
# Each step's draws are searched for spot checks up to this many cells.
_SEARCHED_CELLS = 2**16


class SpotCheck(NamedTuple):
    """One draw of one feature in one row, and what a shortcut predicted for it."""

    row: int
    feature: Feature
    values: Floats
    predicted: Floats


class Shortcut:
    """Stages that predict as the model does.

    Making one raises `NoShortcut` if the model has none. Making or using one raises
    `ShortcutFailed` if it does not match the model, or does not fit in memory.
    """

    def __init__(self, model: Model, baseline: Baseline, table: Table) -> None:
        self._model, self._baseline, self._table = model, baseline, table
        reading = Reading(table)
        with _within_memory():
            head = reading.model(model.estimator, model.method)
        if all(part.kind in ("tied", "wiring", "link", "blend", "predict") for part in head.parts):
            # Every part would be called as it is, which saves nothing.
            reason = _described([part for part in head.parts if part.kind == "predict"])
            raise (ShortcutFailed if reading.failures else NoShortcut)(reason)
        if model.classes is not None and head.base.shape[1] == 1:
            head = Linked(head, both_classes)
        if head.base.shape != baseline.predicted.shape:
            raise ShortcutFailed("the shortcut's output differed from the model's in shape")
        self._parts, self.is_read = head.parts, head.is_read
        # Why some members are called as they are, though they should have had stages.
        self.failures = reading.failures
        self._compare(head.base, baseline.predicted, "the original rows")
        self._head, self._is_wiring_checked = head.anchored(baseline.predicted), False

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker reads the model again.
        return Shortcut, (self._model, self._baseline, self._table)

    @property
    def route(self) -> str:
        kinds = dict.fromkeys(part.kind for part in self._parts)
        return " + ".join(kind for kind in kinds if kind not in _AROUND_MODELS) or "columns"

    @property
    def description(self) -> str:
        return _described(self._parts)

    @property
    def calls_for_each_feature(self) -> bool:
        return any(part.kind in ("tied", "predict") for part in self._parts)

    @property
    def shares_calls(self) -> bool:
        return any(part.kind == "columns" for part in self._parts) and self._head.slopes is None

    def slopes(self, features: Sequence[Feature]) -> Floats | None:
        columns, slopes = columns_of(features), self._head.slopes
        return slopes[columns] if slopes is not None and len(columns) == len(features) else None

    def predict(self, features: Sequence[Feature], draws: Floats) -> Floats:
        changes = Changes(Lists.of([feature.columns for feature in features]), draws)
        with _within_memory():
            return self._head.scores(changes).filled(self._baseline.predicted, changes.shape)

    def check(self, spot_checks: Sequence[SpotCheck]) -> None:
        """Compare the model with the shortcut on some actual draws, in one call of the model.

        The first check also compares them on some rows whose cells are shuffled.
        """
        table, count = self._table, len(spot_checks)
        spread = np.linspace(0, table.n_rows - 1, 0 if self._is_wiring_checked else _SHUFFLED_ROWS)
        shuffled = np.unique(spread.astype(np.int64))
        rows = np.array([*(check.row for check in spot_checks), *shuffled])
        if not len(rows):
            return
        # Shuffling would not change a column that is constant on these rows.
        taken = table.columns.take(rows)
        is_written = taken.summarise().varies & ~table.columns.has_form("other")
        is_written[columns_of(check.feature for check in spot_checks)] = True
        if not len(columns := np.flatnonzero(is_written)):
            return
        cells = taken[columns].astype(float, copy=False)
        for place, check in enumerate(spot_checks):
            cells[np.searchsorted(columns, check.feature.columns), place] = check.values
        expected = self._shuffle(columns, shuffled, cells[:, count:]) if len(shuffled) else None

        expansion, writes = table.expand(rows, 1), Writes(np.zeros_like(columns), columns, cells)
        with calling_user_code():
            truth = call_model(self._model, expansion, 1, writes)
        if expected is not None:
            self._compare(expected, truth[count:], "perturbed rows")
        if spot_checks:
            self._compare(np.array([one.predicted for one in spot_checks]), truth[:count], "draws")
        self._is_wiring_checked = True

    def _shuffle(self, columns: Ints, rows: Ints, cells: Floats) -> Floats:
        """Give `cells` the values of other rows, and return what the shortcut makes of them.

        The original rows have tried all of a bare model, but for the columns that it is thought not
        to read. They say nothing of how several stages are wired, so there every cell is replaced.
        """
        shuffled, is_read = np.random.default_rng(0).permuted(cells, axis=1), self.is_read[columns]
        cells[~is_read] = shuffled[~is_read]
        if len(self._parts) == 1 or not is_read.any():
            return self._baseline.predicted[rows]
        try:
            found = self._predict_rows(columns[is_read], rows, shuffled[is_read])
        except TooWide:
            if len(rows) == self._table.n_rows:
                raise
            # The stages are wired alike on any rows.
            few = replace(self._baseline, predicted=self._baseline.predicted[rows])
            Shortcut(self._model, few, self._table.take(rows)).check([])
            return few.predicted
        cells[:] = shuffled
        return found

    def _predict_rows(self, columns: Ints, rows: Ints, cells: Floats) -> Floats:
        require_dense(self._table, len(columns))
        draws = self._table.columns[columns].astype(float, copy=False)[:, None]
        draws[:, 0, rows] = cells
        return self.predict([Feature("", tuple(columns.tolist()))], draws)[0, 0, rows]

    def _compare(self, found: Floats, truth: Floats, where: str) -> None:
        is_single = any(part.is_single for part in self._parts)
        precision = np.float32 if is_single else self._baseline.precision
        both = Baseline(np.concatenate([truth, self._baseline.predicted]), precision)
        if not (np.abs(found - truth) <= both.allowance(_AGREEMENT[precision])).all():
            error = np.abs(found - truth).max()
            raise ShortcutFailed(f"the shortcut differed from the model by {error:.2g} on {where}")


@contextmanager
def _within_memory() -> Iterator[None]:
    """Give way to the model if the stages run out of memory, as they need more than it does."""
    try:
        yield
    except MemoryError as error:
        raise ShortcutFailed(f"the shortcut failed with {error!r}") from error


def _described(parts: Sequence[Part]) -> str:
    counts = Counter(part.text for part in parts)
    return "; ".join(text + f" ({count} times)" * (count > 1) for text, count in counts.items())


def expected_columns_read(estimator: Any, table: Table) -> Bools | None:
    """Forecast which columns a model's shortcut will read, before there are test rows."""
    few = table.take(np.arange(min(table.n_rows, _FEW_ROWS)))
    try:
        return Reading(few).model(estimator, main_method(estimator)).is_read
    except (NoShortcut, MemoryError):
        # Whatever is wrong will be reported when the model is scored.
        return None


def checked_features(features: Sequence[Feature], n_columns: int) -> frozenset[Feature]:
    """Choose evenly spaced features, as many as the spot checks can afford on so wide a table."""
    count = min(len(features), int(np.clip(_CHECKED_CELLS // (4 * n_columns), *_CHECKED_FEATURES)))
    return frozenset(features[int(place)] for place in np.linspace(0, len(features) - 1, count))


class SpotChecks:
    """Keeps four draws of each checked feature, on which a shortcut is most likely to be wrong.

    They are the highest, the lowest, the one that moves the prediction most, and a missing value or
    else an arbitrary one.
    """

    def __init__(self, checked: Collection[Feature], predicted: Floats) -> None:
        self._checked, self._predicted = checked, predicted
        self._best: dict[tuple[Feature, int], tuple[float, SpotCheck]] = {}

    @property
    def kept(self) -> list[SpotCheck]:
        return [check for _, check in self._best.values()]

    @staticmethod
    def draws_to_search(cells: int) -> int:
        """Tell how many draws are worth searching, if one has this many `cells`."""
        return max(1, _SEARCHED_CELLS // cells)

    def add(self, features: Sequence[Feature], draws: Floats, predictions: Floats) -> None:
        stop, count = 0, self.draws_to_search(len(self._predicted))
        for feature, predicted in zip(features, predictions, strict=True):
            start, stop = stop, stop + len(feature.columns)
            if feature in self._checked:
                self._search(feature, draws[start:stop, :count], predicted[:count])

    def _search(self, feature: Feature, draws: Floats, predicted: Floats) -> None:
        highest, lowest = reduce(np.fmax, draws), -reduce(np.fmin, draws)
        odd = reduce(np.logical_or, np.isnan(draws))
        if odd.any():
            highest, lowest = (np.nan_to_num(one, nan=-np.inf) for one in (highest, lowest))
        else:
            odd.flat[feature.columns[0] % odd.size] = True
        moves = predicted[..., -1] - self._predicted[:, -1]
        for kind, merits in enumerate((highest, lowest, np.abs(moves, out=moves), odd)):
            draw, row = divmod(int(merits.argmax()), merits.shape[1])
            merit, best = merits[draw, row], self._best.get((feature, kind))
            if best is None or merit > best[0]:
                values, output = draws[:, draw, row].copy(), predicted[draw, row].copy()
                self._best[feature, kind] = merit, SpotCheck(row, feature, values, output)
