"""`explain` takes whatever `conditional_importance` does, and also no y."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import mean_pinball_loss
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC
from sobol_cpi import conditional_importance, explain
from xgboost import XGBRegressor

from tests.helpers import by_name, halves, linear_halves, mixed_frame


def assert_shares_go_to(report, names, rest=0.03):
    shares = by_name(report, "share")
    assert min(shares.pop(name) for name in names) > 0.05
    assert np.abs(list(shares.values())).max() < rest
    assert abs(report.unattributed) < 0.1 * report.total
    assert report.share.sum() + report.unattributed == pytest.approx(report.total)


@pytest.mark.parametrize(
    ("classes", "loss"),
    [
        *[(0, loss) for loss in ("r2", "absolute_error", "neg_mean_poisson_deviance")],
        (0, partial(mean_pinball_loss, alpha=0.6)),
        (0, lambda y, predicted: np.abs(y - predicted) ** 1.5),
        *[(2, loss) for loss in ("auto", "log_loss", "roc_auc", "balanced_accuracy")],
        *[(3, loss) for loss in ("auto", "log_loss", "accuracy", "roc_auc_ovr")],
    ],
)
def test_every_kind_of_loss(classes, loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 3))
    score = X[:, 0] + X[:, 1] + rng.normal(0, 0.3, 4000)
    y = np.digitize(score, [0.5, -0.8][: classes - 1]) if classes else np.exp(score / 2)
    X_train, y_train, X, y = halves(X, y)
    model = (
        LogisticRegression().fit(X_train, y_train)
        if classes
        else lambda X: np.exp(X @ [0.5, 0.5, 0])
    )
    report = explain(model, X, y, X_train=X_train, loss=loss, random_state=0)
    assert_shares_go_to(report, ["x0", "x1"])
    assert report.share[0] == pytest.approx(report.share[1], abs=0.06)


def test_unique_and_its_pvalue_are_those_of_the_rank_test():
    X_train, y_train, X, y = linear_halves()
    arguments = LinearRegression().fit(X_train, y_train), X, y
    report = explain(*arguments, X_train=X_train, random_state=0)
    result = conditional_importance(*arguments, X_train=X_train, test="rank", random_state=0)
    assert_allclose(report.unique, result.normalized, atol=1e-12)
    assert_allclose(report.pvalue, result.pvalue)
    assert report.select(fdr=0.1) == result.select(fdr=0.1)


@pytest.mark.parametrize("options", [{"engine": "numpy"}, {"engine": "predict", "n_jobs": 2}])
def test_the_engine_changes_no_number(options):
    X_train, y_train, X, y = halves(*mixed_frame())
    encoder = make_column_transformer(
        (OneHotEncoder(), ["colour"]), ("passthrough", ["size", "flag"])
    )
    model = make_pipeline(encoder, LinearRegression()).fit(X_train, y_train)
    fast, slow = (
        explain(model, X[X.columns[::-1]], y, X_train=X_train, random_state=0, **own)
        for own in ({}, options)
    )
    assert fast.feature_names == list(X_train)
    assert_allclose(fast.share, slow.share, atol=1e-9)
    assert fast.direction == slow.direction == ["rises", "varies", "rises", "flat", "flat"]
    assert_allclose(fast.effect("size").effect, slow.effect("size").effect, atol=1e-5)


@pytest.mark.parametrize("kind", ["regressor", "classifier", "labels", "text", "outputs"])
def test_without_y_the_predictions_are_explained(kind):
    X = np.random.default_rng(0).normal(size=(3000, 3))
    y = X[:, 0] - X[:, 1]
    model = {
        "regressor": lambda: LinearRegression().fit(X, y),
        "classifier": lambda: LGBMClassifier(verbose=-1).fit(X, np.where(y > 0, "yes", "no")),
        "labels": lambda: LinearSVC().fit(X, y > 0),
        "text": lambda: lambda X: np.where(X[:, 0] > X[:, 1], "yes", "no"),
        "outputs": lambda: lambda X: X[:, :2],
    }[kind]()
    X_train, _, X, _ = halves(np.random.default_rng(1).normal(size=(3000, 3)), y)
    report = explain(model, X, X_train=X_train, random_state=0)
    assert report.total == pytest.approx(1)
    assert_shares_go_to(report, ["x0", "x1"])
    assert np.isnan(report.pvalue).all()
    assert report.unique[0] > 0.4
    with pytest.raises(ValueError, match="Pass y"):
        report.select(fdr=0.1)


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_the_offset_gets_no_share(library):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(8000, 3)), rng.uniform(0, 3, 8000)
    y = rng.poisson(np.exp(offset + 0.5 * X[:, 0]))
    if library == "lightgbm":
        model = LGBMRegressor(objective="poisson", num_leaves=4, verbose=-1)
        model.fit(X[:4000], y[:4000], init_score=offset[:4000])
    else:
        model = XGBRegressor(objective="count:poisson", max_depth=2)
        model.fit(X[:4000], y[:4000], base_margin=offset[:4000])
    test = X[4000:], y[4000:]
    loss = "neg_mean_poisson_deviance"
    report = explain(model, *test, X_train=X[:4000], offset=offset[4000:], loss=loss)
    assert_shares_go_to(report, ["x0"], rest=0.01)
    values, effect, *_ = report.effect("x0")
    assert np.ptp((effect - np.exp(0.5 * values))[2:-2]) < 0.25


def test_a_model_that_is_no_better_than_a_constant_gets_a_statement():
    X_train, _, X, y = linear_halves()
    with pytest.warns(UserWarning) as caught:
        report = explain(lambda X: 5 * X[:, 5], X, y, X_train=X_train)
    assert [str(one.message) for one in caught] == report.diagnostics["warnings"]
    assert not report.share.any()
    assert report.unattributed == report.total < 0
    statement = "no better than a constant guess"
    assert statement in str(report)
    assert statement in report.to_html()
    assert statement in report.plot().axes[0].texts[0].get_text()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("has_y", [False, True])
@pytest.mark.parametrize(
    "case", ["constant model", "constant table", "one column", "ten rows", "huge", "tiny", "empty"]
)
def test_odd_tables(case, has_y):
    X = np.random.default_rng(0).normal(size=(10 if case == "ten rows" else 300, 3))
    scale = {"huge": 1e100, "tiny": 1e-100}.get(case, 1.0)
    X = {"constant table": 0 * X, "one column": X[:, :1]}.get(case, X) * scale
    X[:, 1:2] = np.nan if case == "empty" else X[:, 1:2]
    model = lambda X: X[:, 0] * (case != "constant model")  # noqa: E731
    y = X[:, 0] + scale * np.random.default_rng(1).normal(0, 0.1, len(X))
    report = explain(model, X, y if has_y else None, random_state=0)
    if "constant" in case:
        assert not report.share.any()
    elif case != "ten rows":
        assert report.share[0] == pytest.approx(1, abs=0.06)
        assert report.direction[0] == "rises"
    assert pickle.loads(pickle.dumps(report)).to_dict() == report.to_dict()
    assert "nan" not in report.to_html() + str(report)
    report.plot(), report.plot_effects()


def test_shares_that_fall_short_get_a_warning():
    X = np.random.default_rng(0).normal(size=(300, 4))
    with pytest.warns(UserWarning) as caught:
        report = explain(lambda X: X[:, 0] + 2 * np.sin(40 * X[:, 1] * X[:, 2]), X)
    assert report.unattributed > 0.4
    assert "The shares reach only" in str(caught[0].message)
    assert "far below 0" in str(caught[1].message)


def test_rows_of_weight_zero_are_left_out_and_the_table_is_not_changed():
    *_, X, y = linear_halves()
    frame, weights = pd.DataFrame(X), np.arange(len(y)) % 3 > 0
    model = lambda X: X[0] + 2 * X[1]  # noqa: E731
    found = explain(model, frame, y, sample_weight=weights, random_state=0)
    assert_allclose(found.share, explain(model, frame[weights], y[weights], random_state=0).share)
    assert np.array_equal(frame, linear_halves()[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": [0.0] * 200, "loss": ["r2", "absolute_error"]}, "one loss"),
        ({"loss": "r2"}, "loss needs y"),
        ({"y": [0.0] * 3}, "one value for each row"),
        ({"n_cal": 0}, "n_cal"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        explain(lambda X: X[:, 0], linear_halves()[0], **options)


def test_few_test_rows_that_are_unlike_the_training_rows_get_a_warning():
    X_train, _, X, _ = linear_halves()
    with pytest.warns(UserWarning) as caught:
        explain(lambda X: X[:, 0], X[:150] + 3, X_train=X_train)
    assert "X_train is unlike X" in str(caught[0].message)


def test_a_constant_column_gets_nothing_under_cross_fitting():
    X = np.random.default_rng(0).normal(size=(400, 2)) * [1, 0]
    report = explain(lambda X: X[:, 0], X, time=X[:, 0])
    assert report.alone[1] == pytest.approx(0, abs=0.005)


def test_a_wide_table_s_chance_correlations_are_taken_neither_for_drift_nor_for_signal():
    X = np.random.default_rng(0).normal(size=(500, 5000))
    report = explain(lambda X: X[:, 0], X[:250], X_train=X[250:])
    assert report.diagnostics["learnt_from"] == "X_train"
    assert report.share[0] == pytest.approx(1, abs=0.05)


def test_shares_that_exceed_an_overfitted_model_s_gain_get_a_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    X_train, y_train, X, y = halves(X, X[:, 0] + rng.normal(0, 0.7, 2000))
    model = KNeighborsRegressor(1).fit(X_train, y_train)
    with pytest.warns(UserWarning, match="It is overfitted"):
        assert explain(model, X, y, X_train=X_train).unattributed < 0
