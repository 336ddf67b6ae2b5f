"""A model as stages on the test rows. Its own `predict` stays the truth: see `checks.py`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._estimators.questions import main_method
from .._kernels.api import Kernels
from .._records import Lists
from .._tables.base import Table
from .._tables.schema import Feature, columns_of
from .._types import Bools, Floats
from .model import Baseline, Model
from .readers.reading import Reading
from .stages.base import Changes, Head, NoShortcut, Part
from .stages.link import Linked, both_classes

# Any other kind of part is a family of models, and names the route.
_AROUND_MODELS = ("columns", "tied", "wiring", "affine", "link", "blend", "predict")
# What a model reads does not depend on the rows, so a few will do to find out.
_FEW_ROWS = 16


class Compiled:
    def __init__(self, model: Model, baseline: Baseline, table: Table, kernels: Kernels) -> None:
        self._recipe = model, baseline, table, kernels
        head = _worthwhile(Reading(table, kernels).model(model.estimator, model.method))
        if model.classes is not None and head.base.shape[1] == 1:
            head = Linked(head, both_classes)
        if head.base.shape != baseline.predicted.shape:
            raise NoShortcut("the shortcut's output differed from the model's in shape")
        # What the stages themselves make of the original rows.
        self.original, self.parts, self.is_read = head.base, head.parts, head.is_read
        self._head, self._truth = head.anchored(baseline.predicted), baseline.predicted

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker reads the model again.
        return Compiled, self._recipe

    @property
    def route(self) -> str:
        kinds = dict.fromkeys(part.kind for part in self.parts)
        return " + ".join(kind for kind in kinds if kind not in _AROUND_MODELS) or "columns"

    @property
    def description(self) -> str:
        return _described(self.parts)

    @property
    def calls_for_each_feature(self) -> bool:
        return any(part.kind in ("tied", "predict") for part in self.parts)

    @property
    def shares_calls(self) -> bool:
        """Whether the features of a block share calls of a transformer, so it should be wide."""
        return any(part.kind == "columns" for part in self.parts) and self._head.slopes is None

    def slopes(self, features: Sequence[Feature]) -> Floats | None:
        columns, slopes = columns_of(features), self._head.slopes
        return slopes[columns] if slopes is not None and len(columns) == len(features) else None

    def predict(self, features: Sequence[Feature], draws: Floats, kernels: Kernels) -> Floats:
        changes = Changes(Lists.of([feature.columns for feature in features]), draws)
        return self._head.scores(changes, kernels).filled(self._truth, changes.shape)


def _worthwhile(head: Head) -> Head:
    if all(part.kind in ("tied", "wiring", "link", "blend", "predict") for part in head.parts):
        raise NoShortcut(_described([part for part in head.parts if part.kind == "predict"]))
    return head


def _described(parts: Sequence[Part]) -> str:
    counts = Counter(part.text for part in parts)
    return "; ".join(text + f" ({count} times)" * (count > 1) for text, count in counts.items())


def columns_read(estimator: Any, table: Table, kernels: Kernels) -> Bools | None:
    """What `Compiled` is expected to give as `is_read`, before there are test rows."""
    few = table.take(np.arange(min(table.n_rows, _FEW_ROWS)))
    try:
        return Reading(few, kernels).model(estimator, main_method(estimator)).is_read
    except Exception:
        # It is only a forecast. Whatever is wrong will be reported when the model is scored.
        return None
