"""The sampler seam: a sampler is fitted, bound to test rows, and then plans block after block."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._kernels.api import Kernels
from .._settings import Settings
from .._tables.base import Table
from .._tables.schema import Feature
from .._types import Floats, Keys


class Report(NamedTuple):
    """The diagnostics of one feature's sampler."""

    sampler: str
    # The share of the feature's variance that the other columns explain.
    explained: float = float("nan")
    doubtful: bool = False
    note: str = ""

    @classmethod
    def merged(cls, reports: Sequence["Report"]) -> "Report":
        """One feature's reports from several folds."""
        explained = [report.explained for report in reports if not np.isnan(report.explained)]
        return cls(
            ", ".join(sorted({report.sampler for report in reports})),
            float(np.mean(explained or np.nan)),
            any(report.doubtful for report in reports),
            reports[0].note if all(report.note for report in reports) else "",
        )


class Plan(Protocol):
    """All that a worker needs to draw one block of features."""

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        """Draws `first` to `first + count`, as the block's columns by draws by rows."""


@runtime_checkable
class PermutesResiduals(Protocol):
    """A plan whose draws are the values, less their `residuals`, plus those permuted by `keys`."""

    @property
    def residuals(self) -> Floats: ...
    @property
    def keys(self) -> Keys: ...


class Batch(Protocol):
    """Features that are drawn in one way, on the test rows."""

    @property
    def features(self) -> Sequence[Feature]: ...

    def plan(self, block: slice) -> tuple[Plan, list[Report]]:
        """For ``features[block]``."""


class BoundSampler(NamedTuple):
    """Each feature that was asked for is in one of the batches, or is fixed."""

    batches: Sequence[Batch]
    # The features whose only possible draw is their own value. They get importance 0.
    fixed: Mapping[Feature, Report] = {}
    # What the user should be warned about.
    cautions: Sequence[str] = ()


class FittedSampler(Protocol):
    def bind(
        self, table: Table, features: Sequence[Feature], settings: Settings
    ) -> BoundSampler: ...


class PendingSampler(Protocol):
    """A sampler with its training rows. Only features that the model reads need a fit."""

    def fitted(self, test: Table, features: Sequence[Feature], settings: Settings) -> FittedSampler:
        """A sampler that can draw `features` in the rows of `test`."""
