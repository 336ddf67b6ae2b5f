"""The table seam. A new container subclasses `Table` and is named in `opening.py`."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from .._kernels.api import Kernels
from .._runtime.memory import batch_bytes, require_memory
from .._runtime.messages import listing
from .._types import Array, Ints
from .columns import Columns


class Writes(NamedTuple):
    """Column ``columns[w]`` of copy ``copies[w]`` takes ``values[w]``."""

    copies: Ints
    columns: Ints
    values: Array


class Expansion(Protocol):
    """Stacked copies of some rows, reused from one model call to the next."""

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        """The first `count` copies with `writes` applied, in the model's container.

        Unless `private`, the result is valid until the next call and must not be written to.
        """


class Table(ABC):
    """The user's data, which is never written to."""

    def __init__(self, native: Any, names: tuple[Hashable, ...] | None, argument: str) -> None:
        self.native, self.names, self.argument = native, names, argument
        self.n_rows, self.n_columns = native.shape

    @cached_property
    def labels(self) -> tuple[str, ...]:
        if self.names is None:
            return tuple(f"x{column}" for column in range(self.n_columns))
        return tuple(map(str, self.names))

    @property
    def n_cells(self) -> int:
        """Those that are stored."""
        return int(self.n_rows * self.n_columns)

    @property
    def batch_rows(self) -> int:
        """The most rows that a model is given at once."""
        return max(1, batch_bytes() // (8 * self.n_columns))

    @cached_property
    def columns(self) -> Columns:
        require_memory(
            16.0 * self.n_cells,
            f"Reading {self.argument} ({self.n_rows:,} rows, {self.n_columns:,} columns)",
            "Pass a random sample of the rows.",
        )
        columns = self._read()
        if len(infinite := columns.infinite()):
            names = listing(self.labels[j] for j in infinite)
            raise ValueError(
                f"{self.argument} holds infinite values in column {names}. "
                "Replace them with finite numbers, or with NaN if the model accepts missing values."
            )
        return columns

    def pack_columns(self, kernels: Kernels) -> None:
        """Make each column contiguous, for a table whose columns will be read many times."""
        self.columns = self.columns.packed(kernels)

    def __getstate__(self) -> dict[str, Any]:
        # A worker can read the numbers again, which halves what it is sent.
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @abstractmethod
    def _read(self) -> Columns: ...

    @abstractmethod
    def take(self, rows: Ints) -> "Table":
        """These rows, by position."""

    @abstractmethod
    def select(self, columns: Sequence[int]) -> "Table":
        """These columns, by position."""

    @abstractmethod
    def copy(self) -> Any:
        """The container with memory of its own, safe to hand to a model that writes."""

    @abstractmethod
    def equals(self, native: Any) -> bool:
        """Whether a `copy` is still as it was."""

    @abstractmethod
    def expand(self, rows: Ints, copies: int, kernels: Kernels) -> Expansion: ...

    def _selected_names(self, columns: Sequence[int]) -> tuple[Hashable, ...] | None:
        return None if self.names is None else tuple(self.names[j] for j in columns)
