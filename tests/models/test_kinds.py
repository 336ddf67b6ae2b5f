"""Each model is taken for what it is: regressor or classifier, fitted or not."""

import subprocess
import sys
import warnings

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xgboost
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    KFold,
    ShuffleSplit,
    TunedThresholdClassifierCV,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sobol_cpi import CPI, LOCO, SobolCPI, SobolSelector, conditional_importance, cross_importance

from tests.helpers import (
    CATBOOST,
    IS_OLD_SCIKIT_LEARN,
    assert_identical,
    assert_same,
    linear_halves,
    run,
)

X_train, y_train, X, y = linear_halves(600, 3)
train, test = (pd.DataFrame(one, columns=list("abc")) for one in (X_train, X))


def three(values):
    return np.digitize(values, [-1, 1])


def native_classifiers():
    pool, labels = catboost.Pool(train, three(y_train)), three(y_train)
    cat = catboost.train(pool, CATBOOST | {"loss_function": "MultiClass"})
    yield cat, cat.predict(test, prediction_type="Probability")
    options = {"objective": "multiclass", "num_class": 3, "verbose": -1, "n_jobs": 1}
    light = lightgbm.train(options, lightgbm.Dataset(train, labels), 10)
    yield light, light.predict(test)
    options = {"objective": "multi:softprob", "num_class": 3, "nthread": 1}
    extreme = xgboost.train(options, xgboost.DMatrix(train, labels), 5)
    yield extreme, extreme.predict(xgboost.DMatrix(test))
    logit = sm.MNLogit(labels, train).fit(disp=0)
    yield logit, logit.predict(test)


def test_native_classifiers_are_scored_on_their_probabilities():
    for model, own in native_classifiers():
        result = run(model, train, test[list("cab")], three(y), loss="log_loss")
        assert result.baseline_loss == pytest.approx(log_loss(three(y), own), rel=1e-5)
        assert run(model, train, test, three(y)).diagnostics["loss"] == "brier"


def test_a_booster_that_predicts_labels_gets_the_error_rate():
    options = {"objective": "multi:softmax", "num_class": 3, "nthread": 1}
    model = xgboost.train(options, xgboost.DMatrix(train, three(y_train)), 5)
    result = run(model, train, test, three(y))
    assert result.diagnostics["loss"] == "zero_one"
    assert result.baseline_loss == pytest.approx(
        np.mean(model.predict(xgboost.DMatrix(test)) != three(y))
    )


def test_a_booster_with_categories():
    def coded(frame):
        return frame.assign(b=pd.Categorical(np.array(list("xyz"))[three(frame["b"])]))

    matrix = xgboost.DMatrix(coded(train), y_train, enable_categorical=True)
    result = run(xgboost.train({"nthread": 1}, matrix, 8), coded(train), coded(test), y)
    assert result.importance[1] > 0.5


@pytest.mark.parametrize("labels", [lambda y: y > 0, lambda y: 1.0 + (y > 0), three])
@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_catboost_with_a_list_of_categories_is_refitted(wrap, labels):
    frame = test.assign(b=np.array(list("xyz"))[three(test["b"])])
    model = wrap(catboost.CatBoostClassifier(cat_features=["b"], **CATBOOST))
    result = cross_importance(SobolCPI(model, random_state=0), frame, labels(y), cv=2)
    assert set(result.select(fwer=0.01)) == {"a", "b"}
    assert LOCO(model).fit(frame, labels(y)).importance(
        train.assign(b=np.array(list("xyz"))[three(train["b"])]), labels(y_train)
    ).importance[2] == pytest.approx(0, abs=0.02)


def test_a_formula_reads_only_the_columns_that_it_names():
    model = smf.ols("price ~ a + b", train.assign(price=y_train)).fit()
    result = run(model, train.assign(price=y_train), test.assign(price=y), y)
    assert_same(result, run(model, train[["a", "b"]], test[["a", "b"]], y))


def test_a_booster_takes_a_frame_without_its_names_by_position():
    model = lightgbm.train({"verbose": -1, "n_jobs": 1}, lightgbm.Dataset(train, y_train), 20)
    found = run(model, pd.DataFrame(X_train), pd.DataFrame(X), y)
    assert_identical(found, run(model, train, test, y))
    with pytest.raises(ValueError, match=r"lacks columns .*'a'"):
        conditional_importance(model, test.set_axis(list("bzc"), axis=1), y)


class Untagged:
    """Its slopes exist from the start, so nothing says whether it is fitted."""

    def __init__(self):
        self.slopes = np.zeros(3)

    def get_params(self, deep=True):
        return {}

    def fit(self, X, y):
        self.slopes = np.linalg.lstsq(np.asarray(X), y, rcond=None)[0]
        return self

    def predict(self, X):
        return np.asarray(X) @ self.slopes


class NoUnderscore(Untagged, BaseEstimator):
    pass


class EarlyUnderscore(NoUnderscore):
    def __init__(self):
        self.slopes, self.version_ = np.zeros(3), 1


@pytest.mark.parametrize("kind", [Untagged, NoUnderscore, EarlyUnderscore])
def test_an_estimator_of_the_user_s_is_fitted_exactly_when_it_is_new(kind):
    expected = run(kind().fit(X_train, y_train).predict, X_train, X, y)
    new = SobolCPI(kind(), random_state=0).fit(X_train, y_train)
    assert_identical(new.importance(X, y), expected)
    old = SobolCPI(kind().fit(X_train, y_train), random_state=0).fit(X_train, -y_train)
    assert_identical(old.importance(X, y), expected)
    assert cross_importance(SobolCPI(kind(), random_state=0), X, y).baseline_loss < 0.3
    selector = SobolSelector(kind(), fdr=0.001, random_state=0).fit(X, y)
    assert selector.support_.tolist() == [True, True, False]


@pytest.mark.skipif(IS_OLD_SCIKIT_LEARN, reason="there it is refused as unfitted")
def test_one_that_may_be_new_and_cannot_be_fitted_warns():
    with pytest.warns(UserWarning, match="may never have been fitted"):
        SobolCPI(Untagged()).fit(X_train)


def test_a_wrapper_of_the_user_s_keeps_its_frame():
    class ByName(BaseEstimator):
        def fit(self, X, y):
            self.n_features_in_, self.model_ = 3, Ridge().fit(X[list("abc")], y)
            return self

        def predict(self, X):
            return self.model_.predict(X[list("abc")])

    class ByPosition(BaseEstimator):
        n_features_in_ = 3

        def predict(self, X):
            return X[:, 0] + 2 * X[:, 1]

    found = run(ByName().fit(train, y_train), train, test[list("cab")], y)
    assert_same(found, run(Ridge().fit(train, y_train), train, test, y))
    assert run(ByPosition(), train, test, y).baseline_loss < 0.3


@pytest.mark.parametrize("engine", ["auto", "predict"])
@pytest.mark.parametrize("kind", [Ridge(), RandomForestRegressor(5, random_state=0)], ids=str)
def test_a_model_without_names_gets_the_order_of_the_test_rows(kind, engine):
    model, groups = kind.fit(X_train, y_train), {"ac": ["a", "c"], "b": ["b"]}
    bent = train[list("cab")]
    by_name = run(
        lambda X: model.predict(X[list("abc")].to_numpy()), bent, test, y, features=groups
    )
    assert_same(run(model, bent, test, y, features=groups, engine=engine), by_name)


def test_a_copy_that_we_fit_gets_the_order_of_the_training_rows():
    method = SobolCPI(Untagged(), random_state=0).fit(train, y_train)
    assert_identical(method.importance(test[list("cab")], y), method.importance(test, y))


def test_positions_are_those_of_the_table_that_was_passed():
    model, wide = Ridge().fit(train, y_train), test.assign(id=np.arange(300))[["id", "c", "a", "b"]]
    options = {"X_train": train, "random_state": 0}
    found = conditional_importance(model, wide, y, features=[2, -1], **options)
    assert_same(found, conditional_importance(model, test, y, features=["a", "b"], **options))
    typed = conditional_importance(model, wide, y, feature_types={1: "ordinal"}, **options)
    assert typed.diagnostics["features"]["c"]["kind"] == "ordinal"
    with pytest.raises(ValueError, match=r"position 0 \('id'\), a column that the model"):
        conditional_importance(model, wide, y, features=[0])
    fitted = SobolCPI(model, features=[0]).fit(train[list("cab")])
    assert fitted.importance(test, y).feature_names == ["c"]


class Cautious(LogisticRegression):
    def predict(self, X):
        return self.predict_proba(X)[:, 1] > 0.9


def catboost_with_threshold():
    model = catboost.CatBoostClassifier(**CATBOOST).fit(X_train, 1 * (y_train > 1))
    model.set_probability_threshold(0.3)
    return FrozenEstimator(model)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: FixedThresholdClassifier(LogisticRegression(), threshold=0.2),
        lambda: FixedThresholdClassifier(SVC(), threshold=0.7),
        lambda: make_pipeline(StandardScaler(), TunedThresholdClassifierCV(LogisticRegression())),
        catboost_with_threshold,
        Cautious,
    ],
)
def test_the_error_rate_is_that_of_predict(make):
    model, labels = make().fit(X_train, 1 * (y_train > 1)), 1 * (y > 1)
    result = run(model, X_train, X, labels, CPI, loss="zero_one")
    assert result.baseline_loss == pytest.approx(np.mean(model.predict(X) != labels))
    assert_same(result, run(lambda X: model.predict(X), X_train, X, labels, CPI, loss="zero_one"))


@pytest.mark.parametrize(
    "model",
    [
        LassoCV(cv=KFold(2, shuffle=True)),
        make_pipeline(StandardScaler(), LassoCV(cv=ShuffleSplit(2))),
        GridSearchCV(Pipeline([("last", Ridge())]), {"last": [RandomForestRegressor(2)]}, cv=2),
    ],
    ids=["splitter", "nested splitter", "candidate"],
)
def test_one_seed_reaches_every_part_of_a_copy(model):
    before = repr(model)
    found = [
        SobolCPI(model, random_state=0).fit(X_train[:40], y_train[:40]).importance(X, y).importance
        for _ in range(4)
    ]
    assert_allclose(found, [found[0]] * 4, rtol=0, atol=0)
    assert repr(model) == before


def test_a_model_that_cannot_predict_is_named():
    with pytest.raises(TypeError, match="fitted StandardScaler, which has no predict"):
        conditional_importance(StandardScaler().fit(X), X, y)
    with pytest.raises(AttributeError) as caught:
        conditional_importance(lambda X: X.detach(), X, y)
    assert "given to it as ndarray" in caught.value.__notes__[0]


def test_no_optional_library_is_imported_unasked():
    script = (
        "import sys, sobol_cpi as s; from sklearn.linear_model import Ridge;"
        "X, y, *_ = s.datasets.make_linear(200, 4); s.cross_importance(s.SobolCPI(Ridge()), X, y);"
        "optional = {'lightgbm', 'xgboost', 'catboost', 'statsmodels', 'skrub', 'imblearn'};"
        "optional |= {'matplotlib'};"
        "assert not optional & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_what_is_no_model_or_no_table_is_named():
    with pytest.raises(TypeError, match=r"OLS, not a fitted model.*its fit\(\)"):
        conditional_importance(sm.OLS(y_train, X_train), X, y)
    with pytest.raises(ValueError, match=r"got DMatrix\. Pass the table"):
        conditional_importance(np.sum, xgboost.DMatrix(X), y)


@pytest.mark.parametrize(
    ("fit", "names"),
    [
        (lambda: sm.OLS(y_train, X_train).fit(), ["x2", "x1", "x0"]),
        (lambda: catboost.CatBoostRegressor(**CATBOOST).fit(X_train, y_train), [2, 0, 1]),
        (lambda: catboost.CatBoostRegressor(**CATBOOST).fit(X_train, y_train), [1, 2, 3]),
    ],
)
def test_names_that_a_library_made_up_are_treated_as_it_treats_them(fit, names):
    model, frame = fit(), pd.DataFrame(X, columns=names)
    with warnings.catch_warnings(action="ignore"):
        result = conditional_importance(model, frame, y)
    assert result.baseline_loss == pytest.approx(np.mean((model.predict(frame) - y) ** 2))
