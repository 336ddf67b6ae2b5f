"""LOCO compares like with like."""

import lightgbm
import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer
from sobol_cpi import LOCO, PFI, SobolCPI, SobolSelector, cross_importance

from tests.helpers import assert_identical, linear_halves

X_train, y_train, X, y = linear_halves(600, 3)
WEIGHTS = np.exp(2 * y_train / y_train.std())


def loco(model, fit_params=None, **options):
    method = LOCO(model, random_state=0, **options)
    return method.fit(X_train, y_train, fit_params=fit_params).importance(X, y)


def test_fit_params_reach_every_fit():
    def losses(kept):
        return (Ridge().fit(X_train[:, kept], y_train, WEIGHTS).predict(X[:, kept]) - y) ** 2

    expected = [losses(kept) - losses([0, 1, 2]) for kept in ([1, 2], [0, 2], [0, 1])]
    for model in (Ridge(), Ridge().fit(X_train, y_train, WEIGHTS)):
        result = loco(model, {"sample_weight": WEIGHTS})
        assert_allclose(result.loss_differences.T, expected, atol=1e-10)


def test_a_model_that_was_fitted_otherwise_warns_and_is_not_compared():
    with pytest.warns(UserWarning, match="predicts differently.*fit_params"):
        result = loco(Ridge().fit(X_train, y_train, WEIGHTS))
    assert_identical(result, loco(Ridge()))


def test_early_stopping_goes_through_fit_params():
    def model():
        return xgboost.XGBRegressor(
            n_estimators=200, learning_rate=0.5, early_stopping_rounds=3, n_jobs=1
        )

    held, held_y, *_ = linear_halves(400, 3, seed=1)
    arguments = {"eval_set": [(held, held_y)], "verbose": False}
    result = loco(model().fit(X_train, y_train, **arguments), arguments, features=[0])
    without = model().fit(X_train[:, 1:], y_train, eval_set=[(held[:, 1:], held_y)], verbose=False)
    assert result.baseline_loss + result.importance[0] == pytest.approx(
        np.mean((without.predict(X[:, 1:]) - y) ** 2)
    )
    with pytest.raises(ValueError, match="validation") as caught:
        loco(model())
    assert "fit_params" in caught.value.__notes__[0]


def test_fit_params_are_not_changed():
    class Recording(Ridge):
        def fit(self, X, y, log):
            log.append(1)
            return super().fit(X, y)

    log = []
    loco(Recording(), {"log": log})
    assert log == []
    with pytest.raises(ValueError, match="fit_params must be None or a dict"):
        loco(Ridge(), WEIGHTS)


@pytest.mark.parametrize("form", [np.array, list])
@pytest.mark.parametrize("method", [SobolCPI, PFI, LOCO])
def test_fit_params_follow_the_rows_into_folds(method, form):
    folds, arguments = KFold(3, shuffle=True, random_state=0), {"sample_weight": form(WEIGHTS)}
    own = cross_val_predict(Ridge(), X_train, y_train, cv=folds, params=arguments)
    result = cross_importance(method(Ridge()), X_train, y_train, cv=folds, fit_params=arguments)
    assert result.baseline_loss == pytest.approx(np.mean((own - y_train) ** 2))
    selector = SobolSelector(Ridge(), cv=folds).fit(X_train, y_train, fit_params=arguments)
    assert selector.result_.baseline_loss == pytest.approx(result.baseline_loss)


@pytest.mark.parametrize(
    ("loss", "constant"), [("squared_error", np.mean), ("absolute_error", np.median)]
)
def test_the_model_of_no_columns_is_the_best_constant(loss, constant):
    selecting = make_pipeline(make_column_transformer(("passthrough", [1])), KNeighborsRegressor())
    errors = np.abs(y - constant(y_train)) ** (2 if loss == "squared_error" else 1)
    for model, features in ((KNeighborsRegressor(), {"all": [0, 1, 2]}), (selecting, [1])):
        result = loco(model, loss=loss, features=features)
        assert result.baseline_loss + result.importance[0] == pytest.approx(errors.mean(), rel=1e-3)


def test_the_classifier_of_no_columns_gives_the_frequencies():
    method = LOCO(KNeighborsClassifier(), features={"all": [0, 1, 2]}).fit(X_train, y_train > 1)
    result = method.importance(X, y > 1)
    expected = np.mean(((y > 1) - np.mean(y_train > 1)) ** 2)
    assert result.baseline_loss + result.importance[0] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*categorical_feature")
@pytest.mark.parametrize(
    "parameter",
    [{"cat_column": "1"}, {"mc": [0, 1, -1]}, {"fp": [1, 1, 0]}, {"max_bin_by_feature": [9, 4, 9]}],
    ids=str,
)
def test_lightgbm_s_aliases_point_at_columns(parameter):
    options = {"n_estimators": 20, "verbose": -1, "n_jobs": 1}
    train, test = (np.c_[one[:, 0], np.round(one[:, 1]) + 5, one[:, 2]] for one in (X_train, X))
    model = lightgbm.LGBMRegressor(**options, **parameter)
    space = {name: [value] for name, value in parameter.items()}
    for one in (model, GridSearchCV(lightgbm.LGBMRegressor(**options), space, cv=2)):
        result = LOCO(one, features=[0]).fit(train, y_train).importance(test, y)
        expected = model.fit(train * [0, 1, 1], y_train).predict(test)
        assert result.baseline_loss + result.importance[0] == pytest.approx(
            np.mean((expected - y) ** 2)
        )


def test_a_frozen_part_warns():
    inner = FrozenEstimator(LogisticRegression().fit(X_train, y_train > 0))
    with pytest.warns(UserWarning, match="part of the estimator is frozen"):
        LOCO(CalibratedClassifierCV(inner)).fit(X_train, y_train > 0).importance(X, y > 0)


def test_a_dtype_among_the_parameters_is_no_list_of_columns():
    model = make_pipeline(KBinsDiscretizer(3, strategy="uniform", dtype=np.float64), Ridge())
    assert loco(model).diagnostics["features"]["x0"]["note"] == ""
