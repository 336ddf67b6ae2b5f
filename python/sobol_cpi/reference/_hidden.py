"""How a hidden layer's outputs move when columns are replaced."""

from itertools import pairwise

import numpy as np
from scipy import special

from .._records import Activation, HiddenLayer
from .._types import Array, Floats, Ints


def activated(units: Floats, activation: Activation, degree: int = 1) -> Floats:
    match activation:
        case Activation.RELU:
            return np.maximum(units, 0)
        case Activation.TANH:
            return np.tanh(units)
        case Activation.LOGISTIC:
            return special.expit(units)
        case Activation.EXP:
            return np.exp(units)
        case Activation.POWER:
            return units**degree
    return units


def hidden_moves(
    layer: HiddenLayer, units: Array, values: Array, offsets: Ints, draws: Array
) -> Floats:
    """The change of the outputs, as features by rows by draws by outputs.

    `units` are the inputs of the units, rows by units. The other arguments are as in
    `linear_scores`, and `layer.slopes` has a row for each of the features' columns.
    """

    def outputs(units: Floats) -> Floats:
        return activated(units, layer.activation, layer.degree) @ layer.weights.T

    moves, own = [], np.asarray(values, dtype=float)[:, None]
    for start, stop in pairwise(offsets):
        new, old = draws[start:stop], own[start:stop]
        shifts = np.einsum("cdr,cu->rdu", new - old, layer.slopes[start:stop])
        bends = layer.curvature * ((new - old) * (new + old)).sum(axis=0).T
        moved = outputs(units[:, None] + shifts + bends[..., None]) - outputs(1.0 * units)[:, None]
        moves.append(np.where((new != old).any(axis=0).T[..., None], moved, 0.0))
    return np.array(moves)
