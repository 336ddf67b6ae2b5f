"""The learner by itself: many regressions on the columns of one table."""

import numpy as np

from ..._records import RegressionBatch
from ..._types import Floats
from .gradients import Loss, probability
from .inputs import encoder_of
from .learner import THOROUGH, Rows, fit_learner


def regress(problem: RegressionBatch) -> Floats:
    """Regressions by rows: the fitted values, which for a target of 0 and 1 are probabilities."""
    values, fitted = np.asarray(problem.values, dtype=float), []
    table = [
        encoder_of(column, is_nominal).encode(column)
        for column, is_nominal in zip(values, problem.is_nominal, strict=True)
    ]
    for place, target in enumerate(np.asarray(problem.targets, dtype=np.float32)):
        inputs = [table[column] for column in problem.inputs.get(place)]
        rows = Rows(values.shape[1], inputs, np.zeros(0, dtype=np.int64), 0)
        is_binary = np.isin(target, (0, 1)).all()
        loss = Loss.LOGISTIC if is_binary else Loss.HUBER
        learner, _ = fit_learner(rows.take(np.arange(len(target))), target, loss, THOROUGH)
        fitted.append(probability(learner.predict(rows)) if is_binary else learner.predict(rows))
    return np.array(fitted, dtype=float)
