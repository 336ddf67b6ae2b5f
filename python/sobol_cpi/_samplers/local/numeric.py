"""A numeric column given a few inputs: a location, a spread, and which residuals are alike.

`classes` are indicators of the feature's own discrete part. Their effect is left in the residuals,
so that it travels with the donor row from which the class is taken.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from sklearn.tree import DecisionTreeClassifier

from ..._kernels import Kernels
from ..._types import Floats, Ints
from ..checks import Misfit, misfit_given
from .basis import AdditiveTerms, InteractingTerms, bumps, flattened
from .pools import merge_small, ranks_within, strata
from .scales import NormalScores, Unchanged
from .small_ridge import SmallRidge

MIN_ESCALATION_ROWS = 60
# A nonlinear location leaves less to redraw, which costs power, while the harm of a given misfit
# grows with the number of rows. So a small table gets one only on strong evidence.
_SMALL_TABLE_ROWS = 500
_NONLINEAR_LEVEL = 1e-4
_SHAPE_BINS = 4
_TREE_LEVEL = 0.01
_MIN_LEAF_ROWS = 50
# A split must cut the Gini impurity, summed over rows, by more than the best of many chance splits.
_MIN_SPLIT_GAIN = 4.0


class Effort(NamedTuple):
    # A linear fit of numbers is kept unless its check fails at this level.
    level: float
    # The most kernel centres in a nonlinear fit.
    centres: int


class Located(NamedTuple):
    """On `scale`, a value is location + spread * residual. Residuals mix only within a region."""

    location: Floats
    spread: Floats | float = 1.0
    regions: Ints | None = None
    scale: NormalScores | Unchanged = Unchanged()


class NumericColumn:
    """The simplest of three models whose leave-one-out residuals pass their check: linear; linear
    with a varying spread and local exchange; and the same around a nonlinear location."""

    def __init__(
        self, inputs: Floats, classes: Floats, values: Floats, effort: Effort, kernels: Kernels
    ) -> None:
        self.name, self._classes = "linear", len(classes)
        self._scale: NormalScores | Unchanged = Unchanged()
        self._terms: InteractingTerms | None = None
        self._shape: _Shape | None = None
        is_small = len(values) < _SMALL_TABLE_ROWS
        can_escalate = len(values) >= MIN_ESCALATION_ROWS and len(inputs) and np.ptp(values)
        if is_small or not can_escalate or effort.level < np.inf:
            self._location, (location,) = SmallRidge.fit(np.vstack([inputs, classes]), values[None])
            pvalue = misfit_given(values - location, location, inputs, kernels).pvalue[0]
            if not can_escalate or pvalue >= effort.level:
                return
        self.name, self._additive = "local", AdditiveTerms(inputs)
        additive = self._additive(inputs)
        if is_small:
            self._shape, located = _Shape.fit(additive, location, values, kernels)
            if _local_misfit(located, values, inputs, kernels).pvalue[0] >= _NONLINEAR_LEVEL:
                return
        self.name = "nonlinear"
        location = self._fit_smooth(additive, classes, values, effort.centres)
        self._shape, _ = _Shape.fit(additive, location, self._scale.forward(values), kernels)

    def _fit_smooth(
        self, additive: Floats, classes: Floats, values: Floats, centres: int
    ) -> Floats:
        """An additive fit picks the scale and weighs the inputs for a fit with interactions."""
        normal, terms = NormalScores(values), flattened(additive)
        scores = normal.forward(values)
        first, left_out = SmallRidge.fit(np.vstack([terms, classes]), np.array([values, scores]))
        raw_error = np.abs(normal.forward(left_out[0]).clip(-5, 5) - scores).mean()
        use_scores = np.abs(left_out[1] - scores).mean() < 1.02 * raw_error
        if use_scores:
            self._scale = normal
        self._terms = InteractingTerms(
            additive, first.coefficients[[int(use_scores)], : len(terms)], centres
        )
        terms = np.vstack([self._terms(additive), classes])
        self._location, (location,) = SmallRidge.fit(terms, self._scale.forward(values)[None])
        return location

    def locate(self, inputs: Floats) -> Located:
        if self._shape is None:
            return Located(self._predict(inputs))
        additive = self._additive(inputs)
        location = self._predict(self._terms(additive) if self._terms else inputs)
        return self._shape.locate(additive, location)._replace(scale=self._scale)

    def _predict(self, terms: Floats) -> Floats:
        if self._classes:
            terms = np.vstack([terms, np.zeros((self._classes, terms.shape[1]))])
        return self._location.predict(terms)[0]


class _Shape:
    """The spread of the residuals, and a tree that parts the rows wherever they still differ."""

    _position: NormalScores
    _spread: SmallRidge
    _range: Floats
    _tree: DecisionTreeClassifier | None = None

    @classmethod
    def fit(
        cls, additive: Floats, location: Floats, target: Floats, kernels: Kernels
    ) -> tuple["_Shape", Located]:
        shape, sizes = cls(), np.abs(target - location)
        shape._position = NormalScores(location)
        sizes = np.log(sizes + 0.3 * np.median(sizes) + 1e-3 * sizes.mean() + 1e-12)
        shape._spread, (logs,) = SmallRidge.fit(
            shape._spread_terms(additive, location), sizes[None]
        )
        shape._range = np.quantile(logs, [0.005, 0.995])
        spread = np.exp(logs.clip(*shape._range))
        residuals = (target - location) / spread
        if misfit_given(residuals, location, additive[:, 1], kernels).pvalue[0] < _TREE_LEVEL:
            bins = stats.rankdata(residuals.round(9)) * _SHAPE_BINS // (len(target) + 1)
            shape._tree = DecisionTreeClassifier(
                min_samples_leaf=_MIN_LEAF_ROWS,
                min_impurity_decrease=_MIN_SPLIT_GAIN / len(target),
                random_state=0,
            ).fit(_tree_inputs(additive, location, logs), bins.astype(int))
        return shape, Located(location, spread, shape._regions(additive, location, logs))

    def _regions(self, additive: Floats, location: Floats, logs: Floats) -> Ints:
        if self._tree is None:
            return np.zeros(len(location), dtype=np.int64)
        return merge_small(self._tree.apply(_tree_inputs(additive, location, logs)))

    def _spread_terms(self, additive: Floats, location: Floats) -> Floats:
        position, scores = self._position.forward(location).clip(-4, 4)[None], additive[:, 1]
        return np.vstack([2 * position, 2 * bumps(position)[0], scores, 0.5 * np.abs(scores)])

    def locate(self, additive: Floats, location: Floats) -> Located:
        logs = self._spread.predict(self._spread_terms(additive, location))[0]
        regions = self._regions(additive, location, logs)
        return Located(location, np.exp(logs.clip(*self._range)), regions)


def _tree_inputs(additive: Floats, location: Floats, log_spread: Floats) -> Floats:
    return np.vstack([location.clip(-1e9, 1e9), log_spread, additive[:, 1]]).T


def _local_misfit(located: Located, values: Floats, inputs: Floats, kernels: Kernels) -> Misfit:
    assert located.regions is not None
    pools = strata(located.location[None], located.regions)
    ranks = ranks_within((values - located.location) / located.spread, pools)
    return misfit_given(ranks, located.location, inputs, kernels)
