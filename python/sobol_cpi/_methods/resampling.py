"""The scheme of the methods that redraw features: Sobol-CPI, CPI and PFI."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._samplers.api import PendingSampler
from .._scoring.tally import Drawing
from .._settings import Settings
from .._statistics.evidence import Split
from .._tables.schema import Schema
from .confirmation import Confirmation, Confirmer, Examples
from .procedure import Fitted, Test, Training
from .resampler import Resampler, blas_limit


class Learnt(NamedTuple):
    sampler: PendingSampler
    # Kept only if some group is to be confirmed.
    examples: Examples | None = None


@dataclass(frozen=True)
class Resampling:
    title: str
    tests: tuple[str, ...]
    draws: int
    averages_predictions: bool
    make_sampler: Callable[[Any, Training, Settings], PendingSampler]
    confirmation: Confirmation
    refits = False

    def learn(self, estimator: Any, training: Training, settings: Settings) -> Learnt:
        is_needed = self.confirmation.is_needed(training.schema)
        examples = Examples.of(training) if is_needed else None
        return Learnt(self.make_sampler(estimator, training, settings), examples)

    def blas_limit(self, estimator: Any, settings: Settings) -> AbstractContextManager[Any]:
        return blas_limit(estimator, settings)

    def score(self, fitted: Fitted, test: Test, settings: Settings) -> list[Split]:
        resampler = self.resampler(fitted.schema, fitted.state, test, settings)
        while True:
            splits = resampler.score(fitted.schema.features, fitted.state.sampler)
            if resampler.verify():
                return splits

    def resampler(
        self, schema: Schema, learnt: Learnt, test: Test, settings: Settings
    ) -> Resampler:
        drawing = Drawing(
            self.draws, self.averages_predictions, self.confirmation.is_needed(schema)
        )
        confirmer = Confirmer(self.confirmation, schema, learnt.examples, test, settings)
        return Resampler(drawing, test, confirmer, settings)
