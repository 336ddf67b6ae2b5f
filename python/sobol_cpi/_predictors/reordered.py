"""For a model that gets its columns in another order than the training data had them."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._kernels.api import Kernels
from .._tables.schema import Feature, features_at
from .._types import Floats, Ints
from .api import Predictor


@dataclass(frozen=True)
class ReorderedPredictor:
    inner: Predictor
    # Where the model has each training column.
    positions: Ints

    @property
    def route(self) -> str:
        return self.inner.route

    def predict(self, features: Sequence[Feature], draws: Floats, kernels: Kernels) -> Floats:
        return self.inner.predict(features_at(features, self.positions), draws, kernels)

    def slopes(self, features: Sequence[Feature]) -> Floats | None:
        return self.inner.slopes(features_at(features, self.positions))
