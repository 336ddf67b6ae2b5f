"""The public `Sampler` protocol, and its adapter to the sampler seam."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..._kernels.api import Kernels
from ..._runtime.seeds import derive
from ..._settings import Settings
from ..._tables.base import Table
from ..._tables.schema import Feature
from ..._tables.storage import Storage, read_cells, recode, rows_holding
from ..._types import Array, Floats, Ints
from ..api import BoundSampler, Plan, Report
from ..folds import assign_folds, fold_seeds
from ..plans import ByFold


@runtime_checkable
class Sampler(Protocol):
    """A conditional law of your own, known or learnt, to pass as ``sampler=``.

    The object is copied before `fit`, so yours is never changed.

    Examples
    --------
    >>> class IndependentNormal:
    ...     def fit(self, X):
    ...         return self
    ...
    ...     def sample(self, X, columns, rng):
    ...         return rng.standard_normal((len(X), len(columns)))
    >>> isinstance(IndependentNormal(), Sampler)
    True
    """

    def fit(self, X: Any) -> Any:
        """Learn from the training rows.

        Parameters
        ----------
        X : table of shape (n_training_rows, n_columns)
            In the model's container.

        Returns
        -------
        object
            It is ignored.
        """

    def sample(self, X: Any, columns: Sequence[int], rng: np.random.Generator) -> ArrayLike:
        """Draw `columns` once for each row, jointly, given the row's other columns.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Test rows, in the model's container. Leave them, and the sampler, unchanged.
        columns : list of int
            Positions, in rising order.
        rng : numpy.random.Generator
            The only source of randomness to use.

        Returns
        -------
        array-like of shape (n_rows, len(columns))
            Numbers or labels.
        """


@dataclass(frozen=True)
class UserSampler:
    """A fitted copy of the user's sampler."""

    sampler: Sampler
    seed: int

    @classmethod
    def fit(cls, sampler: Sampler, train: Table, seed: int) -> "UserSampler":
        fitted = copy.deepcopy(sampler)
        fitted.fit(train.copy())
        return cls(fitted, seed)

    def fitted(self, test: Table, features: Sequence[Feature], settings: Settings) -> "UserSampler":
        return self

    def bind(self, table: Table, features: Sequence[Feature], settings: Settings) -> BoundSampler:
        return BoundSampler([_UserBatch(features, [self], np.zeros(table.n_rows, dtype=np.int64))])


@dataclass(frozen=True)
class CrossFittedUserSampler:
    """Each fold of the test rows is drawn by a copy that was fitted on the other folds."""

    sampler: Sampler
    seed: int
    units: Ints | None

    def fitted(
        self, test: Table, features: Sequence[Feature], settings: Settings
    ) -> "CrossFittedUserSampler":
        return self

    def bind(self, table: Table, features: Sequence[Feature], settings: Settings) -> BoundSampler:
        folds = assign_folds(table.n_rows, self.seed, self.units)
        copies = [
            UserSampler.fit(self.sampler, table.take(np.flatnonzero(folds != fold)), seed)
            for fold, seed in enumerate(fold_seeds(self.seed))
        ]
        return BoundSampler([_UserBatch(features, copies, folds)])


@dataclass(frozen=True)
class _UserBatch:
    features: Sequence[Feature]
    # One for each fold.
    copies: Sequence[UserSampler]
    folds: Ints

    def plan(self, block: slice) -> tuple[Plan, list[Report]]:
        features = self.features[block]
        plans = [
            _UserPlan(one.sampler, features, one.seed, np.flatnonzero(self.folds == fold))
            for fold, one in enumerate(self.copies)
        ]
        report = Report(type(self.copies[0].sampler).__name__)
        return ByFold(self.folds, plans), [report] * len(features)


@dataclass(frozen=True)
class _UserPlan:
    sampler: Sampler
    features: Sequence[Feature]
    seed: int
    rows: Ints

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        rows, draws = table.take(self.rows), []
        for feature in self.features:
            key, X = derive(self.seed, feature.columns), rows.copy()
            streams = (np.random.default_rng([key, first + draw]) for draw in range(count))
            cells = [self._sample(X, feature, stream) for stream in streams]
            if not rows.equals(X):
                raise ValueError("sampler.sample wrote into X. Make it work on a copy.")
            for slot, column in enumerate(feature.columns):
                drawn = np.concatenate([sample[:, slot] for sample in cells])
                draws.append(_as_values(drawn, table, column).reshape(count, -1))
        return np.array(draws)

    def _sample(self, X: Any, feature: Feature, rng: np.random.Generator) -> Array:
        sample = np.array(self.sampler.sample(X, list(feature.columns), rng))
        shape = len(self.rows), len(feature.columns)
        if sample.shape != shape and (sample.shape, shape[1]) != (shape[:1], 1):
            raise ValueError(
                f"sampler.sample returned shape {sample.shape} for feature {feature.name!r}; "
                f"it must return rows by columns, {shape}."
            )
        return sample.reshape(shape)


def _as_values(cells: Array, table: Table, column: int) -> Floats:
    storage, own = table.columns.storage[column], table.columns[column]
    values, found = (
        (cells.astype(float), Storage("float"))
        if cells.dtype.kind in "fiub"
        else read_cells(cells.tolist())
    )
    if storage.form == "labels":
        values = recode(values, found, storage.levels)
        valid = not (values < 0).any()
    elif storage.form == "float":
        values = values.astype(storage.precision).astype(float)
        valid = found.form != "labels" and not np.isinf(values).any()
    else:
        is_whole = storage.form == "integer" and (values == np.floor(values)) & np.isfinite(values)
        valid = found.form != "labels" and bool((is_whole | (rows_holding(own, values) >= 0)).all())
    if not valid:
        raise ValueError(
            f"sampler.sample returned values that column {table.labels[column]!r} cannot hold. "
            "Return finite numbers for a float column, whole numbers for an integer one, and "
            "labels that occur in X or among the categories of its dtype."
        )
    return values
