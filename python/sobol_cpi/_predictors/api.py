"""The predictor seam."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from .._kernels.api import Kernels
from .._tables.schema import Feature
from .._types import Floats, Ints


class Predictor(Protocol):
    @property
    def route(self) -> str:
        """The name of a shortcut, or "predict"."""

    def predict(self, features: Sequence[Feature], draws: Floats, kernels: Kernels) -> Floats:
        """Features by draws by rows by outputs, from `draws` of the features' columns."""

    def slopes(self, features: Sequence[Feature]) -> Floats | None:
        """Each feature's slope, if they are single columns in which a single output is linear."""


class Spot(NamedTuple):
    """One draw of one feature in one row, and what a shortcut predicted for it."""

    row: int
    columns: tuple[int, ...]
    values: Floats
    predicted: Floats

    def at(self, positions: Ints) -> "Spot":
        """In a table that has each column at its place in `positions`."""
        return self._replace(columns=tuple(positions[list(self.columns)].tolist()))
