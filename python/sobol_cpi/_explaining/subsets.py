"""The loss on each test row of the mean prediction, given any subset of the features.

Subsets come as orderings. `places` give the step at which each feature arrives in each ordering,
and the features that have arrived after each step are one subset.
"""

import numpy as np

from .._backend import BACKENDS, NUMPY
from .._data.columns import spread_rows
from .._runtime.memory import require_memory
from .._runtime.parallel import Settings
from .._runtime.progress import progress_bar
from .._types import Floats, Ints
from .players import Players
from .sample import Sample
from .surrogate import Surrogate

# A surrogate has at most about this many terms for each feature, and this many more.
_TERMS = 3, 224
_SKETCHED_OUTPUTS = 3
_SUMMED_ROWS = 1000
# A stand-in takes away at least this part of what a feature tells, until this part is left.
_TAKEN, _LEFT, _MAX_STAND_INS = 0.1, 0.25, 3


class SubsetLosses:
    """The surrogates of all folds and outputs. Losses are given less the model's own."""

    def __init__(self, sample: Sample, players: Players, settings: Settings) -> None:
        self._sample, self._loss = sample, sample.loss
        self._backend = BACKENDS[settings.engine] if self._loss.formula else NUMPY
        self._predicted = sample.test_predicted
        self.weights = self._loss.weights / self._loss.weights.sum()
        # The cells in one subset's predictions, and the loss that the shares are parts of.
        self.cells = self._predicted.size
        self.unit = abs(np.nan_to_num(self._loss.constant_loss())) or 1.0
        self.n_outputs = len(sample.outputs)
        self._constant = self._loss.null_model()
        # The surrogates number the features from the strongest.
        self._ranking, self._numbers = players.ranking, np.argsort(players.ranking)
        # For each fold: its test rows, and a surrogate for each output.
        self.folds = self._learn(players, settings) if len(players.columns) else []

    def _learn(self, players: Players, settings: Settings) -> list[tuple[Ints, list[Surrogate]]]:
        sample, count, folds = self._sample, len(players.ranking), list(self._sample.folds())
        predicted = np.vstack([sample.predicted, *([] if sample.reason else [self._predicted])])
        terms = _TERMS[0] * count + _TERMS[1]
        require_memory(
            (8.0 * terms * len(sample.outputs) + 64 * len(players.columns)) * len(predicted),
            f"Finding {count} shares on {len(self._predicted):,} rows",
            "Pass a random sample of the rows.",
        )
        values, scores = sample.values(players.columns), sample.scores(predicted)
        found: list[tuple[Ints, list[Surrogate]]] = []
        pieces = len(folds) * len(scores)
        with progress_bar(settings.progress, pieces, "Imitating the model", "fit") as advance:
            for learnt, served in folds:
                own, features = np.append(learnt, served), self._numbers[players.owners]
                inputs = sample.inputs(
                    values.take(own, axis=1), players.columns, features, count, learnt
                )
                found.append((served - (len(predicted) - len(self._predicted)), []))
                for output, own_scores in zip(sample.outputs.tolist(), scores, strict=True):
                    found[-1][1].append(Surrogate(inputs, predicted[own, output], own_scores[own]))
                    advance(1)
        return found

    def of_constant(self) -> Floats:
        return self._rises(np.tile(self._constant, (1, len(self._predicted), 1)))[0]

    def of_steps(self, places: Ints, steps: int) -> Floats:
        """Give the losses as orderings by steps by rows."""
        rows, outputs = self._predicted.shape
        predicted = np.empty((len(places) * steps, rows, outputs))
        for place, output in enumerate(self._sample.outputs.tolist()):
            fits = self._fits(places[:, self._ranking], steps, place)
            predicted[..., output] = self._towards_constant(fits, output)
        if len(self._sample.outputs) < outputs:
            predicted[..., 0] = 1 - predicted[..., 1]
        elif self._sample.is_classifier:
            predicted /= predicted.sum(axis=-1, keepdims=True).clip(1e-300)
        return self._rises(predicted).reshape(len(places), steps, rows)

    def missed(self) -> float:
        """Give the part of the predictions' variance that is missed even given all features."""
        everything = np.zeros((1, len(self._ranking)), dtype=np.int64)
        pairs = enumerate(self._predicted[:, self._sample.outputs].T)
        return float(
            np.mean([self._unexplained(self._fits(everything, 1, k), own) for k, own in pairs])
        )

    def _fits(self, places: Ints, steps: int, output: int) -> Floats:
        if len(self.folds) == 1:
            return self.folds[0][1][output].predict(places, steps)
        fits = np.empty((len(places) * steps, len(self._predicted)))
        own = self._predicted[:, self._sample.outputs[output]]
        for rows, surrogates in self.folds:
            fits[:, rows] = surrogates[output].predict(places, steps)
        # Where a fold's mean is high, the others' is low. So a useless fit would seem harmful.
        unexplained = self._unexplained(fits, own)[:, None]
        for rows, surrogates in self.folds:
            fits[:, rows] += unexplained * (self.weights @ own - surrogates[output].mean)
        return fits.clip(own.min(), own.max(), out=fits)

    def _unexplained(self, fits: Floats, predicted: Floats) -> Floats:
        """Give the part of the variance of `predicted` that each fit leaves, from some rows."""
        some, size = spread_rows(len(predicted), _SUMMED_ROWS), np.ptp(predicted) or 1.0
        misses, spread = (fits[:, some] - predicted[some]) / size, np.var(predicted[some] / size)
        squares = np.einsum("fr,fr->f", misses, misses) / misses.shape[1] - misses.mean(axis=1) ** 2
        return (squares / spread).clip(0, 1) if spread else np.ones(len(fits))

    def _towards_constant(self, fits: Floats, output: int) -> Floats:
        """Move each fit's mean towards the best constant, by the part that it leaves unexplained.

        The mean prediction is not the best constant for a biased model, or under the absolute
        error. Without this, whichever feature came first would be charged for the difference.
        """
        predicted, constant = self._predicted[:, output], self._constant[output]
        means = fits @ self.weights
        moves = self._unexplained(fits, predicted) * (constant - means)
        # Adding the move could make a probability or a count negative. So all of a fit's rows go
        # the same part of the way to the highest prediction, or to the lowest.
        every = np.concatenate([predicted, self._sample.predicted[:, output], [constant]])
        ends = np.where(moves > 0, every.max(), every.min())
        parts = np.divide(moves, ends - means, out=np.zeros_like(moves), where=ends != means)
        parts = parts.clip(0, 1)[:, None]
        fits *= 1 - parts
        fits += parts * ends[:, None]
        return fits

    def _rises(self, predicted: Floats) -> Floats:
        shifts = predicted if self._loss.offset is None else self._loss.offset.apply(predicted)
        shifts -= self._loss.predicted
        return self._loss.differences_of_shifts(shifts, 1, self._backend)

    def sketched_values(self, places: Ints) -> Floats:
        """Give a cheap likeness of the gain so far, from 0 to 1, as orderings by steps."""
        surrogates = self.folds[0][1][:_SKETCHED_OUTPUTS]
        gains = [one.sketched_gains(places[:, self._ranking]) for one in surrogates]
        return np.mean(gains, axis=0).cumsum(axis=1)

    def overlaps(self, feature: int) -> list[int]:
        """Choose, one by one, the features that take away most of what this one tells alone."""
        number = self._numbers[feature]
        options = (surrogate.leading_correlations for surrogate in self.folds[0][1])
        among, with_target = max(options, key=lambda option: abs(option[1][number]))
        alone = left = with_target[number] ** 2
        chosen: list[int] = []
        while len(chosen) < _MAX_STAND_INS and left > _LEFT * alone:
            variances = np.diag(among).clip(1e-6)
            slopes = among[number] / variances
            given = (with_target[number] - slopes * with_target) ** 2
            given /= (variances[number] - slopes * among[number]).clip(1e-6)
            given[[number, *chosen]] = np.inf
            if given[best := int(given.argmin())] > left - _TAKEN * alone:
                break
            chosen, left, slopes = [*chosen, best], given[best], among[best] / variances[best]
            among, with_target = (
                among - np.outer(slopes, among[best]),
                with_target - slopes * with_target[best],
            )
        return self._ranking[chosen].tolist()
