"""What one train/test split measured, and all splits taken together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._samplers.api import Report
from .._types import Floats
from . import pvalues
from .exchangeability import Statistics, exchangeability_pvalues
from .sample import Sample

# A doubt about a feature is worth raising only if its p-value is below this.
SIGNIFICANT = 0.05
_UNCONFIRMED = "a second test, which leans less on the sampler, does not find this group"


class LossLabel(NamedTuple):
    # As the user gave it, and in words.
    name: str
    title: str
    # Whether `title` is a score, such as accuracy. The loss is then 1 less that score.
    is_score: bool


class SecondTest(NamedTuple):
    """A test that groups of columns take as well. The larger p-value is valid if either is."""

    # Standard normal under the null. NaN for a feature that did not take it.
    scores: Floats
    # If not, it only casts doubt on a feature.
    is_binding: bool

    @property
    def pvalues(self) -> Floats:
        return special.ndtr(-self.scores)


@dataclass(frozen=True)
class Split:
    sample: Sample
    # The model's own loss on each row.
    losses: Floats
    route: str
    reason: str
    reports: Sequence[Report]
    statistics: Statistics
    cautions: Sequence[str] = ()
    second: SecondTest | None = None
    # The share of an importance that may be due to the finite number of draws.
    bias: float = 0.0

    def cautioned(self, cautions: Sequence[str]) -> "Split":
        return replace(self, cautions=[*cautions, *self.cautions])


@dataclass(frozen=True)
class Evidence:
    loss: LossLabel
    splits: Sequence[Split]
    # Every tested row once.
    sample: Sample
    baseline_loss: float
    constant_loss: float
    # A classifier that predicts a rare class far more often than it occurs.
    is_rebalanced: bool
    seed: int
    # In how many splits the typical row of a split was tested.
    repeats: float = 1.0

    def widened_error(
        self, sample: Sample, exponent: float | None, c: float | None, bootstrap: bool
    ) -> Floats:
        """The paper's se + c / n^exponent, for a variance that vanishes under the null."""
        error = sample.bootstrap_error(self.seed) if bootstrap else sample.std_error
        if exponent is None:
            return error
        return error + (abs(self.constant_loss) if c is None else c) / sample.size**exponent

    def z_test(
        self,
        exponent: float | None = 0.5,
        c: float | None = None,
        bootstrap: bool = False,
        *,
        pools_folds: bool = False,
    ) -> Floats:
        samples = [self.sample] if pools_folds else [split.sample for split in self.splits]
        tests = [
            pvalues.normal(
                sample.mean, self.widened_error(sample, exponent, c, bootstrap), freedom(sample)
            )
            for sample in samples
        ]
        return pvalues.combine_folds(
            np.array(tests), np.array([s.differences.is_changed for s in samples])
        )

    def exchangeability_test(self, name: str) -> Floats:
        first, second = self.by_draws(name), self.second
        return np.fmax(first, second.pvalues) if second and second.is_binding else first

    @cached_property
    def reports(self) -> Sequence[Report]:
        by_feature = zip(*(split.reports for split in self.splits), strict=True)
        reports = list(
            self.splits[0].reports if len(self.splits) == 1 else map(Report.merged, by_feature)
        )
        if (second := self.second) and not second.is_binding:
            least = np.min([self.by_draws(name) for name in self.splits[0].statistics], axis=0)
            for place in np.flatnonzero((least <= SIGNIFICANT) & (second.pvalues > SIGNIFICANT)):
                reports[place] = reports[place]._replace(doubtful=True, note=_UNCONFIRMED)
        return reports

    @cached_property
    def second(self) -> SecondTest | None:
        if not (tests := [split.second for split in self.splits if split.second]):
            return None
        scores = pvalues.pool_folds(np.array([test.scores for test in tests]), self.repeats)
        return SecondTest(scores, tests[0].is_binding)

    def confidence_interval(
        self, level: float = 0.95, exponent: float | None = 1.0, c: float | None = None
    ) -> tuple[Floats, Floats]:
        sample, tail, degrees = self.sample, (1 + level) / 2, freedom(self.sample)
        quantile = special.ndtri(tail) if degrees is None else special.stdtrit(degrees, tail)
        half = quantile * self.widened_error(sample, exponent, c, False)
        return sample.mean - half - self.splits[0].bias * sample.mean.clip(0), sample.mean + half

    @property
    def normalized(self) -> Floats:
        return self.sample.mean / (abs(self.constant_loss) or np.nan)

    def by_draws(self, name: str) -> Floats:
        folds = [split.statistics for split in self.splits]
        tests = [exchangeability_pvalues(name, fold) for fold in folds]
        return pvalues.combine_folds(
            np.array(tests), np.array([fold[name].changed > 0 for fold in folds])
        )


def freedom(sample: Sample) -> float | None:
    """Groups are often few, so they get Student's tail where rows get the normal one."""
    if sample.units is None:
        return None
    return max(np.count_nonzero(np.bincount(sample.units, sample.weights)) - 1.0, 1.0)
