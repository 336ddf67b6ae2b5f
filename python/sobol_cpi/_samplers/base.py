"""The sampler seam: a fitted sampler is bound to test rows, then gives a plan for each block."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from .._kernels import Kernels
from .._tables.base import Table
from .._types import Floats


class Report(NamedTuple):
    """How well one feature's sampler fits the test rows."""

    sampler: str
    explained: float = float("nan")
    doubtful: bool = False
    note: str = ""


class Plan(Protocol):
    """All that a worker needs to draw one block of features."""

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        """Draws `first` to `first + count`, as the block's columns by draws by rows."""


class BoundSampler(Protocol):
    @property
    def own_plans(self) -> Collection[int]:
        """Features that are not drawn by permuting residuals together with their neighbours."""

    def plan(self, block: range) -> tuple[Plan, list[Report]]: ...


class FittedSampler(Protocol):
    @property
    def cautions(self) -> Sequence[str]:
        """What the user should be warned about."""

    def bind(self, table: Table, rows: slice | list[int], kernels: Kernels) -> BoundSampler:
        """Prepare to draw these `rows` of `table`."""
