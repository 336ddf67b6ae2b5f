"""scipy sparse matrices: held densely inside, and handed to the model as they came."""

from collections.abc import Hashable, Sequence
from typing import Any

from .._kernels.api import Kernels
from .._types import Ints
from .arrays import ArrayTable
from .base import Columns, Expansion, Table, Writes

MAX_CELLS = 50_000_000


class SparseTable(Table):
    def __init__(self, native: Any, names: tuple[Hashable, ...] | None, argument: str) -> None:
        super().__init__(native, names, argument)
        if (cells := self.n_rows * self.n_columns) > MAX_CELLS:
            raise ValueError(
                f"{argument} is sparse with {cells:,} cells (rows times columns), and the limit is "
                f"{MAX_CELLS:,}, as conditional sampling works on dense columns. Pass fewer rows, "
                f"or pass {argument}.toarray() if its {8 * cells / 1e9:,.1f} GB fit in memory."
            )

    def _dense(self) -> ArrayTable:
        return ArrayTable(self.native.toarray(), self.names, self.argument)

    def _read(self) -> Columns:
        return self._dense().columns

    def take(self, rows: Ints) -> Table:
        taken = self.native.tocsr()[rows].asformat(self.native.format)
        return SparseTable(taken, self.names, self.argument)

    def select(self, columns: Sequence[int]) -> Table:
        selected = self.native.tocsr()[:, columns].asformat(self.native.format)
        return SparseTable(selected, self._selected_names(columns), self.argument)

    def copy(self) -> Any:
        return self.native.copy()

    def equals(self, native: Any) -> bool:
        # Every call gets a new matrix, so what the model does to it cannot matter.
        return True

    def expand(self, rows: Ints, copies: int, kernels: Kernels) -> Expansion:
        return _SparseExpansion(self._dense().expand(rows, copies, kernels), type(self.native))


class _SparseExpansion:
    def __init__(self, dense: Expansion, container: type) -> None:
        self._dense, self._container = dense, container

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        return self._container(self._dense.replaced(count, writes, private=False))
