"""Tying a metric to y and to a model's outputs."""

from .._predictors.model import Baseline, Model
from .._types import Array, Floats
from .auc import AucObjective
from .metrics import Metric
from .objective import Objective, row_loss
from .outcome import Outcome, as_numbers
from .user_loss import UserObjective


def objective_of(metric: Metric, model: Model, outcome: Outcome, baseline: Baseline) -> Objective:
    metric = metric.suited_to(model)
    if metric.function:
        return UserObjective.of(metric, model, outcome.y, baseline.predicted)
    target = target_of(outcome.y, model)
    if metric.formula == "auc":
        return AucObjective.of(metric, target, outcome.weights, baseline)
    loss = row_loss(metric, target, outcome.weights, baseline.epsilon)
    return Objective(metric, loss, target, baseline.predicted, model.classes is not None)


def target_of(y: Array, model: Model) -> Floats:
    """y as rows by outputs."""
    if model.classes is not None:
        return model.class_target(y)
    remedy = " For class labels, pass a classifier or a classification loss; else a loss function."
    target = as_numbers(y, "y", remedy).reshape(len(y), -1)
    if target.shape[1] != model.outputs:
        raise ValueError(
            f"The model returned shape ({len(y)}, {model.outputs}), but y has shape {y.shape}. "
            "They need the same number of outputs. For class probabilities, pass loss='brier'; "
            "for any other output, a loss function."
        )
    return target
