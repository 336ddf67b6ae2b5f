"""Every kind of target, loss and weight."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import SVC
from sobol_cpi import CPI, SobolCPI, cross_importance

from tests.helpers import WholeTableSpy, assert_identical, assert_same, linear_halves, run

X_train, y_train, X, y = linear_halves()
RIDGE = Ridge().fit(X_train, y_train)
LABELS = np.array(["low", "mid", "high"])


def labelled(values):
    return LABELS[np.digitize(values, [-1, 1])]


@pytest.mark.parametrize(
    "form",
    [
        list,
        pl.Series,
        lambda y: y[:, None],
        pd.DataFrame,
        lambda y: pd.Series(y, index=range(200, 0, -1)),
    ],
)
def test_every_form_of_y(form):
    assert_identical(run(RIDGE, X_train, X, form(y)), run(RIDGE, X_train, X, y))


def test_multi_output_is_the_mean_over_outputs():
    targets = np.c_[y_train, X_train[:, 4]], np.c_[y, X[:, 4] + 0.1 * X[:, 5]]
    together = run(Ridge().fit(X_train, targets[0]), X_train, X, targets[1])
    apart = [
        run(Ridge().fit(X_train, a), X_train, X, b)
        for a, b in zip(*(t.T for t in targets), strict=True)
    ]
    assert_allclose(
        together.importance, np.mean([result.importance for result in apart], axis=0), atol=1e-12
    )


@pytest.mark.parametrize("loss", ["auto", "log_loss", "zero_one"])
def test_class_losses_with_a_class_absent_from_the_test_rows(loss):
    model, kept = LogisticRegression().fit(X_train, labelled(y_train)), labelled(y) != "high"
    spy, truth = WholeTableSpy(model.predict_proba), labelled(y)[kept]
    spy.classes_, spy.predict_proba = model.classes_, spy.predict
    result = run(spy, X_train, X[kept], truth, loss=loss, features=[1], n_cal=4)
    predicted = model.predict_proba(np.vstack([spy.inputs[0], *spy.inputs[-4:]])).reshape(5, -1, 3)
    score = {
        "auto": lambda p: (
            0.8 * np.mean(np.sum((p - (truth[:, None] == model.classes_)) ** 2, axis=1))
        ),
        "log_loss": lambda p: metrics.log_loss(truth, p, labels=model.classes_),
        "zero_one": lambda p: metrics.zero_one_loss(truth, model.classes_[p.argmax(axis=1)]),
    }[loss]
    assert result.importance[0] == pytest.approx(
        score(predicted[1:].mean(axis=0)) - score(predicted[0])
    )


def test_binary_brier_is_scikit_learns_and_suits_a_function():
    model = LogisticRegression().fit(X_train, y_train > 0)
    result = run(model, X_train, X, y > 0)
    assert result.baseline_loss == pytest.approx(
        metrics.brier_score_loss(y > 0, model.predict_proba(X)[:, 1])
    )
    assert_allclose(result.normalized, result.importance / np.var(y > 0))
    assert_same(
        run(lambda X: model.predict_proba(X)[:, 1], X_train, X, y > 0, loss="brier"), result
    )


def test_a_classifier_without_probabilities_votes():
    model = SVC().fit(X_train, labelled(y_train))
    result = run(model, X_train, X, labelled(y))
    assert result.baseline_loss == pytest.approx(1 - model.score(X, labelled(y)))
    assert result.select(fwer=0.05) == ["x1", "x0"]
    assert_same(run(model, X_train, X, labelled(y), loss=lambda a, b: a != b), result)
    assert_same(run(lambda X: model.predict(X), X_train, X, labelled(y), loss="zero_one"), result)


@pytest.mark.parametrize("method", [SobolCPI, CPI])
def test_a_loss_function_matches_its_built_in_twin(method):
    built_in = run(RIDGE, X_train, X, y, method, loss="absolute_error")
    assert_same(run(RIDGE, X_train, X, y, method, loss=lambda a, b: np.abs(a - b)), built_in)
    assert_allclose(built_in.normalized, built_in.importance / np.abs(y - np.median(y)).mean())


def test_weights():
    method, weights = SobolCPI(RIDGE, random_state=0).fit(X_train), np.linspace(0.1, 3, 200)
    weighted, plain = method.importance(X, y, sample_weight=weights), method.importance(X, y)
    assert_allclose(
        weighted.importance, np.average(plain.loss_differences, axis=0, weights=weights)
    )
    assert weighted.baseline_loss == pytest.approx(
        metrics.mean_squared_error(y, RIDGE.predict(X), sample_weight=weights)
    )
    assert not np.allclose(weighted.pvalue, plain.pvalue)
    assert_same(method.importance(X, y, sample_weight=1e6 * weights), weighted)


def test_rows_of_weight_zero_are_as_if_absent():
    method, kept = SobolCPI(RIDGE, random_state=0).fit(X_train), np.arange(200) % 3 > 0
    weighted = method.importance(X, y, sample_weight=kept)
    subset = method.importance(X[kept], y[kept])
    assert_same(weighted, subset)
    assert_allclose(weighted.std_error, subset.std_error)
    assert_allclose(np.average(weighted.loss_differences, axis=0, weights=kept), subset.importance)


@pytest.mark.parametrize(
    "encode", [np.eye(3).__getitem__, pd.get_dummies, lambda y: sparse.eye_array(3).tocsr()[y]]
)
def test_a_one_hot_y_gives_the_numbers_of_its_labels(encode):
    labels = np.digitize(y, [-1, 1])
    model = LogisticRegression().fit(X_train, np.digitize(y_train, [-1, 1]))
    for one, loss in [
        (model, "auto"),
        (model.predict_proba, "log_loss"),
        (model.predict, "zero_one"),
    ]:
        found, expected = (run(one, X_train, X, t, loss=loss) for t in (encode(labels), labels))
        assert_identical(found, expected)


@pytest.mark.parametrize("labels", [(1.0, 2.0), (-1.0, 1.0), (0.5, 1.0), (0.0, 1.0), (2.5, 7.5)])
def test_a_function_may_return_float_labels(labels):
    def scored(names):
        names = np.array(names)
        return run(
            lambda X: names[1 * (X[:, 1] > 0)], X_train, X, names[1 * (y > 0)], loss="zero_one"
        )

    assert_identical(scored(labels), scored(["a", "b"]))


@pytest.mark.filterwarnings("ignore:The sampler's fit")
def test_a_label_that_only_draws_bring_out_is_an_error_like_any_other():
    def model(X):
        return np.where(np.isin(X[:, 1], test_values), np.where(X[:, 1] > 0, "up", "down"), "odd")

    test_values, labels = X[:, 1], np.where(y > 0, "up", "down")
    result = run(model, X_train, X, labels, CPI, loss="zero_one", sampler="gaussian")
    assert result.baseline_loss + result.importance[1] == pytest.approx(1)


def test_a_loss_function_takes_a_structured_y():
    events = np.rec.fromarrays([y > -2, np.exp(-y / 3)], names="seen,time")

    def loss(y, risk):
        return np.exp(risk) * y["time"] - y["seen"] * risk

    result = run(lambda X: (X[:, 0] + 2 * X[:, 1]) / 3, X_train, X, events, loss=loss)
    assert result.select(fwer=0.01) == ["x1", "x0"]
    best = loss(events, np.log(events["seen"].sum() / events["time"].sum())).mean()
    assert_allclose(result.normalized, result.importance / best, rtol=1e-4)


def test_a_loss_function_takes_outputs_of_another_width():
    def loss(y, output):
        return (y - output[:, 0]) ** 2 / np.exp(output[:, 1]) + output[:, 1]

    result = run(lambda X: np.c_[RIDGE.predict(X), 0 * X[:, 0]], X_train, X, y, loss=loss)
    assert_allclose(result.importance, 1.1 * run(RIDGE, X_train, X, y).importance)
    assert_allclose(result.normalized, result.importance / (1 + np.log(y.var())), rtol=1e-4)


def test_an_error_in_the_loss_says_what_a_loss_is():
    def loss(y, probabilities):
        return metrics.roc_auc_score(y, probabilities)

    with pytest.raises(ValueError) as caught:
        run(LogisticRegression().fit(X_train, y_train > 0), X_train, X, y > 0, loss=loss)
    assert "one loss for each row" in caught.value.__notes__[0]


def test_groups_of_weight_zero_are_as_if_absent():
    groups, first, second = np.arange(200) // 5, np.arange(100), np.arange(100, 200)
    method = SobolCPI(Ridge(), random_state=0)
    weighted = cross_importance(
        method, X, y, cv=[(first, second)], groups=groups, sample_weight=groups < 26
    )
    absent = cross_importance(method, X, y, cv=[(first, second[:30])], groups=groups)
    assert_allclose(weighted.confidence_interval(), absent.confidence_interval())


def test_a_classifier_is_fitted_on_the_labels_of_a_one_hot_y():
    method, labels = SobolCPI(LogisticRegression(), random_state=0), np.digitize(y, [-1, 1])
    assert_identical(*(cross_importance(method, X, one) for one in (np.eye(3)[labels], labels)))


def test_a_function_that_returns_text_gives_labels():
    def model(X):
        return labelled(RIDGE.predict(X))

    expected = run(model, X_train, X, labelled(y), loss="zero_one")
    assert_same(run(model, X_train, X, labelled(y)), expected)
    assert_same(run(model, X_train, X, labelled(y), loss=np.not_equal), expected)
