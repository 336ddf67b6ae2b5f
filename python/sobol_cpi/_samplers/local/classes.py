"""The discrete part of a feature (its labels, few-valued numbers and gaps) as one class."""

import numpy as np
from scipy import special
from sklearn.linear_model import LogisticRegression

from ..._types import Floats, Ints
from .basis import AdditiveTerms, InteractingTerms, flattened
from .small_ridge import SmallRidge

_MAX_CLASSES = 32
_MIN_CLASS_ROWS = 5
_MIN_CLASS_SHARE = 0.01
_LINEAR_STRENGTH = 30.0
_SMOOTH_STRENGTHS = (0.03, 0.3, 3.0, 30.0, 300.0)
# Newton's method converges tightly, but its cost is cubic in the number of coefficients.
_MAX_NEWTON_SIZE = 300
_MIN_COMPONENTS = 30
_PROFILE_AXES = 3


class Patterns:
    """Each frequent combination of codes is a class. The rest, and new ones, share the last."""

    def __init__(self, codes: Floats) -> None:
        distinct, first, counts = np.unique(codes, axis=1, return_index=True, return_counts=True)
        order = np.lexsort((first, -counts))[:_MAX_CLASSES]
        enough = counts[order] >= max(_MIN_CLASS_ROWS, _MIN_CLASS_SHARE * codes.shape[1])
        self._frequent = distinct[:, order[enough]]
        self.count = self._frequent.shape[1] + 1
        self.pools_several = len(counts) > self.count

    def classify(self, codes: Floats) -> Ints:
        classes = np.full(codes.shape[1], self.count - 1)
        for label, pattern in enumerate(self._frequent.T):
            classes[(codes == pattern[:, None]).all(axis=0)] = label
        return classes


def profile_axes(inputs: Floats, codes: Floats) -> Floats:
    """The directions in which the mean inputs of the patterns differ by more than chance.

    Rows that lie close along them tend to hold the same rare patterns.
    """
    patterns = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    counts, rows = np.bincount(patterns), len(patterns)
    centred = inputs - inputs.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T / rows)
    whitening = (axes / np.sqrt(np.maximum(variances, 0) + 1e-3)).T
    sums = np.array([np.bincount(patterns, row) for row in whitening @ centred])
    shares, directions = np.linalg.eigh((sums / counts) @ sums.T / rows)
    chance = min((len(counts) - 1) / rows, 0.99)
    shares = np.clip((shares - chance) / (1 - chance), 0, 0.999)
    scaled = (directions * np.sqrt(shares / (1 - shares))).T @ whitening
    scaled = scaled[::-1][:_PROFILE_AXES]
    return scaled * np.where(scaled.sum(axis=1, keepdims=True) < 0, -1, 1)


class _Logit:
    def __init__(self, terms: Floats, classes: Ints, count: int, model: LogisticRegression) -> None:
        self._slopes, self._intercepts = np.zeros((count, len(terms))), np.full(count, -np.inf)
        present, sizes = np.unique(classes, return_counts=True)
        self._intercepts[present] = np.log(sizes)
        if len(present) < 2 or not len(terms):
            return
        vectors = 1 if len(present) == 2 else len(present)
        model.solver = "newton-cholesky" if vectors * len(terms) <= _MAX_NEWTON_SIZE else "lbfgs"
        model.fit(terms.T, classes)
        self._intercepts[present] = 0.0
        self._slopes[present[-vectors:]] = model.coef_
        self._intercepts[present[-vectors:]] = model.intercept_

    def __call__(self, terms: Floats) -> Floats:
        return special.softmax(terms.T @ self._slopes.T + self._intercepts, axis=1)


class LinearClasses:
    """Multinomial logistic regression on the inputs that `strong` marks."""

    def __init__(self, inputs: Floats, strong: Ints, classes: Ints, count: int) -> None:
        self._strong = strong
        self._logit = _Logit(inputs[strong], classes, count, LogisticRegression(C=_LINEAR_STRENGTH))

    def probabilities(self, inputs: Floats) -> Floats:
        """Rows by classes."""
        return self._logit(inputs[self._strong])


class SmoothClasses:
    """Multinomial logistic regression on the leading components of smooth terms, penalised as
    held-out rows prefer."""

    def __init__(self, inputs: Floats, classes: Ints, count: int, centres: int) -> None:
        self._additive = AdditiveTerms(inputs)
        additive = self._additive(inputs)
        first, _ = SmallRidge.fit(flattened(additive), np.eye(count)[classes].T)
        self._terms = InteractingTerms(additive, first.coefficients, centres)
        terms = self._terms(additive)
        size = max(_MAX_NEWTON_SIZE // count, _MIN_COMPONENTS)
        self._components = np.linalg.eigh(np.cov(terms))[1][:, -size:].T
        terms, held = self._components @ terms, np.arange(len(classes)) % 4 == 0
        model = LogisticRegression(warm_start=True)
        best, best_loss = _SMOOTH_STRENGTHS[0], np.inf
        for strength in _SMOOTH_STRENGTHS:
            logit = _Logit(terms[:, ~held], classes[~held], count, model.set_params(C=strength))
            loss = -np.log(
                logit(terms[:, held])[np.arange(held.sum()), classes[held]] + 1e-4
            ).mean()
            if loss > best_loss:
                break
            best, best_loss = strength, loss
        is_resumable = set(classes[held].tolist()) <= set(classes[~held].tolist())
        self._logit = _Logit(
            terms, classes, count, model.set_params(C=best, warm_start=is_resumable)
        )

    def probabilities(self, inputs: Floats) -> Floats:
        return self._logit(self._components @ self._terms(self._additive(inputs)))


def matched_to_counts(probabilities: Floats, classes: Ints) -> Floats:
    """Rescale each class so that it is drawn as often as these rows hold it.

    A permutation does the same for a numeric column. A class that no row holds is never drawn.
    """
    counts = np.bincount(classes, minlength=probabilities.shape[1])
    probabilities = probabilities + 1e-9
    for _ in range(30):
        probabilities *= counts / np.maximum(probabilities.sum(axis=0), 1e-300)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
    return probabilities


def class_residuals(probabilities: Floats, classes: Ints, key: int) -> Floats:
    """Each row's randomised quantile: uniform and independent of the inputs if the law is right."""
    rows = np.arange(len(classes))
    jitter = np.random.default_rng(key).random(len(rows))
    return probabilities.cumsum(axis=1)[rows, classes] - jitter * probabilities[rows, classes]
