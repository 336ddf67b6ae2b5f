"""The model's predictions on draws: by a checked shortcut where there is one, else by the model."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from .._backend import BACKENDS
from .._data.schema import Feature, column_lists
from .._data.table import Table
from .._runtime.parallel import Settings, serial_blas
from .._types import Bools, Floats, Ints
from .calls import ModelCalls, replay
from .model import Baseline, Model
from .offsets import Offset
from .shortcuts.readers.linear_models import looks_linear
from .shortcuts.shortcut import Shortcut, SpotCheck, checked_features
from .shortcuts.stages.base import NoShortcut, ShortcutFailed, calling_user_code


def blas_limit(estimator: Any, settings: Settings) -> AbstractContextManager[Any]:
    """Hold BLAS to one thread for a linear shortcut, which its spinning threads would slow."""
    is_brief = settings.allows_shortcuts and looks_linear(estimator)
    return serial_blas() if is_brief else nullcontext()


class Predictor:
    """The model on one set of test rows, with the columns of some features replaced.

    Features name their columns in the order of the training table. The model may get them in
    another, and `order` gives the place of each training column in its `table`.

    The `baseline` and what `predict` returns are without the `offset`: see `with_offset`.
    """

    def __init__(
        self,
        model: Model,
        baseline: Baseline,
        table: Table,
        order: Ints,
        features: Sequence[Feature],
        settings: Settings,
        offset: Offset | None = None,
    ) -> None:
        self.offset = offset
        self.model, self.baseline, self._table, self._settings = model, baseline, table, settings
        self._order = None if np.array_equal(order, np.arange(len(order))) else order
        self._scored_columns = order[column_lists(features).items]
        self.warnings: list[str] = []
        self._shortcut: Shortcut | None = None
        self._postponed: list[SpotCheck] | None = None
        self._has_passed = False
        try:
            if not settings.allows_shortcuts:
                raise NoShortcut(f"engine={settings.engine!r} was asked for")
            with self.blas_limit():
                self._use_shortcut(Shortcut(model, baseline, table))
            return
        except NoShortcut as refusal:
            reason = str(refusal)
            if isinstance(refusal, ShortcutFailed):
                self._warn_of(reason)
        self._use_model(reason)

    def _use_shortcut(self, shortcut: Shortcut) -> None:
        self._shortcut, self.route = shortcut, shortcut.route
        self.reason = f"{shortcut.description}; matched the model on original rows and on draws"
        for failure in shortcut.failures:
            self._warn_of(failure)

    def _use_model(self, reason: str) -> None:
        self._shortcut, self.route, self.reason = None, "predict", reason
        backend = BACKENDS[self._settings.engine]
        takes_batches, warnings = replay(
            self.model, self.baseline, self._table, self._scored_columns, backend
        )
        self.warnings += warnings
        if not takes_batches:
            self.reason += "; called once for each draw, as it does not take other batches of rows"
        self._calls = ModelCalls(
            self.model, self._table, self.baseline.predicted, takes_batches, backend
        )

    def drop_shortcut(self, failure: NoShortcut) -> None:
        """Call the model itself from now on, and warn that its shortcut failed."""
        if not self.has_shortcut:
            raise failure
        self._warn_of(str(failure))
        self._use_model(str(failure))

    def _warn_of(self, failure: str) -> None:
        self.warnings.append(
            f"A shortcut for this {type(self.model.estimator).__name__} could not be used: "
            f"{failure}. The model was called instead, so the results hold, but the run may be "
            "many times slower. Pass engine='predict' to skip shortcuts and this warning."
        )

    @property
    def has_shortcut(self) -> bool:
        return self._shortcut is not None

    @property
    def calls_model(self) -> bool:
        """Whether the model, or a part of it, is called for each feature."""
        return self._shortcut is None or self._shortcut.calls_for_each_feature

    @property
    def shares_calls(self) -> bool:
        """Whether the features of a block share the calls of a transformer."""
        return self._shortcut is not None and self._shortcut.shares_calls

    @property
    def columns_read(self) -> Bools | None:
        """Whether the predictions can depend on each column, or None if that is not known."""
        if self._shortcut is None:
            return None
        return (
            self._shortcut.is_read if self._order is None else self._shortcut.is_read[self._order]
        )

    def predict(self, features: Sequence[Feature], draws: Floats) -> Floats:
        """Predict with each feature in turn replaced by its draws.

        `draws` are the features' columns by draws by rows. Returns features by draws by rows by
        outputs.
        """
        return (self._shortcut or self._calls).predict(self._in_model_order(features), draws)

    def with_offset(self, predicted: Floats) -> Floats:
        return predicted if self.offset is None else self.offset.apply(predicted)

    def at_zero_offset(self, predicted: Floats) -> Floats:
        """Give the predictions for an offset of 0, which replaces any base score."""
        if self.offset is None:
            return predicted
        return Offset(self.offset.link, np.array(-self.offset.start)).apply(predicted)

    def slopes(self, features: Sequence[Feature]) -> Floats | None:
        """Give each feature's slope, if they are single columns in which one output is linear."""
        if self._shortcut is None or self.offset is not None:
            return None
        return self._shortcut.slopes(self._in_model_order(features))

    def features_to_check(self, features: Sequence[Feature]) -> frozenset[Feature]:
        """Choose the features whose draws will supply the spot checks, unless those are over."""
        is_needed = self._shortcut and not self._has_passed
        return checked_features(features, self._table.n_columns) if is_needed else frozenset()

    def check(self, spot_checks: Sequence[SpotCheck]) -> None:
        """Raise `ShortcutFailed` unless the model agrees with what its shortcut predicted."""
        if self._postponed is not None:
            self._postponed += spot_checks
        elif self._shortcut:
            features = self._in_model_order([check.feature for check in spot_checks])
            pairs = zip(spot_checks, features, strict=True)
            self._shortcut.check([check._replace(feature=feature) for check, feature in pairs])
            self._has_passed |= bool(spot_checks)

    def skip_checks(self) -> None:
        """Trust a shortcut that has matched the model on the original rows."""
        self._has_passed, self._postponed = True, []

    @contextmanager
    def checking_once(self) -> Iterator[None]:
        """Postpone all checks to the end of the block, where they share one call of the model.

        If they fail, the shortcut is dropped, and the caller must do the block's work again.
        """
        self._postponed = spot_checks = list[SpotCheck]()
        yield
        self._postponed = None
        try:
            self.check(spot_checks)
        except NoShortcut as failure:
            self.drop_shortcut(failure)

    def guard(self) -> AbstractContextManager[Any]:
        """Guard user code that is given a shortcut's predictions: see `calling_user_code`."""
        return calling_user_code() if self._shortcut else nullcontext()

    def blas_limit(self) -> AbstractContextManager[Any]:
        return blas_limit(self.model.estimator, self._settings)

    def _in_model_order(self, features: Sequence[Feature]) -> Sequence[Feature]:
        if (order := self._order) is None:
            return features
        return [Feature(name, tuple(order[list(columns)].tolist())) for name, columns in features]
