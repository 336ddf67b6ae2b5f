"""A refit must be of the model that the user has, and follow the seed."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, mutual_info_regression
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.svm import SVR
from sobol_cpi import LOCO, SobolCPI, cross_importance

from tests.helpers import assert_identical, linear_halves

X_train, y_train, X, y = linear_halves()


@pytest.mark.parametrize(("final", "target"), [(Ridge(), y), (LogisticRegression(), y > 0)])
def test_a_default_target_encoder_follows_the_seed(final, target):
    frame = pd.DataFrame(X).add_prefix("x").assign(x0=X[:, 0].round().astype(str))
    encoder = make_column_transformer((TargetEncoder(), ["x0"]), remainder="passthrough")
    method = SobolCPI(make_pipeline(encoder, final), random_state=0)
    assert_identical(*(cross_importance(method, frame, target, cv=2) for _ in range(2)))


class Jittered(Ridge):
    def fit(self, X, y):
        return super().fit(X, y + np.random.normal(size=len(y)))  # noqa: NPY002


def test_a_fit_that_escapes_the_seed_gets_a_warning():
    with pytest.warns(UserWarning, match="global generator"):
        cross_importance(SobolCPI(Jittered(), random_state=0), X, y, cv=2)
    # This draws a seed that it does not use.
    cross_importance(SobolCPI(SVR(), random_state=0), X, y, cv=2)


@pytest.mark.filterwarnings("ignore:The model does no better")
@pytest.mark.parametrize(
    "model",
    [
        KNeighborsRegressor(metric="mahalanobis", metric_params={"VI": np.eye(6)}),
        KNeighborsRegressor(metric="seuclidean", metric_params={"V": [1.0, 2, 3, 4, 5, 6]}),
        make_pipeline(
            SelectKBest(
                partial(mutual_info_regression, discrete_features=[False] * 6, random_state=0), k=4
            ),
            Ridge(),
        ),
    ],
)
def test_loco_holds_a_column_constant_where_a_parameter_goes_by_position(model):
    result = LOCO(model, features=[0], random_state=0).fit(X_train, y_train).importance(X, y)
    assert "held constant" in result.diagnostics["features"]["x0"]["note"]


class Terms:
    """Like pyGAM's terms, it is not built from its own parameters."""

    def __init__(self, *columns):
        self.columns = list(columns)

    def get_params(self, deep=False):
        return {}

    def __repr__(self):
        return f"Terms{self.columns}"


class Additive(RegressorMixin, BaseEstimator):
    def __init__(self, terms):
        self.terms = terms

    def fit(self, X, y):
        self.slopes_ = np.linalg.lstsq(X[:, self.terms.columns], y)[0]
        return self

    def predict(self, X):
        return X[:, self.terms.columns] @ self.slopes_


def test_a_parameter_that_cloning_would_empty_is_kept():
    own = Additive(Terms(*range(6))).fit(X_train, y_train)
    result = SobolCPI(Additive(Terms(*range(6)))).fit(X_train, y_train).importance(X, y)
    assert_allclose(result.baseline_loss, np.mean((y - own.predict(X)) ** 2))


class Doubling(Ridge):
    def __init__(self, alpha=1.0):
        super().__init__(2 * alpha)


def test_a_copy_that_cannot_be_faithful_gets_a_warning():
    with pytest.warns(UserWarning, match="does not keep its 'alpha'"):
        cross_importance(SobolCPI(Doubling()), X, y, cv=2)


@pytest.mark.parametrize(
    "change",
    [{"estimator": Ridge(5)}, {"estimator__alpha": 5}, {"features": [0]}, {"sampler": "ridge"}],
)
def test_an_option_that_fit_has_used_up_is_not_changed_silently(change):
    method = SobolCPI(Ridge(), random_state=0).fit(X_train, y_train).set_params(**change)
    with pytest.warns(UserWarning, match=f"'{next(iter(change))}'.* changed after fit"):
        method.importance(X, y)
    method.fit(X_train, y_train).set_params(n_cal=3, loss="r2").importance(X, y)
