"""Model libraries, crossed with containers, wrappers and column orders."""

from functools import cache

import catboost
import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xgboost
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sobol_cpi import SobolCPI, conditional_importance

from tests.helpers import CATBOOST, IS_OLD_SCIKIT_LEARN, linear_halves

X_train, y_train, X, y = linear_halves(300, 3)
NAMES = ["the size", "b", "c"]
LIGHTGBM = {"verbose": -1, "n_jobs": 1, "min_child_samples": 5}


class Native:
    """How a model that has no `fit` is made, and how its own library calls it."""

    def __init__(self, make, predict=lambda model, X: model.predict(X)):
        self.make, self.predict = make, predict


def formula_model(X, y):
    return smf.ols("y ~ Q('the size') + b + I(c**2)", X.assign(y=y)).fit()


def function(X):
    X = X.toarray() if sparse.issparse(X) else np.asarray(X)
    return X[:, 0] + 2 * X[:, 1]


MODELS = {
    "scikit-learn": Ridge,
    "LightGBM": lambda: lightgbm.LGBMRegressor(n_estimators=15, **LIGHTGBM),
    "XGBoost": lambda: xgboost.XGBRegressor(n_estimators=8, max_depth=3, n_jobs=1),
    "CatBoost": lambda: catboost.CatBoostRegressor(**CATBOOST),
    "LightGBM booster": Native(lambda X, y: lightgbm.train(LIGHTGBM, lightgbm.Dataset(X, y), 15)),
    "XGBoost booster": Native(
        lambda X, y: xgboost.train({"nthread": 1, "max_depth": 3}, xgboost.DMatrix(X, y), 8),
        lambda model, X: model.predict(xgboost.DMatrix(X)),
    ),
    "CatBoost native": Native(lambda X, y: catboost.train(catboost.Pool(X, y), CATBOOST)),
    "statsmodels": Native(lambda X, y: sm.OLS(y, X).fit()),
    "statsmodels formula": Native(formula_model),
    "function": Native(lambda X, y: function, lambda model, X: model(X)),
}
WRAPPERS = {
    "bare": lambda model, X, y: model.fit(X, y),
    "pipeline": lambda model, X, y: make_pipeline("passthrough", model).fit(X, y),
    "search": lambda model, X, y: GridSearchCV(model, {}, cv=2, error_score="raise").fit(X, y),
    "target": lambda model, X, y: TransformedTargetRegressor(model).fit(X, y),
    "vote": lambda model, X, y: VotingRegressor([("only", model)]).fit(X, y),
    "frozen": lambda model, X, y: FrozenEstimator(model.fit(X, y)),
}
HEADER = pd.MultiIndex.from_tuples([("p", "sum"), ("p", "max"), ("q", "sum")])
CONTAINERS = {
    "numpy": np.array,
    "sparse": sparse.csr_matrix,
    "pandas": lambda X: pd.DataFrame(X, columns=NAMES, index=np.arange(len(X))[::-1] // 2),
    "numbered": lambda X: pd.DataFrame(X, columns=[2, 0, 1]),
    "two-level": lambda X: pd.DataFrame(X, columns=HEADER),
    "polars": lambda X: pl.DataFrame(X, schema=NAMES),
    "pyarrow": lambda X: pa.table(dict(zip(NAMES, X.T, strict=True))),
}
# What the library itself refuses.
REJECTED = {
    "LightGBM": ["two-level"],
    "LightGBM booster": ["two-level"],
    "CatBoost": ["pyarrow"],
    "CatBoost native": ["pyarrow"],
    "statsmodels": ["sparse"],
    "statsmodels formula": [name for name in CONTAINERS if name != "pandas"],
}
# These keep no names, so the columns of X must stay in their order.
BY_POSITION = {
    "function": CONTAINERS,
    "scikit-learn": ["numbered", "two-level", *["polars"] * IS_OLD_SCIKIT_LEARN],
    "statsmodels": ["pyarrow"],
}


def shuffled(table):
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, [1, 2, 0]]
    return table.select([NAMES[j] for j in (1, 2, 0)])


def with_extra(table):
    if isinstance(table, pd.DataFrame):
        return pd.concat(
            [table.iloc[:, :1].set_axis(extra_name(table), axis=1) ** 3, table], axis=1
        )
    if isinstance(table, pl.DataFrame):
        return table.with_row_index("extra")
    return table.add_column(0, "extra", pa.array(range(len(table))))


def extra_name(frame):
    return pd.MultiIndex.from_tuples([("z", "z")]) if frame.columns.nlevels > 1 else ["extra"]


def same(table):
    return table


# For X_train, then for X.
ORDERS = {
    "as fitted": (same, same),
    "X_train shuffled": (shuffled, same),
    "X shuffled": (same, shuffled),
    "an extra column": (same, with_extra),
}


def cells():
    for model, maker in MODELS.items():
        for wrapper in ["bare"] if isinstance(maker, Native) else WRAPPERS:
            for container in CONTAINERS:
                reason = f"{model} rejects {container} input"
                skip = pytest.mark.skipif(container in REJECTED.get(model, ()), reason=reason)
                yield pytest.param(model, wrapper, container, marks=skip)


def fitted(name, wrapper, container):
    """The model, and its own predictions."""
    maker, convert = MODELS[name], CONTAINERS[container]
    if isinstance(maker, Native):
        model = maker.make(convert(X_train), y_train)
        return model, np.asarray(maker.predict(model, convert(X)))
    model = WRAPPERS[wrapper](maker(), convert(X_train), y_train)
    return model, model.predict(convert(X))


@cache
def plainest(name):
    """The same model as a function of an array, with no shortcut."""
    container = "pandas" if name == "statsmodels formula" else "numpy"
    model, predict = fitted(name, "bare", container)[0], getattr(MODELS[name], "predict", None)
    predict = predict or (lambda model, X: model.predict(X))
    return conditional_importance(
        lambda X: predict(model, CONTAINERS[container](X)), X, y, X_train=X_train, random_state=0
    )


@pytest.mark.parametrize(("name", "wrapper", "container"), list(cells()))
def test_every_form_gives_the_numbers_of_the_plainest(name, wrapper, container):
    if IS_OLD_SCIKIT_LEARN and (wrapper, container) == ("search", "pyarrow"):
        pytest.skip("this scikit-learn cannot split an Arrow table")
    model, own = fitted(name, wrapper, container)
    convert, expected = CONTAINERS[container], plainest(name)
    orders = list(ORDERS.items())[: 1 if container in ("numpy", "sparse") else None]
    for order, (of_train, of_test) in orders[: 2 if container in BY_POSITION.get(name, ()) else 4]:
        train, test = of_train(convert(X_train)), of_test(convert(X))
        result = conditional_importance(model, test, y, X_train=train, random_state=0)
        assert result.baseline_loss == pytest.approx(np.mean((own - y) ** 2)), order
        assert_allclose(result.importance, expected.importance, atol=1e-5, err_msg=order)

        in_steps = SobolCPI(model, n_cal=30, random_state=0).fit(train).importance(test, y)
        found = dict(zip(in_steps.feature_names, in_steps.importance, strict=True))
        assert in_steps.baseline_loss == pytest.approx(result.baseline_loss), order
        # Where X_train is in another order, so are the random streams.
        assert_allclose([found[n] for n in result.feature_names], result.importance, 0.25, 0.02)
