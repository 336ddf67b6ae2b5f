"""Bad input names its cause, and doubtful input warns."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.svm import LinearSVC
from sobol_cpi import CPI, LOCO, PFI, SobolCPI, conditional_importance, cross_importance

from tests.helpers import linear_halves

X_train, y_train, X, y = linear_halves()
MODEL = Ridge().fit(X_train, y_train)


def holed(array, value):
    array = array.copy()
    array[(3,) * array.ndim] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": X[:, 0]}, "X must be 2-D"),
        ({"X": X[:, :, None]}, "got 3-D"),
        ({"X": X[:, :5]}, "X has 5 columns, but the fitted model has 6"),
        ({"X_train": X_train[:, :5]}, "X_train has 5 columns"),
        ({"X": X[:, :0]}, "no columns"),
        ({"X": X + 1j}, "complex"),
        ({"X": np.ma.masked_less(X, 0)}, "masked"),
        ({"X": holed(X, np.inf)}, "X holds infinite values in column 'x3'"),
        ({"X_train": holed(X_train, -np.inf)}, "X_train holds infinite"),
        ({"y": y[:-1]}, r"y has shape \(199,\), but X has 200 rows"),
        ({"y": None}, "y is required"),
        ({"y": holed(y, np.nan)}, "y holds 1 NaN"),
        ({"y": holed(y, np.inf)}, "y holds 1 NaN, missing or infinite"),
        ({"y": holed(y.astype(object), None)}, "y holds 1 NaN"),
        ({"y": y.astype(str)}, "y must hold real numbers"),
        ({"y": np.c_[y, y]}, "same number of outputs"),
        ({"X": X[:1], "y": y[:1]}, "too few rows: 1"),
        ({"X": X[:0], "y": y[:0]}, "too few rows: 0"),
        ({"X_train": X_train[:2]}, "X_train has too few rows"),
        ({"X": X[:6], "y": y[:6], "X_train": None}, "no X_train.*too few rows"),
        ({"sample_weight": -np.ones(200)}, "sample_weight must be non-negative"),
        ({"sample_weight": np.ones(3)}, "sample_weight has shape"),
        ({"n_cal": 10_001}, "n_cal must be an integer from 1 to 10,000"),
        ({"n_cal": 0}, "n_cal"),
        ({"n_cal": 2.5}, "n_cal"),
        ({"n_cal": True}, "n_cal"),
        ({"sampler": "forest"}, "sampler must be one of 'auto', 'ridge'"),
        ({"sampler": Ridge}, "sampler must be"),
        ({"sampler": LogisticRegression()}, "sampler must be"),
        ({"loss": "mse"}, "loss must be one of"),
        ({"loss": "log_loss"}, "does not suit a regressor. Use 'squared_error', 'absolute_error'"),
        ({"loss": lambda a, b: np.mean(a - b)}, "one value for each row"),
        ({"loss": lambda a, b: a * np.nan}, "loss returned NaN"),
        ({"engine": "rust"}, "engine must be"),
        ({"n_threads": 0}, "n_threads"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
        ({"progress": "yes"}, "progress"),
        ({"features": ["age"]}, "features holds 'age'"),
        ({"features": [6]}, "position from 0 to 5"),
        ({"features": [True, False]}, "features holds True"),
        ({"features": "x1"}, "features must be"),
        ({"features": []}, "features is empty"),
        ({"features": [1, "x1"]}, "twice"),
        ({"features": {"g": []}}, "empty group"),
        ({"feature_types": {0: "text"}}, r"feature_types\[0\]"),
        ({"feature_types": ["ordinal"]}, "feature_types must be"),
        ({"estimator": Ridge()}, "not fitted"),
        ({"estimator": lambda X: np.nan * X[:, 0]}, "model returned NaN"),
        ({"estimator": lambda X: np.where(len(X) > 200, np.inf, X[:, 0])}, "NaN or infinite"),
        ({"estimator": lambda X: X[:200, 0]}, r"model returned shape \(200,\) for 1,\d+ rows"),
        ({"estimator": lambda X: X[:, :2, None]}, "model returned shape"),
        ({"estimator": lambda X: 1.0}, "model returned shape"),
        ({"estimator": lambda X: 1e200 * X[:, 0]}, "overflows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        conditional_importance(**{"estimator": MODEL, "X": X, "y": y, "X_train": X_train} | changes)


@pytest.mark.parametrize(
    ("model", "loss", "labels", "message"),
    [
        (LogisticRegression(), "squared_error", y > 0, "'brier', 'log_loss', 'zero_one'"),
        (LinearSVC(), "brier", y > 0, "without predict_proba. Use 'zero_one'"),
        (LogisticRegression(), "auto", np.where(y > 0, "yes", "no"), "y holds labels 'no', 'yes'"),
        (LogisticRegression(), "auto", np.c_[y, y] > 0, "Multi-label"),
    ],
)
def test_bad_classification_input(model, loss, labels, message):
    with pytest.raises(ValueError, match=message):
        conditional_importance(
            model.fit(X_train, y_train > 0), X, labels, X_train=X_train, loss=loss
        )


@pytest.mark.parametrize("method", [SobolCPI, CPI, PFI, LOCO])
def test_the_order_of_calls(method):
    with pytest.raises(NotFittedError, match="Call fit"):
        method(MODEL).importance(X, y)
    with pytest.raises(ValueError, match="y_train"):
        method(Ridge()).fit(X_train)
    with pytest.raises(TypeError, match="estimator"):
        method("ridge").fit(X_train, y_train)


def test_a_useless_model_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="no better than a constant") as caught:
        conditional_importance(MODEL, X, y[::-1], X_train=X_train)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("rows", [slice(None), slice(None, 50, -1)])
def test_training_rows_as_test_rows_warn(rows):
    with pytest.warns(UserWarning, match="also training rows"):
        conditional_importance(MODEL, X_train[rows], y_train[rows], X_train=X_train)


def test_discrete_rows_that_recur_by_chance_do_not_warn():
    coins = np.random.default_rng(0).integers(0, 2, (400, 3))
    result = conditional_importance(
        lambda X: X[:, 0], coins[200:], coins[200:, 0], X_train=coins[:200]
    )
    assert result.select(fdr=0.1) == ["x0"]


@pytest.mark.parametrize(
    ("column", "target"),
    [(y, y), (np.exp(y), y), (-y, y), (np.where(y > 0, "yes", "no"), y > 0), (1 * (y > 0), y <= 0)],
)
def test_the_target_among_the_columns_warns(column, target):
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "outcome": column})
    with pytest.warns(UserWarning) as caught:
        conditional_importance(lambda X: X["b"], frame, target)
    assert any("Column 'outcome' is y itself" in str(one.message) for one in caught)


def test_rows_that_all_recur_by_chance_are_not_taken_for_a_leak():
    grades = np.random.default_rng(0).integers(20, size=(2000, 1))
    grades[0] = 20
    options = {"X_train": grades[:1500], "random_state": 0}
    result = conditional_importance(lambda X: X[:, 0], grades[1500:], grades[1500:, 0], **options)
    assert result.pvalue[0] < 1e-6


def test_repeated_rows_are_not_taken_for_a_leak():
    rows = np.arange(400) // 10
    options = {"groups": rows, "random_state": 0}
    result = conditional_importance(MODEL, X[rows], y[rows], X_train=X_train, **options)
    assert "x1" in result.select(fdr=0.1)
    with pytest.warns(UserWarning, match="Column 'x6' is y itself"):
        conditional_importance(lambda X: 2 * X[:, 1], np.c_[X, y][rows], y[rows], **options)


def test_a_class_missing_from_a_fold_blames_the_folds():
    with pytest.raises(ValueError, match="training fold of cv lacks class 2"):
        cross_importance(SobolCPI(LogisticRegression()), X, holed(1 * (y > 0), 2), cv=KFold())


def test_a_rebalanced_classifier_is_told_from_a_useless_one():
    X_train, y_train, X, y = linear_halves(4000)
    noise = 3 * np.random.default_rng(1).normal(size=2000)
    model = LogisticRegression(class_weight="balanced").fit(X_train, y_train + noise > 4)
    labels = y + noise[::-1] > 4
    with pytest.warns(UserWarning, match="class weights"):
        conditional_importance(model, X, labels, X_train=X_train)
    weights = np.where(labels, 1 / labels.mean(), 1 / (1 - labels.mean()))
    result = conditional_importance(model, X, labels, X_train=X_train, sample_weight=weights)
    assert result.importance.argmax() == 1


def test_too_few_rows_with_weight_are_refused_by_name():
    rows = np.random.default_rng(0).normal(size=(200, 3))
    with pytest.raises(ValueError, match="too few rows with a positive sample_weight: 4,"):
        conditional_importance(np.sum, rows, rows[:, 0], sample_weight=np.arange(200) < 4)


def test_training_rows_as_test_rows_in_a_table_of_text():
    rng = np.random.default_rng(0)
    text = pd.DataFrame(rng.choice(list("abcdefgh"), (600, 6)), columns=list("uvwxyz"))
    target = (text["u"] == "a").to_numpy() + rng.normal(0, 0.3, 600)

    def score(rows):
        return conditional_importance(
            lambda X: 1.0 * (X["u"] == "a"), text.iloc[rows], target[rows], X_train=text[:300]
        )

    # In reverse, the labels get other codes.
    with pytest.warns(UserWarning, match="also training rows"):
        score(np.arange(299, 50, -1))
    score(np.arange(300, 600))


def test_the_advice_for_an_embedding_is_not_to_call_it_categorical():
    vectors = np.random.default_rng(0).normal(size=(50, 4))
    frame = pd.DataFrame({"a": vectors[:, 0], "embedding": list(vectors)})
    with pytest.raises(ValueError, match="a column of its own") as refusal:
        conditional_importance(np.sum, frame, vectors[:, 1], features=["embedding"])
    assert "categorical" not in str(refusal.value)
