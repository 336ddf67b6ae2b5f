"""A numeric column given a few inputs: a location, a spread, and what residuals are alike."""

from typing import NamedTuple

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from ..._types import Floats, Ints
from .basis import AdditiveTerms, InteractingTerms, bumps, flattened
from .scales import NormalScores, Unchanged
from .small_ridge import SmallRidge

_SHAPE_BINS = 4
_MIN_LEAF_ROWS = 50
# A split must cut the Gini impurity, summed over rows, by more than the best of many chance splits.
_MIN_SPLIT_GAIN = 4.0


class Located(NamedTuple):
    """On `scale`, a value is location + spread * residual. Residuals mix only within a region."""

    location: Floats
    spread: Floats | float = 1.0
    regions: Ints | None = None
    scale: NormalScores | Unchanged = Unchanged()


class LinearColumn:
    """`classes` are indicators of the feature's own discrete part. Their effect stays in the
    residuals, so that it travels with the donor row from which the class is taken."""

    def __init__(self, inputs: Floats, classes: Floats, values: Floats) -> None:
        self._ridge = SmallRidge(np.vstack([inputs, classes]), values[None])
        self._classes = len(classes)
        self.left_out = self._ridge.release()[0]

    def locate(self, inputs: Floats) -> Located:
        return Located(self._ridge.predict(_without_classes(inputs, self._classes))[0])


class SmoothColumn:
    """A nonlinear location on the better of two scales, then the spread, then a tree that parts
    the rows wherever the residuals still differ."""

    def __init__(self, inputs: Floats, classes: Floats, values: Floats) -> None:
        self._classes, self._additive = len(classes), AdditiveTerms(inputs)
        additive, normal = self._additive(inputs), NormalScores(values)
        scores = normal.forward(values)
        first = SmallRidge(np.vstack([flattened(additive), classes]), np.array([values, scores]))
        errors = np.abs(
            [normal.forward(first.left_out[0]).clip(-5, 5) - scores, first.left_out[1] - scores]
        )
        choice = int(errors[1].mean() < 1.02 * errors[0].mean())
        self._scale: NormalScores | Unchanged = normal if choice else Unchanged()
        target = self._scale.forward(values)

        slopes = first.coefficients[choice, None, : additive.shape[0] * additive.shape[1]]
        self._terms = InteractingTerms(additive, slopes)
        self._location = SmallRidge(np.vstack([self._terms(additive), classes]), target[None])
        location = self._location.release()[0]
        residuals = target - location

        self._position = NormalScores(location)
        sizes = np.abs(residuals)
        sizes = np.log(sizes + 0.3 * np.median(sizes) + 1e-3 * sizes.mean() + 1e-12)
        self._spread = SmallRidge(self._spread_terms(additive, location), sizes[None])
        self._spread_range = np.quantile(log_spread := self._spread.release()[0], [0.005, 0.995])
        residuals /= np.exp(log_spread.clip(*self._spread_range))

        edges = np.quantile(residuals, np.arange(1, _SHAPE_BINS) / _SHAPE_BINS)
        self._tree = DecisionTreeClassifier(
            min_samples_leaf=_MIN_LEAF_ROWS,
            min_impurity_decrease=_MIN_SPLIT_GAIN / len(values),
            random_state=0,
        ).fit(self._tree_inputs(additive, location, log_spread), np.searchsorted(edges, residuals))

    def _spread_terms(self, additive: Floats, location: Floats) -> Floats:
        position = self._position.forward(location).clip(-4, 4)[None]
        scores = additive[:, 1]
        return np.vstack([2 * position, 2 * bumps(position)[0], scores, 0.5 * np.abs(scores)])

    @staticmethod
    def _tree_inputs(additive: Floats, location: Floats, log_spread: Floats) -> Floats:
        return np.vstack([location.clip(-1e9, 1e9), log_spread, additive[:, 1]]).T

    def locate(self, inputs: Floats) -> Located:
        additive = self._additive(inputs)
        location = self._location.predict(_without_classes(self._terms(additive), self._classes))[0]
        log_spread = self._spread.predict(self._spread_terms(additive, location))[0]
        regions = self._tree.apply(self._tree_inputs(additive, location, log_spread))
        return Located(location, np.exp(log_spread.clip(*self._spread_range)), regions, self._scale)


def _without_classes(terms: Floats, classes: int) -> Floats:
    return np.vstack([terms, np.zeros((classes, terms.shape[1]))]) if classes else terms
