"""Reading scikit-learn's multi-layer perceptrons."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ...._types import Floats
from ..stages.affine import Linear
from ..stages.base import Head, NoShortcut, Part, is_float32, require_numbers
from ..stages.link import Link, identity, probabilities, responding
from ..stages.network import Activation, Hidden, HiddenLayer, activated
from .reading import Reading, name_of

_LINKS: dict[str, Link] = {
    "identity": identity,
    "exp": np.exp,
    "logistic": probabilities,
    "softmax": probabilities,
}


def _read_network(model: Any, method: str, reading: Reading) -> Head:
    if model.out_activation_ == "logistic" and model.n_outputs_ > 1:
        raise NoShortcut("the network gives several labels a row")
    table, (first, *weights), (biases, *intercepts) = reading.table, model.coefs_, model.intercepts_
    is_single = first.dtype == np.float32 and is_float32(table)
    part = Part("network", f"{name_of(model)} from its first layer on", is_single)
    head: Head
    if not weights:
        head = Linear.of(first, biases, table, part)
    else:
        require_numbers(table)
        activation = Activation[model.activation.upper()]
        layer = HiddenLayer(first.astype(float), weights[0].T.astype(float, order="C"), activation)
        later = list(zip(weights[1:], intercepts[1:], strict=True))
        finish = partial(_through_layers, later, activation) if later else None
        head = Hidden.of(layer, biases, intercepts[0], table.columns, part, finish)
    return responding(head, _LINKS[model.out_activation_], method, is_classifier(model))


def _through_layers(layers: list[tuple[Any, Any]], activation: Activation, units: Floats) -> Floats:
    for weights, intercept in layers:
        units = activated(units, activation) @ weights + intercept
    return units


MODELS = dict.fromkeys(("sklearn.MLPRegressor", "sklearn.MLPClassifier"), _read_network)
