"""A column that the model never reads costs no fit."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Lasso
from sklearn.tree import DecisionTreeRegressor
from sobol_cpi import PFI, SobolCPI, conditional_importance

from tests.helpers import assert_identical, assert_same, linear_halves, run

X_train, y_train, X, y = linear_halves(800)
MODELS = [Lasso(0.3), DecisionTreeRegressor(max_depth=3)]


class Counting(RegressorMixin, BaseEstimator):
    fits = 0

    def fit(self, X, y):
        Counting.fits += 1
        return self

    def predict(self, X):
        return np.zeros(len(X))


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("method", [SobolCPI, PFI])
def test_it_gets_zero_and_a_note_and_the_rest_is_unchanged(model, method):
    result = run(model.fit(X_train, y_train), X_train, X, y, method)
    notes = [found["note"] for found in result.diagnostics["features"].values()]
    assert notes == ["", ""] + ["the model never reads it"] * 4
    expected = run(model, X_train, X, y, method, engine="predict")
    assert result.importance == pytest.approx(expected.importance, abs=1e-12)
    if method is SobolCPI:
        assert_same(result, expected)
        assert (result.pvalue[2:] == 1).all()


@pytest.mark.filterwarnings("ignore:The sampler's fit")
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_only_read_columns_are_fitted(model, monkeypatch):
    monkeypatch.setattr(Counting, "fits", 0)
    method = SobolCPI(model.fit(X_train, y_train), sampler=Counting()).fit(X_train)
    assert Counting.fits == 2
    method.importance(X, y)
    assert Counting.fits == 2
    conditional_importance(model, X, y, sampler=Counting())
    assert Counting.fits == 2 + 2 * 5


def test_a_model_that_is_refitted_may_come_to_read_more():
    model, rows = Lasso(0.3).fit(X_train, y_train), X_train.copy()
    method = SobolCPI(model, random_state=0).fit(rows)
    rows[:] = 0
    model.fit(X_train, X_train[:, 5])
    result = method.importance(X, X[:, 5] + 0.1 * y)
    assert result.select(fwer=0.01) == ["x5"]
    assert_identical(result, run(model, X_train, X, X[:, 5] + 0.1 * y))


@pytest.mark.filterwarnings("ignore:The model does no better")
def test_a_model_that_reads_nothing():
    result = run(Lasso(99).fit(X_train, y_train), X_train, X, y)
    assert not result.importance.any()
    assert (result.test("rank") == 1).all()
