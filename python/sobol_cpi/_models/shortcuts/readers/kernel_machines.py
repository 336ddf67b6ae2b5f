"""Reading scikit-learn's support vector machines and kernel ridge regression."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse, special

from ...._data.columns import fits_densely
from ...._types import Array, Floats
from ..stages.affine import Linear
from ..stages.base import Head, NoShortcut, Part, is_float32, require_numbers
from ..stages.link import Linked, labels
from ..stages.network import Activation, Hidden, HiddenLayer
from .reading import Reading, name_of

# libsvm's bound on a pair's probability, and its tolerance and least number of coupling steps.
_LEAST_PROBABILITY, _COUPLING_TOLERANCE, _COUPLING_STEPS = 1e-7, 0.005, 100


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)


def _expansion(
    model: Any, vectors: Any, weights: Floats, intercept: Array, gamma: float, reading: Reading
) -> Head:
    """Build the head that sums `weights` times the kernel of a row with each of the `vectors`."""
    table, name, kernel = reading.table, name_of(model), model.kernel
    # libsvm works in float64 whatever it is given.
    is_single = name == "KernelRidge" and is_float32(table)
    part = Part("kernel", f"{name} as a sum over {vectors.shape[0]:,} vectors", is_single)
    if kernel not in ("linear", "rbf", "poly", "polynomial", "sigmoid"):
        raise NoShortcut(f"there is no shortcut for {name} with kernel={kernel!r}")
    if not vectors.shape[0]:
        raise NoShortcut(f"this {name} has no support vectors")
    require_numbers(table)
    if kernel == "linear":
        return Linear.of(_dense(vectors.T @ weights.T), intercept, table, part)
    if sparse.issparse(vectors) and not fits_densely(vectors.shape[0] * table.n_columns):
        raise NoShortcut(f"the sparse vectors of this {name} are too many to hold densely")
    vectors, values = _dense(vectors), table.columns
    if kernel == "rbf":
        # Distances are kept by a shift, and far from zero their squares would lose digits.
        centre = vectors.mean(axis=0)
        vectors = vectors - centre
        layer = HiddenLayer(2 * gamma * vectors.T, weights, Activation.EXP, curvature=-gamma)
        biases = -gamma * np.square(vectors).sum(axis=1)
        return Hidden.of(layer, biases, intercept, values, part, centre=centre)
    if model.degree % 1:
        raise NoShortcut("the kernel's degree is not a whole number")
    activation = Activation.TANH if kernel == "sigmoid" else Activation.POWER
    layer = HiddenLayer(gamma * vectors.T, weights, activation, int(model.degree))
    return Hidden.of(layer, np.full(len(vectors), model.coef0), intercept, values, part)


def _read_kernel_ridge(model: Any, method: str, reading: Reading) -> Head:
    weights = _dense(model.dual_coef_).reshape(model.X_fit_.shape[0], -1).T
    gamma = 1 / reading.table.n_columns if model.gamma is None else model.gamma
    return _expansion(model, model.X_fit_, weights, np.zeros(len(weights)), gamma, reading)


def _read_regressor(model: Any, method: str, reading: Reading) -> Head:
    weights = _dense(model.dual_coef_)
    return _expansion(
        model, model.support_vectors_, weights, model.intercept_, model._gamma, reading
    )


def _read_classifier(model: Any, method: str, reading: Reading) -> Head:
    """Read an SVC. It has a score for each pair of classes, positive for the first of the two."""
    classes, dual = len(model.classes_), _dense(model._dual_coef_)
    pairs = np.array(list(combinations(range(classes), 2)))
    owners = np.repeat(np.arange(classes), model.n_support_)
    weights = np.array([dual[j - 1] * (owners == i) + dual[i] * (owners == j) for i, j in pairs])
    head = _expansion(
        model, model.support_vectors_, weights, model._intercept_, model._gamma, reading
    )
    firsts, seconds = np.eye(classes)[pairs.T]

    def votes(scores: Floats) -> Floats:
        return (scores > 0) @ firsts + (scores <= 0) @ seconds

    def one_versus_rest(scores: Floats) -> Floats:
        leads = scores @ (firsts - seconds)
        return votes(scores) + leads / (3 * (np.abs(leads) + 1))

    if method == "predict_proba":
        return Linked(head, partial(_coupled, pairs, model._probA, model._probB))
    if method == "predict":
        breaks_ties = model.break_ties and classes > 2
        return Linked(
            head, lambda scores: labels((one_versus_rest if breaks_ties else votes)(scores))
        )
    if classes == 2:
        return Linked(head, np.negative)
    return Linked(head, one_versus_rest) if model.decision_function_shape == "ovr" else head


def _coupled(pairs: Array, slopes: Floats, shifts: Floats, scores: Floats) -> Floats:
    """Join Platt's probabilities of all pairs, by the second method of Wu, Lin and Weng (2004).

    Each row stops where libsvm would, which is well short of convergence.
    """
    wins = special.expit(-(scores * slopes + shifts)).T.clip(
        _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY
    )
    classes = pairs.max() + 1
    form = np.zeros((classes, classes, len(scores)))
    for (i, j), win in zip(pairs, wins, strict=True):
        form[i, i] += (1 - win) ** 2
        form[j, j] += win**2
        form[i, j] = form[j, i] = -win * (1 - win)
    found, rows = np.full((classes, len(scores)), 1 / classes), np.arange(len(scores))
    for _ in range(max(_COUPLING_STEPS, classes)):
        shares = found[:, rows]
        pulls = np.einsum("ijr,jr->ir", form, shares)
        is_open = (
            np.abs(pulls - (shares * pulls).sum(axis=0)).max(axis=0)
            >= _COUPLING_TOLERANCE / classes
        )
        if not is_open.any():
            break
        rows, form, shares = rows[is_open], form[:, :, is_open], shares[:, is_open]
        for i in range(classes):
            pulls = np.einsum("ijr,jr->ir", form, shares)
            shares[i] += ((shares * pulls).sum(axis=0) - pulls[i]) / form[i, i]
            shares /= shares.sum(axis=0)
        found[:, rows] = shares
    return found.T


MODELS = {
    "sklearn.KernelRidge": _read_kernel_ridge,
    **dict.fromkeys(("sklearn.SVR", "sklearn.NuSVR"), _read_regressor),
    **dict.fromkeys(("sklearn.SVC", "sklearn.NuSVC"), _read_classifier),
}
