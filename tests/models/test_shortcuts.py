"""Every shortcut against the model's own predictions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from lightgbm import LGBMClassifier, LGBMRegressor, early_stopping
from sklearn import ensemble, linear_model, preprocessing, svm, tree
from sklearn.base import clone, is_classifier
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sobol_cpi import CPI, PFI, SobolCPI
from sobol_cpi._models.shortcuts.readers import sklearn_trees
from sobol_cpi._models.shortcuts.shortcut import Shortcut
from sobol_cpi._models.shortcuts.stages.link import one_versus_rest
from xgboost import XGBClassifier, XGBRegressor

from tests.helpers import (
    assert_identical,
    assert_same,
    assert_shortcut_agrees,
    halves,
    linear_halves,
    run,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LIGHT = {
    "n_estimators": 8,
    "min_child_samples": 5,
    "min_data_per_group": 5,
    "verbose": -1,
    "n_jobs": 1,
}
XGB = {"n_estimators": 8, "enable_categorical": True, "n_jobs": 1}
HISTOGRAM = {"max_iter": 8, "min_samples_leaf": 5}

# Each with whether it takes missing values, and categories.
TREES = [
    (tree.DecisionTreeRegressor(), True, False),
    (tree.ExtraTreeClassifier(), True, False),
    (ensemble.RandomForestRegressor(5), True, False),
    (ensemble.RandomForestClassifier(6), True, False),
    (ensemble.ExtraTreesRegressor(5), True, False),
    (ensemble.ExtraTreesClassifier(5, class_weight="balanced"), True, False),
    (ensemble.GradientBoostingRegressor(n_estimators=8, loss="huber"), False, False),
    (ensemble.GradientBoostingClassifier(n_estimators=8), False, False),
    (ensemble.HistGradientBoostingRegressor(**HISTOGRAM), True, True),
    (ensemble.HistGradientBoostingRegressor(loss="poisson", **HISTOGRAM), True, True),
    (ensemble.HistGradientBoostingClassifier(**HISTOGRAM), True, True),
    (LGBMRegressor(**LIGHT), True, True),
    (LGBMRegressor(objective="tweedie", zero_as_missing=True, **LIGHT), True, True),
    (LGBMRegressor(boosting_type="rf", subsample=0.7, subsample_freq=1, **LIGHT), True, True),
    (LGBMRegressor(boosting_type="dart", use_missing=False, reg_sqrt=True, **LIGHT), True, True),
    (LGBMClassifier(**LIGHT), True, True),
    (XGBRegressor(**XGB), True, True),
    (XGBRegressor(objective="count:poisson", **XGB), True, True),
    (XGBClassifier(**XGB), True, True),
]
LINEAR = [
    linear_model.LinearRegression(fit_intercept=False),
    linear_model.LassoCV(cv=2),
    linear_model.HuberRegressor(),
    linear_model.PoissonRegressor(),
    linear_model.TweedieRegressor(power=0),
    linear_model.LogisticRegression(),
    linear_model.SGDClassifier("log_loss", alpha=0.1, random_state=0),
    linear_model.RidgeClassifier(),
    svm.LinearSVC(),
    LinearDiscriminantAnalysis(),
]
SCALERS = [
    preprocessing.StandardScaler(),
    preprocessing.StandardScaler(with_mean=False),
    preprocessing.MinMaxScaler(),
    preprocessing.MaxAbsScaler(),
    preprocessing.RobustScaler(),
    "passthrough",
]


def target_for(model, signal, classes):
    if is_classifier(model):
        return np.digitize(signal, np.quantile(signal, np.arange(1, classes) / classes))
    return np.exp(signal / 3)


@pytest.mark.parametrize(
    ("model", "takes_missing", "takes_categories"), TREES, ids=lambda m: type(m).__name__
)
@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.integers(0, 999),
    st.integers(2, 3),
    st.booleans(),
    st.booleans(),
    st.sampled_from([SobolCPI, PFI]),
)
def test_trees(model, takes_missing, takes_categories, seed, classes, missing, single, method):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(240, 5))
    # Training values are even and test values whole, so that test rows sit on the thresholds.
    X[:, 1] = np.round(2 * X[:, 1]) * np.repeat([2, 1], 120)
    X[:, 2] = rng.integers(0, 7, 240)
    X[:, 3] = np.round(X[:, 3], 1)
    y = target_for(model, X[:, 0] + X[:, 1] / 3 + X[:, 2] % 2 * 2 + X[:, 3], classes)
    if takes_missing:
        X[(rng.random(X.shape) < 0.1) & (missing | (np.arange(240) >= 120)[:, None])] = np.nan
    X = X.astype(np.float32 if single else float)
    if takes_categories and seed % 2:
        X = pd.DataFrame(X, columns=list("abcde"))
        X["c"] = pd.Categorical.from_codes(X["c"].fillna(-1).astype(int), list("zyxwvut"))
        X.loc[X.index[:120][X["c"][:120] == "t"], "c"] = "z"
    train, y_train, test, y = halves(X, y)
    model = clone(model).set_params(random_state=seed).fit(train, y_train)
    tolerance = 1e-5 if type(model).__name__.startswith("XGB") else 1e-9
    features = {"a": [0], "b": [1], "c": [2], "d": [3], "abc": [0, 1, 2], "cd": [2, 3]}
    assert_shortcut_agrees(
        model, train, test, y, "trees", tolerance, method=method, features=features
    )


@pytest.mark.parametrize("model", LINEAR, ids=lambda m: type(m).__name__)
@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.integers(0, 999),
    st.integers(2, 3),
    st.lists(st.sampled_from(SCALERS), max_size=2),
    st.booleans(),
)
def test_linear_models(model, seed, classes, scalers, grouped):
    X = np.random.default_rng(seed).normal(1, [1, 2, 0.5, 1], (200, 4))
    train, y_train, test, y = halves(X, target_for(model, X[:, 0] - X[:, 1], classes))
    model = clone(make_pipeline(*scalers, model)).fit(train, y_train)
    assert_shortcut_agrees(
        model, train, test, y, "linear", features={"a": [0, 2], "b": [2]} if grouped else None
    )


X_train, y_train, X, y = linear_halves()
CODED_TRAIN, CODED = (
    np.c_[part, np.digitize(part[:, 1], [-1, 0, 1]) * 3 % 5] for part in (X_train, X)
)
STOPPING = {"n_estimators": 200, "learning_rate": 0.9, "n_jobs": 1}


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y: LGBMRegressor(verbose=-1, **STOPPING).fit(
            X[:150],
            y[:150],
            eval_set=[(X[150:], y[150:])],
            callbacks=[early_stopping(5, verbose=False)],
        ),
        lambda X, y: XGBRegressor(early_stopping_rounds=5, **STOPPING).fit(
            X[:150], y[:150], eval_set=[(X[150:], y[150:])], verbose=False
        ),
        lambda X, y: LGBMRegressor(**LIGHT).fit(X, y, categorical_feature=[6]).booster_,
        lambda X, y: XGBRegressor(missing=3, **XGB).fit(X, y),
        lambda X, y: ensemble.HistGradientBoostingRegressor(
            categorical_features=[6], early_stopping=True
        ).fit(X, y),
        lambda X, y: GridSearchCV(
            ensemble.RandomForestRegressor(3), {"max_depth": [2, 4]}, cv=2
        ).fit(X, y),
        lambda X, y: FrozenEstimator(make_pipeline(tree.DecisionTreeRegressor()).fit(X, y)),
    ],
)
def test_early_stopping_coded_categories_and_wrappers(fit):
    assert_shortcut_agrees(fit(CODED_TRAIN, y_train), CODED_TRAIN, CODED, y, "trees", 1e-5)


@pytest.mark.parametrize(
    ("model", "route"),
    [(linear_model.Ridge(), "linear"), (ensemble.RandomForestRegressor(4), "trees")],
)
def test_several_outputs(model, route):
    model.fit(X_train, np.c_[y_train, X_train[:, 3]])
    assert_shortcut_agrees(model, X_train, X, np.c_[y, X[:, 3]], route)


@pytest.mark.parametrize("loss", ["log_loss", "zero_one"])
def test_forest_votes_of_exactly_zero_or_a_half(loss):
    model = ensemble.RandomForestClassifier(6, random_state=0).fit(X_train, y_train > 0)
    assert_shortcut_agrees(model, X_train, X, (y > 0).astype(int), "trees", loss=loss)


def test_a_float32_linear_model():
    train, test = X_train.astype(np.float32), X.astype(np.float32)
    assert_shortcut_agrees(
        linear_model.Ridge().fit(train, y_train.astype(np.float32)), train, test, y, "linear", 1e-5
    )


class Clipped(linear_model.Ridge):
    def predict(self, X):
        return np.minimum(super().predict(X), 4)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Clipped(), "no shortcut for Clipped"),
        (make_pipeline(preprocessing.Normalizer(), linear_model.Ridge()), "Normalizer"),
        (
            ensemble.GradientBoostingRegressor(n_estimators=3, init=linear_model.Ridge()),
            "another estimator",
        ),
        (LGBMRegressor(linear_tree=True, **LIGHT), "linear models in their leaves"),
        (svm.SVR(kernel=lambda a, b: a @ b.T), "no shortcut for SVR with kernel"),
    ],
)
def test_other_models_take_the_ordinary_route(model, reason):
    diagnostics = run(model.fit(X_train, y_train), X_train, X, y).diagnostics
    assert diagnostics["route"] == "predict"
    assert reason in diagnostics["reason"]


def run_with_a_warning(model, reason):
    """A shortcut that was expected, and fails, must not give way in silence."""
    with pytest.warns(UserWarning, match=f"shortcut for this .*{reason}.*engine='predict'"):
        result = run(model, X_train, X, y)
    assert result.diagnostics["route"] == "predict" and reason in result.diagnostics["reason"]
    return result


def test_a_mismatch_on_perturbed_rows_alone_is_caught(monkeypatch):
    honest = linear_model.Ridge.predict
    model = make_pipeline(preprocessing.MaxAbsScaler(), linear_model.Ridge()).fit(X_train, y_train)
    known = {row.tobytes() for row in model[0].transform(X)}
    monkeypatch.setattr(
        linear_model.Ridge,
        "predict",
        lambda self, Z: honest(self, Z) + [row.tobytes() not in known for row in Z],
    )
    result = run_with_a_warning(model, "on perturbed rows")
    assert_same(result, run(model, X_train, X, y, engine="predict"))


@pytest.mark.parametrize("model", [linear_model.Ridge, svm.SVR])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_mismatch_on_extreme_draws_alone_is_caught(side, model, monkeypatch):
    model = model().fit(X_train, y_train)
    honest, edge = type(model).predict, (side * X[:, 1]).max()
    monkeypatch.setattr(
        type(model), "predict", lambda self, Z: honest(self, Z) + (side * Z[:, 1] > edge)
    )
    result = run_with_a_warning(model, "on draws")
    assert_identical(result, run(model, X_train, X, y, engine="predict"))


def test_a_column_that_is_wrongly_thought_unread_is_caught(monkeypatch):
    model, honest = linear_model.Lasso(0.3).fit(X_train, y_train), linear_model.Lasso.predict
    pairs = {tuple(row) for row in X[:, 4:]}
    monkeypatch.setattr(
        linear_model.Lasso,
        "predict",
        lambda self, Z: honest(self, Z) + [tuple(row) not in pairs for row in Z[:, 4:]],
    )
    run_with_a_warning(model, "on perturbed rows")


def test_a_misread_or_unknown_layout_is_caught(monkeypatch):
    model = ensemble.GradientBoostingRegressor(n_estimators=5).fit(X_train, y_train)
    monkeypatch.setattr(sklearn_trees, "as_float32", np.round)
    run_with_a_warning(model, "on the original rows")
    monkeypatch.setattr(sklearn_trees, "_link", lambda model: model._moved_in_a_release)
    run_with_a_warning(model, "layout")


def both_engines(model, X_train, X, y, **options):
    return (run(model, X_train, X, y, CPI, engine=e, **options) for e in ("auto", "predict"))


@pytest.mark.parametrize("kind", ["logistic", "xgboost"])
def test_float32_probabilities_saturate_on_both_routes(kind):
    X_train, _, X, _ = (part.astype(np.float32) for part in linear_halves())
    model = linear_model.LogisticRegression(C=1e3)
    if kind == "xgboost":
        model = XGBClassifier(n_estimators=40, reg_lambda=0, min_child_weight=0, eta=1)
    model.fit(X_train, X_train[:, 0] > 0)
    fast, plain = both_engines(model, X_train, X, X[:, 0] + 0.01 * X[:, 1] > 0, loss="log_loss")
    assert fast.diagnostics["route"] != "predict"
    assert fast.importance[0] == pytest.approx(plain.importance[0], rel=1e-3)


def test_one_versus_rest_scores_that_all_underflow_share_alike():
    shares = one_versus_rest(np.array([[-800.0, -900, -1000], [0, -800, 0]]))
    assert shares.tolist() == [[1 / 3] * 3, [0.5, 0, 0.5]]


def test_lightgbm_that_stops_predicting_early_has_no_shortcut():
    X_train, y_train, X, y = linear_halves()
    model = LGBMClassifier(n_estimators=20, verbose=-1, n_jobs=1).fit(X_train, y_train > 0)
    model.set_params(pred_early_stop=True, pred_early_stop_margin=1e3)
    assert "pred_early_stop" in run(model, X_train, X, y > 0).diagnostics["reason"]


def test_a_shortcut_that_does_not_fit_in_memory_gives_way(monkeypatch):
    def refuse(needed, job, remedy):
        raise MemoryError(job)

    monkeypatch.setattr("sobol_cpi._models.shortcuts.stages.trees.require_memory", refuse)
    run_with_a_warning(tree.DecisionTreeRegressor().fit(X_train, y_train), "Routing 200 rows")


def test_a_bug_in_a_stage_is_raised(monkeypatch):
    monkeypatch.setattr("sobol_cpi._native.hidden_moves", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(svm.SVR().fit(X_train, y_train), X_train, X, y)


def test_a_transformer_that_fails_within_a_shortcut_gives_way(monkeypatch):
    model = make_pipeline(preprocessing.PowerTransformer(), linear_model.Ridge())
    model, honest = model.fit(X_train, y_train), preprocessing.PowerTransformer.transform

    failures = [RuntimeError("too many rows")]

    def transform(self, Z):
        if len(Z) > len(X) and failures:
            raise failures.pop()
        return honest(self, Z)

    monkeypatch.setattr(preprocessing.PowerTransformer, "transform", transform)
    assert_same(
        run_with_a_warning(model, "too many rows"), run(model, X_train, X, y, engine="predict")
    )


def test_a_member_that_cannot_be_read_is_called_with_a_warning(monkeypatch):
    members = [
        ("ridge", linear_model.Ridge()),
        ("trees", ensemble.GradientBoostingRegressor(n_estimators=3)),
    ]
    model = ensemble.VotingRegressor(members).fit(X_train, y_train)
    monkeypatch.setattr(sklearn_trees, "_link", lambda model: model._moved_in_a_release)
    with pytest.warns(UserWarning, match="layout of this GradientBoostingRegressor"):
        assert run(model, X_train, X, y).diagnostics["route"] == "linear"


def test_a_loss_that_refuses_a_shortcut_s_predictions_gets_those_of_the_model(monkeypatch):
    model, honest = linear_model.Ridge().fit(X_train, y_train), Shortcut.predict
    monkeypatch.setattr(Shortcut, "predict", lambda *arguments: honest(*arguments) + 99)

    def loss(truth, predicted):
        assert predicted.max() < 50
        return (truth - predicted) ** 2

    with pytest.warns(UserWarning, match="AssertionError"):
        found = run(model, X_train, X, y, loss=loss)
    assert_identical(found, run(model, X_train, X, y, loss=loss, engine="predict"))
