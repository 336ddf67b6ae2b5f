"""What is wrong with the test rows, whichever features are scored."""

import numpy as np

from .._estimators.questions import is_plain_function
from .._kernels.api import Kernels
from .._scoring.leakage import leaked_target
from .._tables.overlap import repeats_training
from .procedure import Fitted, Test

# Five groups whose signs all agree are the fewest that reach p < 0.05.
_FEW_GROUPS = 5


def cautions_about(fitted: Fitted, test: Test, kernels: Kernels) -> list[str]:
    outcome, objectives = test.outcome, test.objectives.values()
    # This also refuses predictions for which a loss is not defined, before any is drawn.
    is_exact = sum(objective.own_losses.any() for objective in objectives) == 0
    # A function that is exactly right is a simulation without noise, where y may be a column.
    is_truth = is_plain_function(fitted.estimator) and is_exact
    cautions = [] if is_truth else leaked_target(test.model_table, outcome.y)
    trained = fitted.training_rows
    if trained is not None and repeats_training(test.table.columns.fingerprints(kernels), trained):
        cautions.append(
            "Most test rows are also training rows, so the importances reflect overfitting and "
            "the p-values are not valid. Pass held-out rows, or use cross_importance."
        )
    if outcome.groups is not None and len(np.unique(outcome.groups)) < _FEW_GROUPS:
        cautions.append(
            f"The test rows (of a fold) hold under {_FEW_GROUPS} groups, so the tests can hardly "
            "reach significance. Use more rows, fewer folds, or finer groups if those are "
            "independent."
        )
    return [*cautions, *(caution for objective in objectives for caution in objective.cautions)]
