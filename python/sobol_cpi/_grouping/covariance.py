"""The projected covariance test (after Lundborg, Kim, Shah and Samworth), for groups of columns.

No sampler is right for a large group of real columns. The group then keeps some trace of the
outside columns that the draws lack, and a model that missed part of their effect gains from it.
So this test takes the model's lead over its draws, and y, regresses both on the outside columns,
and asks whether the two residuals go together. Its bias is the product of the two fits' errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._kernels.api import Kernels
from .._records import Lists, RegressionBatch
from .._samplers.columns import ColumnFacts, describe_columns
from .._scoring.objective import Objective
from .._statistics import pvalues
from .._statistics.differences import Differences
from .._statistics.evidence import freedom
from .._statistics.sample import Sample
from .._tables.columns import Columns
from .._tables.schema import Feature
from .._types import Array, Bools, Floats, Ints
from .association import Parts

# A regression sees this many outside columns, those most associated with the predictions.
_INPUTS = 96
# Of a model with more outputs, those that vary most are tested.
_OUTPUTS = 8
# The model's own predictions, averaged over the draws, carry the sampler's error. So they help to
# predict y only where their error is under this share of the regression's.
_CLEARLY_BETTER = 0.9
# Residuals are cut off at this multiple of their mean size, as the learner's loss does.
_CLIP = 2.0
# Shortcuts and `predict` differ in their last bits. On this grid, in standard deviations, they
# feed the same trees.
_GRID = 2.0**-10
_RUN_CELLS = 2**22


@dataclass(frozen=True)
class Labelled:
    """Training rows with their target, which is rows by outputs."""

    columns: Columns
    target: Floats


@dataclass(frozen=True)
class CovarianceTest:
    test: Columns
    kinds: Sequence[str]
    objective: Objective
    # Each row's independent unit, if not the row itself.
    units: Ints | None
    train: Labelled | None
    kernels: Kernels

    def scores(self, groups: Sequence[Feature], leads: Floats) -> Floats:
        """Standard normal under the null, and large if a group matters.

        `leads` are groups by rows by outputs: the prediction, less the mean of itself and its
        draws. That mean is the same whichever of them is the original, so it may be conditioned on.
        A group with no column outside it is drawn exactly, and gets NaN.
        """
        inputs = Lists.of([self._outside(group) for group in groups])
        found, tested = np.full(len(groups), np.nan), np.flatnonzero(inputs.sizes)
        step = max(1, _RUN_CELLS // leads[0].size)
        for start in range(0, len(tested), step):
            run = tested[start : start + step]
            products = self._products(inputs.take(run), leads[run])
            # Weights do not change whether a group matters, and those that follow y would bias it.
            sample = Sample(Differences.of(products), np.ones(products.shape[1]), self.units)
            degrees = freedom(sample) or sample.size - 1
            tails = pvalues.normal(sample.mean, sample.std_error, degrees)
            found[run] = -special.ndtri(tails.clip(1e-300, 1 - 1e-3))
        return found

    @cached_property
    def _facts(self) -> ColumnFacts:
        return describe_columns(self.test, self.kinds, self.kernels)

    @cached_property
    def _outputs(self) -> Ints:
        predicted = self.objective.predicted
        if self.objective.is_classification and predicted.shape[1] == 2:
            return np.array([1])
        spreads = predicted.std(axis=0) / (predicted.std(axis=0).max() or 1.0)
        return np.argsort(-spreads.round(3), kind="stable")[:_OUTPUTS]

    @cached_property
    def _ranking(self) -> Ints:
        used = np.flatnonzero(self._facts.is_used)
        if len(used) <= _INPUTS:
            return used
        predicted = Parts.of_numbers(_on_grid(self.objective.predicted.T[self._outputs]))
        parts = (
            Parts.of(self.test, self._facts, run, self.kernels, len(used))
            for run in self.test.runs(used)
        )
        scores = np.hstack([predicted.associations(one) for one in parts])
        return used[np.argsort(-scores.max(axis=0), kind="stable")]

    def _outside(self, group: Feature) -> Ints:
        leading = self._ranking[: _INPUTS + len(group.columns)]
        return leading[~np.isin(leading, group.columns)][:_INPUTS]

    def _products(self, inputs: Lists, leads: Floats) -> Floats:
        """Groups by rows: the products of the two residuals, summed over the outputs."""
        columns = np.unique(inputs.items)
        learner = _Learner(
            self._facts.coded(self.test, columns, self.kernels),
            self._facts.is_categorical[columns],
            inputs._replace(items=np.searchsorted(columns, inputs.items)),
            self.kernels,
        )
        centres = self.objective.predicted - leads
        responses = np.array([self.objective.response(centre) for centre in centres])
        # Square roots keep a few far-out rows from ruling the sum. Any function of X is valid.
        leads = np.sign(leads) * np.sqrt(np.abs(leads))
        products = np.zeros(leads.shape[:2])
        for output in self._outputs:
            y = responses[..., output]
            fitted = self._fitted(learner, columns, y, output)
            misses = _misses(learner, y, fitted, centres[..., output])
            products += (leads[..., output] - learner.fitted(leads[..., output])) * misses
        return products

    def _fitted(self, learner: "_Learner", columns: Ints, y: Floats, output: int) -> Floats:
        """y as the outside columns predict it, learnt from all the rows that have one."""
        if self.train is None:
            return learner.fitted(y)
        known = self._facts.coded(self.train.columns, columns, self.kernels)
        both = replace(learner, values=np.hstack([learner.values, known]))
        targets = np.hstack([y, np.tile(self.train.target[:, output], (len(y), 1))])
        return both.fitted(targets)[:, : y.shape[1]]


@dataclass(frozen=True)
class _Learner:
    """One regression for each group, on the columns outside it.

    It is fitted on the very rows that it is tested on. Under the null that is sound, since neither
    y nor those columns say anything of the group; and it leaves no trace of its own terms.
    """

    values: Floats
    is_nominal: Bools
    inputs: Lists
    kernels: Kernels

    def fitted(self, targets: Floats, hints: Sequence[Floats] = ()) -> Floats:
        """Each hint gives each group one more column of its own."""
        count, added = len(targets), len(targets) * len(hints)
        owners = np.concatenate([self.inputs.item_lists, np.arange(added) % count])
        columns = np.concatenate([self.inputs.items, len(self.values) + np.arange(added)])
        centre, scale = (0.0, 1.0) if _is_binary(targets) else _moments(targets)
        problem = RegressionBatch(
            np.vstack([self.values, *map(_on_grid, hints)]),
            np.append(self.is_nominal, np.zeros(added, dtype=bool)),
            Lists.gathered(owners, columns, count),
            targets if _is_binary(targets) else _on_grid(targets),
        )
        return centre + scale * self.kernels.regress(problem)


def _misses(learner: _Learner, y: Floats, fitted: Floats, centres: Floats) -> Floats:
    """Groups by rows: what is left of y by its fit, or by a second that also sees `centres`."""
    misses = y - fitted
    is_weak = _moments(y - centres)[1] < _CLEARLY_BETTER * _moments(misses)[1]
    if len(weak := np.flatnonzero(is_weak)):
        learner = replace(learner, inputs=learner.inputs.take(weak))
        misses[weak] = y[weak] - learner.fitted(y[weak], [fitted[weak], centres[weak]])
    if not _is_binary(y):
        limits = _CLIP * np.abs(misses).mean(axis=1, keepdims=True)
        misses = misses.clip(-limits, limits)
    return misses - misses.mean(axis=1, keepdims=True)


def _is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of each row, at any scale. The latter is never 0."""
    centre = values.mean(axis=1, keepdims=True)
    sizes = np.abs(values - centre).max(axis=1, keepdims=True) + np.finfo(float).tiny
    spread = sizes * ((values - centre) / sizes).std(axis=1, keepdims=True)
    return centre, np.where(spread > 0, spread, sizes)


def _on_grid(values: Floats) -> Floats:
    centre, scale = _moments(values)
    return np.rint((values - centre) / scale / _GRID) * _GRID
