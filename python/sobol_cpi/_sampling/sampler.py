"""The samplers that the loop draws from, and how the `sampler` option chooses one.

A sampler is immutable: each step returns a new one. So one that is fitted can serve several models,
and several threads at once.

    sampler = make_sampler("auto", schema, seed).fit(training_data)
    sampler = sampler.prepare(features, settings)
    block = sampler.bind(test_data, features).plan(slice(0, 10))
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._data.columns import Columns, gather
from .._data.data import Data, require_rows
from .._data.schema import Feature, Schema, columns_of
from .._data.table import Table
from .._models.estimators import is_classifier
from .._runtime.messages import check_choice
from .._runtime.parallel import Settings
from .._runtime.progress import Stages, staged_bar
from .._thresholds import SAMPLER_FOLDS
from .._types import Ints
from .fit import (
    ConstantFit,
    Encoded,
    Fit,
    Problem,
    assign_folds,
    fit_for_new_rows,
    fit_within_rows,
    fold_seeds,
)
from .layout import Layout
from .plans import Batch, BoundSampler, ByFold, FeatureDiagnostics, Plan, ResidualPlan
from .rows import dependent_rows
from .user import Sampler, UserPlan

SAMPLER_NAMES = ("auto", "ridge", "lasso", "gaussian")
_PLANNED_COLUMNS = 16


@dataclass(frozen=True)
class BaseSampler(ABC):
    """What the loop needs of a sampler. A step that a sampler has no use for does nothing."""

    seed: int

    def fit(self, train: Data) -> Self:
        """Take the training rows. Features are fitted on them later, by `prepare`."""
        return self

    def cross_fit(self, test: Data) -> Self:
        """Learn within the test rows instead, each fold of them from the other folds."""
        return self

    def within(self, test: Data) -> Self | None:
        """Start afresh within the test rows. Returns None if that would change nothing."""
        return None

    def suited_to(self, test: Data) -> Self:
        """Learn within the test rows, if only they or only the training rows have an offset."""
        return self

    def prepare(self, features: Sequence[Feature], settings: Settings) -> Self:
        """Fit those of `features` that are not fitted yet."""
        return self

    def share_encoding(self, settings: Settings) -> Self:
        """Encode the training rows now, for many later calls of `prepare` to share."""
        return self

    def detach(self) -> Self:
        """Stop referring to the user's training rows, which may change after the call."""
        return self

    @abstractmethod
    def bind(self, test: Data, features: Sequence[Feature]) -> BoundSampler:
        """Get ready to draw `features`, which must be prepared, on the rows of `test`."""


@dataclass(frozen=True)
class ConditionalSampler(BaseSampler):
    """The built-in sampler. A feature's fit does not depend on which others are fitted with it."""

    # One of `SAMPLER_NAMES`, or a scikit-learn regressor.
    option: Any
    schema: Schema
    # The rows that it learns from, their groups, and their encoding if that is shared.
    rows: Columns | None = None
    groups: Ints | None = None
    encoded: Encoded | None = None
    # Whether their last column is an offset.
    has_offset: bool = False
    # If those rows are also the ones that it draws: the fold of each.
    folds: Ints | None = None
    # One for each call of `prepare` that had anything to fit, with the features that it fitted.
    fits: tuple[tuple[frozenset[Feature], Fit], ...] = ()

    def fit(self, train: Data) -> Self:
        return replace(
            self, rows=train.conditioning, groups=train.groups, has_offset=train.has_offset
        )

    def cross_fit(self, test: Data) -> Self:
        test.table.pack_columns()
        rows = test.conditioning
        # The named samplers keep their folds from release to release.
        units = dependent_rows(rows, test.groups) if self._is_auto else test.groups
        folds = assign_folds(rows.rows, self.seed, units)
        fresh = replace(self, encoded=None, fits=())
        return replace(fresh, rows=rows, groups=units, has_offset=test.has_offset, folds=folds)

    def within(self, test: Data) -> Self | None:
        is_possible = self.folds is None and len(test.rows) >= 2 * SAMPLER_FOLDS
        return self.cross_fit(test) if is_possible else None

    def suited_to(self, test: Data) -> Self:
        if self.has_offset == test.has_offset:
            return self
        require_rows(len(test.rows), 2 * SAMPLER_FOLDS, "The test set, to learn its offset from,")
        return self.cross_fit(test)

    def prepare(self, features: Sequence[Feature], settings: Settings) -> Self:
        if not (new := self._unfitted(features)):
            return self
        assert self.rows is not None
        self.rows.check_drawn([feature.columns for feature in new])
        with _fitting_bar(settings) as stages:
            encoded = self.encoded or self._encode(stages)
            schema = self.schema.with_offset(self.has_offset)
            problem = Problem(self.option, schema, encoded, new, self.seed, settings, stages)
            fit: Fit
            if not encoded.facts.is_used[columns_of(new)].any():
                fit = ConstantFit()
            elif self.folds is None:
                fit = fit_for_new_rows(problem)
            else:
                fit = fit_within_rows(problem, self.folds)
        return replace(self, fits=(*self.fits, (frozenset(new), fit)))

    def share_encoding(self, settings: Settings) -> Self:
        if self.encoded or self.rows is None:
            return self
        with _fitting_bar(settings) as stages:
            return replace(self, encoded=self._encode(stages).keeping_products())

    def detach(self) -> Self:
        # Some features are left until they are needed: a model that is refitted may come to read
        # other columns.
        is_needed = self.rows is not None and self._unfitted(self.schema.features)
        return replace(self, rows=self.rows.copy() if self.rows and is_needed else None)

    def bind(self, test: Data, features: Sequence[Feature]) -> BoundSampler:
        wanted = frozenset(features)
        parts = [
            fit.bind(test, own & wanted) for own, fit in self.fits if not own.isdisjoint(wanted)
        ]
        return BoundSampler(
            [batch for part in parts for batch in part.batches],
            {feature: one for part in parts for feature, one in part.fixed.items()},
            [names for part in parts for names in part.one_hot_sets],
            frozenset(feature for part in parts for feature in part.contradicted),
        )

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.option, str) and self.option == "auto"

    def _encode(self, stages: Stages) -> Encoded:
        assert self.rows is not None
        may_drop_rows = self._is_auto and self.folds is None
        kinds = self.schema.with_offset(self.has_offset).kinds
        return Encoded.of(self.rows, kinds, self.groups, may_drop_rows, stages)

    def _unfitted(self, features: Sequence[Feature]) -> list[Feature]:
        fitted = {feature for own, _ in self.fits for feature in own}
        return [feature for feature in features if feature not in fitted]


class MarginalSampler(BaseSampler):
    """Permutes a feature's own values, with no regard for the other columns."""

    def bind(self, test: Data, features: Sequence[Feature]) -> BoundSampler:
        def plan(run: slice) -> tuple[Plan, list[FeatureDiagnostics]]:
            layout = Layout.of(features[run], self.seed)
            values = gather(test.table.columns, layout.table_columns)
            shuffle = ResidualPlan(np.zeros_like(values), values, layout.column_keys)
            return shuffle, [FeatureDiagnostics("marginal")] * len(layout.features)

        return BoundSampler([Batch(features, plan)])


@dataclass(frozen=True)
class UserSampler(BaseSampler):
    """Draws from fitted copies of the user's own `Sampler`."""

    option: Sampler
    # Each fitted copy with its seed. Under cross-fitting there is one for each fold.
    copies: Sequence[tuple[Sampler, int]] = ()
    folds: Ints | None = None

    def fit(self, train: Data) -> Self:
        return replace(self, copies=[(self._fitted_copy(train.table), self.seed)])

    def cross_fit(self, test: Data) -> Self:
        folds = assign_folds(len(test.rows), self.seed, test.groups)
        copies = [
            (self._fitted_copy(test.table.take(np.flatnonzero(folds != fold))), seed)
            for fold, seed in enumerate(fold_seeds(self.seed))
        ]
        return replace(self, copies=copies, folds=folds)

    def bind(self, test: Data, features: Sequence[Feature]) -> BoundSampler:
        folds = np.zeros(test.table.n_rows, dtype=np.int64) if self.folds is None else self.folds

        def plan(run: slice) -> tuple[Plan, list[FeatureDiagnostics]]:
            plans = [
                UserPlan(fitted, features[run], seed, np.flatnonzero(folds == fold))
                for fold, (fitted, seed) in enumerate(self.copies)
            ]
            diagnostics = FeatureDiagnostics(type(self.option).__name__)
            return ByFold(folds, plans), [diagnostics] * len(features[run])

        return BoundSampler([Batch(features, plan)])

    def _fitted_copy(self, train: Table) -> Sampler:
        fitted = copy.deepcopy(self.option)
        fitted.fit(train.copy())
        return fitted


def check_sampler(option: Any) -> Any:
    """Validate the `sampler` option, and return it."""
    is_class = isinstance(option, type)
    is_estimator = all(hasattr(option, name) for name in ("fit", "predict", "get_params"))
    if is_class or not (
        (is_estimator and not is_classifier(option)) or isinstance(option, Sampler)
    ):
        check_choice(
            "sampler", option, SAMPLER_NAMES, also="a scikit-learn regressor or a Sampler object"
        )
    return option


def make_sampler(option: Any, schema: Schema, seed: int) -> BaseSampler:
    """Make the unfitted sampler that a valid `sampler` option asks for. None is PFI's shuffle."""
    if option is None:
        return MarginalSampler(seed)
    if isinstance(option, Sampler):
        return UserSampler(seed, option)
    return ConditionalSampler(seed, option, schema)


def find_stand_ins(
    schema: Schema, test: Data, seed: int, settings: Settings
) -> list[tuple[str, ...]]:
    """Name the stand-ins of each feature, for a method that makes no draws."""
    features, found = schema.features, {}
    is_small = test.conditioning.may_be_dense(test.conditioning.width)
    if is_small and len(test.rows) >= 2 * SAMPLER_FOLDS:
        sampler = ConditionalSampler(seed, "auto", schema).cross_fit(test)
        bound = sampler.prepare(features, settings).bind(test, features)
        found = dict(bound.fixed)
        for block in map(bound.plan, bound.cut(_PLANNED_COLUMNS, _PLANNED_COLUMNS, ())):
            found.update(zip(block.features, block.diagnostics, strict=True))
    return [found[feature].stand_ins if found else () for feature in features]


def _fitting_bar(settings: Settings) -> AbstractContextManager[Stages]:
    names = "columns", "look-ups", "neighbours", "lasso", "ridge", "checks", "distributions"
    return staged_bar(settings.progress, "Fitting the sampler", names)
