"""The public `Sampler` protocol, and the plan that draws from one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Backend
from .._data.schema import Feature
from .._data.storage import Storage, read_cells, recode, rows_holding
from .._data.table import Table
from .._runtime.seeds import derive
from .._types import Array, Floats, Ints


@runtime_checkable
class Sampler(Protocol):
    """A conditional distribution of your own, known or learnt, to pass as ``sampler=``.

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
class UserPlan:
    sampler: Sampler
    features: Sequence[Feature]
    seed: int
    rows: Ints

    def draw(self, first: int, count: int, backend: Backend, table: Table) -> Floats:
        rows, draws = table.take(self.rows), []
        for feature in self.features:
            key, X = derive(self.seed, feature.columns), rows.copy()
            streams = (np.random.default_rng([key, first + draw]) for draw in range(count))
            cells = [self._sample(X, feature, stream) for stream in streams]
            if not rows.equals(X):
                raise ValueError("sampler.sample wrote into X. Make it work on a copy.")
            for index, column in enumerate(feature.columns):
                drawn = np.concatenate([sample[:, index] for sample in cells])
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
