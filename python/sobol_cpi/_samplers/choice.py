"""From the `sampler` option to a sampler that is fitted when its features are known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._estimators.questions import is_classifier
from .._runtime.options import check_choice
from .._settings import Settings
from .._tables.base import Table
from .._tables.columns import Columns
from .._tables.schema import Feature, Schema
from .._types import Ints
from .api import FittedSampler, PendingSampler
from .encoded import Encoded
from .families.user import CrossFittedUserSampler, Sampler, UserSampler
from .fit import fit_sampler, fitting_stages
from .request import Request

NAMES = ("auto", "ridge", "lasso", "gaussian")


def check_sampler(sampler: Any) -> None:
    is_regressor = all(hasattr(sampler, name) for name in ("fit", "predict", "get_params"))
    is_class = isinstance(sampler, type)
    is_regressor = is_regressor and not is_class and not is_classifier(sampler)
    if is_class or not (is_regressor or isinstance(sampler, Sampler)):
        check_choice("sampler", sampler, NAMES, also="a scikit-learn regressor or a Sampler object")


def deferred(
    sampler: Any, train: Table, schema: Schema, seed: int, *, is_kept: bool = False
) -> PendingSampler:
    """Fitted when it is needed. If it `is_kept` beyond the call, the user's rows may change, so it
    has a copy of them."""
    if isinstance(sampler, Sampler):
        return UserSampler.fit(sampler, train, seed)
    request = Request(sampler, schema, seed, cross_fits=False)
    return _Deferred(request, train.columns.copy() if is_kept else train.columns)


def cross_fitted(sampler: Any, units: Ints | None, schema: Schema, seed: int) -> PendingSampler:
    """Fitted within the test rows, which belong to these independent `units`."""
    if isinstance(sampler, Sampler):
        return CrossFittedUserSampler(sampler, seed, units)
    return _Deferred(Request(sampler, schema, seed, cross_fits=True, units=units), None)


def prefitted(
    sampler: Any,
    train: Table,
    schema: Schema,
    seed: int,
    features: Sequence[Feature],
    settings: Settings,
) -> PendingSampler:
    """Fitted now for `features`, to be used again and again."""
    if isinstance(sampler, Sampler):
        return UserSampler.fit(sampler, train, seed)
    request, columns = Request(sampler, schema, seed, cross_fits=False), train.columns
    fitted = _Deferred(request, columns).fitted(train, features, settings)
    if len(features) == len(schema.features):
        return _Prefitted(fitted, frozenset(features), None)
    # The model may be refitted, and come to read other columns, after the user's rows have changed.
    return _Prefitted(fitted, frozenset(features), _Deferred(request, columns.copy()))


def for_many_fits(pending: PendingSampler, test: Table, settings: Settings) -> PendingSampler:
    """The same sampler, for one list of features after another: the fits share their work."""
    if not isinstance(pending, _Deferred):
        return pending
    rows, kinds = pending.train or test.columns, pending.request.schema.kinds
    request = replace(pending.request, warns_of_sets=False)
    with fitting_stages(settings) as stages:
        return _Reused(request, Encoded.of(rows, kinds, settings.kernels, stages, is_reused=True))


@dataclass(frozen=True)
class _Deferred:
    request: Request
    train: Columns | None

    def fitted(self, test: Table, features: Sequence[Feature], settings: Settings) -> FittedSampler:
        train, kinds = self.train or test.columns, self.request.schema.kinds
        train.check_drawn([feature.columns for feature in features])
        with fitting_stages(settings) as stages:
            encoded = Encoded.of(train, kinds, settings.kernels, stages)
            return fit_sampler(self.request, encoded, features, settings, stages)


@dataclass(frozen=True)
class _Reused:
    request: Request
    encoded: Encoded

    def fitted(self, test: Table, features: Sequence[Feature], settings: Settings) -> FittedSampler:
        self.encoded.train.check_drawn([feature.columns for feature in features])
        with fitting_stages(settings) as stages:
            return fit_sampler(self.request, self.encoded, features, settings, stages)


@dataclass(frozen=True)
class _Prefitted:
    sampler: FittedSampler
    features: frozenset[Feature]
    # For features that were left out.
    fallback: _Deferred | None

    def fitted(self, test: Table, features: Sequence[Feature], settings: Settings) -> FittedSampler:
        if self.fallback is None or self.features.issuperset(features):
            return self.sampler
        return self.fallback.fitted(test, features, settings)
