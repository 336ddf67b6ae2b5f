"""Three losses from one pass, beside each alone, when the model is called for every draw."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import mean_pinball_loss
from sobol_cpi import CPI, SobolCPI

from ..common import Options
from . import jobs
from .clocks import median_times
from .measuring import problem

_POISSON = LGBMRegressor(objective="poisson", verbose=-1)
_OF_CLASSES = ["brier", "roc_auc", "accuracy"]
_OF_NUMBERS = ["r2", "neg_mean_poisson_deviance", partial(mean_pinball_loss, alpha=0.9)]


def _compared(method: Any, X: Any, y: Any, losses: list[Any]) -> dict[str, float]:
    def scored(loss: Any) -> Any:
        return method.set_params(loss=loss).importance(X, y)

    together = scored(losses).by_loss.values()
    differences = [
        np.abs(own.loss_differences - scored(loss).loss_differences).max()
        for own, loss in zip(together, losses, strict=True)
    ]
    times = median_times({"one": partial(scored, losses[0]), "three": partial(scored, losses)}, 5)
    return times | {"ratio": times["three"] / times["one"], "largest difference": max(differences)}


def study(options: Options) -> pd.DataFrame:
    """`importance` alone. LightGBM is slow, so it is scored on its first 16 features."""
    X_train, y_train, X, y = problem(100).data
    cases = {
        "Caravan, LightGBM": (*jobs.posed("caravan", None), _OF_CLASSES, 16),
        "Ames, LightGBM": (_POISSON, jobs.posed("ames", None)[1], _OF_NUMBERS, 16),
        "logistic": (LogisticRegression(), [X_train, X, y_train > 0, y > 0], _OF_CLASSES, 100),
    }
    rows = {}
    for name in options.pick(cases, ["logistic"]):
        model, (X_train, X, y_train, y), losses, width = cases[name]
        for kind in (SobolCPI, CPI):
            method = kind(model, features=list(range(width)), engine="predict", random_state=0)
            rows[name, kind.__name__] = _compared(method.fit(X_train, y_train), X, y, losses)
    return options.report("losses-speed", pd.DataFrame(rows).T)
