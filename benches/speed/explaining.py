"""`explain` beside `conditional_importance`, shap, and two implementations of SAGE."""

from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.model_selection import train_test_split
from sobol_cpi import conditional_importance, explain

from .. import tables
from ..common import Options
from ..peers import Data
from .clocks import median_times, timed
from .jobs import REAL, posed
from .real import as_numbers

# fippy has no default for its draws, and runs until it converges. That takes more orderings.
_FIPPY_DRAWS, _FIPPY_ORDERINGS = 10, 10
# The features that fippy is timed on, and the subsets that hidimstat is.
_TIMED = 4, 4
_WIDE = 200


def _shap(model: Any, X: Any) -> Any:
    import shap

    return shap.TreeExplainer(model).shap_values(X)


def _fippy(model: Any, data: Data) -> float:
    """Time one ordering of a few features, and scale to all features and orderings."""
    from fippy import Explainer
    from fippy.losses import squared_error
    from fippy.samplers import GaussianSampler

    train, test = (pd.DataFrame(part).add_prefix("x") for part in (data[0], data[2]))
    predict: Callable[[Any], Any] = lambda X: model.predict(np.asarray(X))  # noqa: E731
    explainer = Explainer(predict, train, loss=squared_error, sampler=GaussianSampler(train))
    groups = {f"group {k}": list(train.columns[k :: _TIMED[0]]) for k in range(_TIMED[0])}
    options = {"distribution": "conditional", "n_samples": _FIPPY_DRAWS, "n_permutations": 1}

    def on_rows(rows: int) -> float:
        return timed(
            lambda: explainer.sage(test[:rows], data[3][:rows], features=groups, **options)
        )[0]

    if train.shape[1] <= _WIDE:
        seconds = on_rows(len(test))
    else:
        # It factorises a matrix for each row, so the time is carried on from a few rows.
        few, more = on_rows(2), on_rows(6)
        seconds = more + (more - few) * (len(test) - 6) / 4
    return seconds * _FIPPY_ORDERINGS * train.shape[1] / (_TIMED[0] + 1)


def _hidimstat(model: Any, data: Data) -> float:
    """Time a few of its subsets, and scale to the number that its defaults would value."""
    from hidimstat import SAGE
    from hidimstat.shapley_additive_global_importance import _sample_feature_subsets

    method = SAGE(model, n_subsets=_TIMED[1], features_groups={0: [0]}, random_state=0)
    seconds = timed(lambda: method.fit(*data[:2]).importance(*data[2:]))[0]
    width, rng, subsets = data[0].shape[1], np.random.default_rng(0), set()
    for j in range(width):
        for own in _sample_feature_subsets(width, [j], SAGE(model).n_subsets, random_state=rng):
            subsets |= {hash(frozenset(own)), hash(frozenset([*own, j]))}
    return seconds * len(subsets) / len(method.subset_value_map_)


def study(options: Options) -> None:
    """The two SAGEs get the table as numbers, and a regressor."""
    rows = {}
    for name in tables.available(options.pick(REAL, ["ames"]), options.data):
        model, (X_train, X, y_train, y) = posed(name, options.data)
        arguments = model.fit(X_train, y_train), X, y
        calls = {
            call.__name__: partial(call, *arguments, X_train=X_train, random_state=0)
            for call in (explain, conditional_importance)
        }
        rows[name] = median_times(calls | {"shap": partial(_shap, model, X)}, options.pick(5, 1))
        data = as_numbers(X_train, y_train, X, y)
        regressor = LGBMRegressor(verbose=-1).fit(*data[:2])
        with redirect_stderr(StringIO()):  # Their progress bars have no switch.
            rows[name] |= {
                "fippy": _fippy(regressor, data),
                "hidimstat": _hidimstat(regressor, data),
            }
    table = pd.DataFrame(rows).T
    ratios = table.drop(columns="explain").div(table["explain"], axis=0).add_suffix(" / explain")
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    options.report("explain", pd.concat([table, ratios], axis=1))


def rows(options: Options) -> None:
    """The flights, with ten times as many rows and then ten times again."""
    (X, y), seconds = tables.load("flights"), {}
    for count in options.pick((3270, 32_700, 327_000), (3270,)):
        some = X.sample(count, random_state=0)
        X_train, X_test, y_train, y_test = train_test_split(
            some, y[some.index], test_size=0.3, random_state=0
        )
        model = LGBMRegressor(verbose=-1).fit(X_train, y_train)
        call = partial(explain, model, X_test, y_test, X_train=X_train, random_state=0)
        seconds[count] = median_times({"seconds": call}, 3)
    table = pd.DataFrame(seconds).T
    options.report("explain-rows", table.assign(growth=table / table.shift()))
