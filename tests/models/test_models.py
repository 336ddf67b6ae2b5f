"""Networks, kernel machines, CatBoost, native boosters and wrappers, against their `predict`."""

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import sparse
from sklearn import ensemble, svm
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import QuantileTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sobol_cpi._models.copies import seeded_copy

from tests.helpers import CATBOOST, assert_shortcut_agrees, halves, linear_halves, mixed_frame, run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

X_train, y_train, X, y = linear_halves(240, 4)
X_train[:, 3], X[:, 3] = np.round(X_train[:, 3]), np.round(X[:, 3])
GROUPS = {"a": [0], "b": [1], "d": [3], "abd": [0, 1, 3]}
LIGHT = {"n_estimators": 6, "min_child_samples": 5, "verbose": -1, "n_jobs": 1}
NETWORK = {"max_iter": 15, "learning_rate_init": 0.02, "random_state": 0}
TREE, FOREST = DecisionTreeRegressor(max_depth=3), ensemble.RandomForestClassifier(4)
REGRESSORS = [
    ("lasso", Lasso(0.2)),
    ("tree", TREE),
    ("no", "drop"),
    ("near", KNeighborsRegressor()),
]
CLASSIFIERS = [("logit", LogisticRegression()), ("forest", FOREST), ("bayes", GaussianNB())]

MODELS = [
    *(
        (MLPRegressor(hidden_layer_sizes=9, activation=a, **NETWORK), "network")
        for a in ("relu", "tanh", "logistic", "identity")
    ),
    (MLPRegressor(hidden_layer_sizes=(6, 5, 4), **NETWORK), "network"),
    (MLPClassifier(7, **NETWORK), "network"),
    (MLPClassifier((5, 4), "tanh", **NETWORK), "network"),
    *((svm.SVR(kernel=k, coef0=0.3), "kernel") for k in ("linear", "rbf", "poly", "sigmoid")),
    (svm.NuSVR(), "kernel"),
    (svm.SVC(), "kernel"),
    (svm.NuSVC(kernel="poly", degree=2, coef0=1, break_ties=True), "kernel"),
    (svm.SVC(probability=True), "kernel"),
    *((KernelRidge(kernel=k, degree=4), "kernel") for k in ("linear", "rbf", "polynomial")),
    (catboost.CatBoostRegressor(**CATBOOST), "trees"),
    (catboost.CatBoostRegressor(loss_function="Poisson", **CATBOOST), "trees"),
    (catboost.CatBoostClassifier(**CATBOOST), "trees"),
    (catboost.CatBoostClassifier(grow_policy="Lossguide", **CATBOOST), "trees"),
    (CalibratedClassifierCV(lightgbm.LGBMClassifier(**LIGHT), cv=2), "trees"),
    (CalibratedClassifierCV(svm.SVC(), ensemble=False, cv=2), "kernel"),
    (CalibratedClassifierCV(FOREST, method="isotonic", cv=2), "trees"),
    (CalibratedClassifierCV(make_pipeline(StandardScaler(), svm.LinearSVC()), cv=2), "linear"),
    (TransformedTargetRegressor(TREE, func=np.log, inverse_func=np.exp), "trees"),
    (TransformedTargetRegressor(Ridge(), transformer=QuantileTransformer(n_quantiles=9)), "linear"),
    (ensemble.VotingRegressor(REGRESSORS, weights=[1, 2, 3, 4]), "linear + trees"),
    (ensemble.VotingClassifier(CLASSIFIERS, voting="soft"), "linear + trees"),
    (ensemble.VotingClassifier(CLASSIFIERS, weights=[1, 1, 2]), "linear + trees"),
    (ensemble.StackingRegressor(REGRESSORS, cv=2), "linear + trees"),
    (ensemble.StackingRegressor(REGRESSORS, TREE, passthrough=True, cv=2), "linear + trees"),
    (
        ensemble.StackingClassifier([*CLASSIFIERS, ("svm", svm.SVC())], cv=2),
        "linear + trees + kernel",
    ),
    (
        ensemble.StackingClassifier(CLASSIFIERS, GaussianNB(), stack_method="predict"),
        "linear + trees",
    ),
    (ensemble.BaggingRegressor(n_estimators=4, bootstrap_features=True), "trees"),
    (ensemble.BaggingRegressor(svm.SVR(), 3, max_features=2), "kernel"),
    (ensemble.BaggingClassifier(DecisionTreeClassifier(), 5, max_samples=4), "trees"),
    (ensemble.BaggingClassifier(svm.LinearSVC(), 3), "linear"),
    (CalibratedClassifierCV(ensemble.BaggingClassifier(svm.LinearSVC(), 2), cv=2), "linear"),
]


def cases():
    for model, route in MODELS:
        for classes in (2, 3) if is_classifier(model) else (0,):
            yield pytest.param(model, route, classes, id=f"{type(model).__name__}-{classes}")


def target(values, classes):
    return np.digitize(values, [-1, 1][: classes - 1]) if classes else np.exp(values / 3)


@pytest.mark.parametrize(("model", "route", "classes"), list(cases()))
def test_a_model_agrees_with_its_predict(model, route, classes):
    model = seeded_copy(model, 0).fit(X_train, target(y_train, classes))
    for loss in ["auto", "zero_one"][: 1 + hasattr(model, "predict_proba")]:
        options = {"features": GROUPS, "loss": loss}
        assert_shortcut_agrees(model, X_train, X, target(y, classes), route, **options)


@pytest.mark.parametrize(
    "model",
    [
        MLPRegressor(hidden_layer_sizes=9, **NETWORK),
        KernelRidge(kernel="rbf"),
        ensemble.VotingRegressor([("a", Ridge()), ("b", xgboost.XGBRegressor(n_estimators=5))]),
        TransformedTargetRegressor(
            xgboost.XGBRegressor(n_estimators=5), transformer=StandardScaler()
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_float32_models(model):
    train, test = X_train.astype(np.float32), X.astype(np.float32)
    assert_shortcut_agrees(model.fit(train, y_train), train, test, y, None, 1e-5)


@pytest.mark.parametrize(
    "model", [MLPRegressor(hidden_layer_sizes=9, **NETWORK), KernelRidge(kernel="rbf")]
)
def test_several_outputs(model):
    model.fit(X_train, np.c_[y_train, -(y_train**2)])
    assert_shortcut_agrees(model, X_train, X, np.c_[y, -(y**2)], None)


@pytest.mark.parametrize("convert", [lambda X: X + 1e6, sparse.csr_matrix])
def test_a_kernel_far_from_zero_or_on_sparse_rows(convert):
    model = svm.SVR(gamma=0.2).fit(convert(X_train), y_train)
    assert_shortcut_agrees(model, convert(X_train), convert(X), y, "kernel", 1e-8)


@pytest.mark.parametrize(
    "model",
    [
        FixedThresholdClassifier(FOREST, threshold=0.25),
        FixedThresholdClassifier(svm.SVC(), threshold=0.4, pos_label=0),
        TunedThresholdClassifierCV(LogisticRegression(), cv=2),
        CalibratedClassifierCV(FrozenEstimator(LogisticRegression().fit(X_train, y_train > 1))),
    ],
)
def test_thresholds_and_prefitted_members(model):
    model = seeded_copy(model, 0).fit(X_train, 1 * (y_train > 1))
    for loss in ("auto", "zero_one"):
        assert_shortcut_agrees(model, X_train, X, 1 * (y > 1), None, loss=loss)


def test_a_member_without_a_shortcut_is_named():
    model = clone(ensemble.VotingRegressor(REGRESSORS)).fit(X_train, y_train)
    reason = run(model, X_train, X, y).diagnostics["reason"]
    assert "Lasso is linear" in reason
    assert "KNeighborsRegressor is called, as there is no shortcut" in reason
    alone = ensemble.BaggingRegressor(KNeighborsRegressor(), 2).fit(X_train, y_train)
    assert run(alone, X_train, X, y).diagnostics["route"] == "predict"


def labelled_halves():
    frame, target = mixed_frame(300)
    names = {"red": "röd", "green": "緑", "blue": "blå"}
    frame = frame.assign(colour=frame["colour"].map(names), code=frame["count"] % 4 * 3)
    return halves(frame, target + (frame["code"] == 3) + frame["incomplete"].fillna(2))


@pytest.mark.parametrize(
    "options", [{}, {"nan_mode": "Max"}, {"grow_policy": "Depthwise"}, {"loss_function": "MAE"}]
)
def test_catboost_with_one_hot_splits_and_missing_values(options):
    train, y_train, test, y = labelled_halves()
    model = catboost.CatBoostRegressor(one_hot_max_size=5, **options, **CATBOOST)
    model.fit(train, y_train, cat_features=["colour", "code"])
    test = test.assign(colour=test["colour"].mask(test["size"] > 1.5, "unseen"))
    assert_shortcut_agrees(model, train, test, y, "trees")


def test_catboost_with_target_statistics_says_so():
    train, y_train, test, y = labelled_halves()
    model = catboost.CatBoostRegressor(**CATBOOST).fit(train, y_train, cat_features=["colour"])
    found = run(model, train, test, y).diagnostics
    assert (found["route"], "target statistics" in found["reason"]) == ("predict", True)


def test_catboost_with_a_threshold():
    model = catboost.CatBoostClassifier(**CATBOOST).fit(X_train, 1 * (y_train > 0))
    model.set_probability_threshold(0.3)
    assert_shortcut_agrees(model, X_train, X, 1 * (y > 0), "trees", loss="zero_one")


@pytest.mark.parametrize("order", [1, -1])
def test_xgboost_with_categories_that_are_not_ascii(order):
    train, y_train, test, y = labelled_halves()
    kind = pd.CategoricalDtype(["röd", "緑", "blå"][::order])
    train, test = (one.astype({"colour": kind}) for one in (train, test))
    model = xgboost.XGBRegressor(n_estimators=8, enable_categorical=True).fit(train, y_train)
    assert_shortcut_agrees(model, train, test, y, "trees", 1e-5)


def test_xgboost_on_sparse_rows():
    train, test = (sparse.csr_matrix(one * (np.abs(one) > 0.4)) for one in (X_train, X))
    model = xgboost.XGBRegressor(n_estimators=8).fit(train, y_train)
    assert_shortcut_agrees(model, train, test, y, "trees", 1e-5)


def lightgbm_booster(objective, labels, **options):
    return lightgbm.train(
        LIGHT | options | {"objective": objective}, lightgbm.Dataset(X_train, labels)
    )


def xgboost_booster(objective, labels, **options):
    rows, held = (xgboost.DMatrix(X_train[s], labels[s]) for s in (slice(90), slice(90, None)))
    stopping = {"evals": [(held, "held")], "early_stopping_rounds": 2, "verbose_eval": False}
    return xgboost.train({"objective": objective, "eta": 0.9} | options, rows, 20, **stopping)


def catboost_booster(objective, labels):
    return catboost.train(catboost.Pool(X_train, labels), CATBOOST | {"loss_function": objective})


def absolute(y, predicted):
    return np.abs(y - predicted.reshape(len(y), -1)[:, -1])


NUMERIC, CLASS = ["squared_error", "absolute_error", absolute], ["brier", "log_loss", "zero_one"]


@pytest.mark.parametrize(
    ("train", "objective", "classes", "losses"),
    [
        (lightgbm_booster, "poisson", 0, NUMERIC),
        (lightgbm_booster, "binary", 2, NUMERIC + CLASS),
        (lightgbm_booster, "multiclass", 3, ["auto", absolute, *CLASS]),
        (xgboost_booster, "reg:squarederror", 0, NUMERIC),
        (xgboost_booster, "binary:logistic", 2, NUMERIC + CLASS),
        (xgboost_booster, "binary:hinge", 2, ["zero_one"]),
        (xgboost_booster, "multi:softprob", 3, ["auto", absolute, *CLASS]),
        (xgboost_booster, "multi:softmax", 3, ["zero_one", absolute]),
        (catboost_booster, "RMSE", 0, NUMERIC),
        (catboost_booster, "Logloss", 2, CLASS),
    ],
)
def test_native_boosters_under_every_loss(train, objective, classes, losses):
    model = train(objective, target(y_train, classes), **{"num_class": 3} if classes == 3 else {})
    for loss in losses:
        assert_shortcut_agrees(model, X_train, X, target(y, classes), "trees", 1e-5, loss=loss)
