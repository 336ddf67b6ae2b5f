"""What a model returns is read for what it is: named columns, labels, margins and quantiles."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import xgboost as xgb
from catboost import CatBoostRegressor
from numpy.testing import assert_allclose
from sklearn.ensemble import BaggingClassifier, BaggingRegressor, GradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, QuantileRegressor, Ridge
from sklearn.metrics import get_scorer, log_loss, make_scorer, roc_auc_score
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC
from sobol_cpi import PFI

from tests.helpers import CATBOOST, linear_halves, run

X_train, y_train, X, y = linear_halves()
CUTS, NAMES = np.quantile(y, [0.3, 0.7]), np.array(["low", "mid", "very_low"])
LGB = {"n_estimators": 10, "n_jobs": 1, "verbose": -1}
XGB = {"n_estimators": 10, "n_jobs": 1}


def graded(values):
    return NAMES[np.digitize(values, CUTS)]


CLASSIFIER = LogisticRegression().fit(X_train, graded(y_train))
BINARY = LogisticRegression().fit(X_train, 1 * (y_train > 0))


def frame(rows):
    return pd.DataFrame(CLASSIFIER.predict_proba(rows), columns=NAMES).iloc[:, [2, 0, 1]]


SERVED = {
    "frame": frame,
    "prefixed, beside the label": lambda rows: (
        frame(rows).add_prefix("prob_").assign(label=CLASSIFIER.predict(rows))
    ),
    "dict of columns": lambda rows: frame(rows).to_dict("list"),
    "polars": lambda rows: pl.from_pandas(frame(rows).add_suffix(" score")),
    "dicts, likeliest first": lambda rows: [
        dict(sorted(row.items(), key=lambda item: -item[1]))
        for row in frame(rows).to_dict("records")
    ],
}


@pytest.mark.parametrize("loss", ["auto", "log_loss", "accuracy"])
@pytest.mark.parametrize("form", SERVED)
def test_probabilities_go_by_the_names_of_their_classes(form, loss):
    served, own = (
        run(model, X_train, X, graded(y), loss=loss, n_cal=2)
        for model in (SERVED[form], CLASSIFIER)
    )
    assert served.baseline_loss == pytest.approx(own.baseline_loss)
    assert_allclose(served.importance, own.importance, atol=1e-9)


def test_a_frame_s_default_column_names_are_positions():
    class Reversed:
        classes_ = np.array([1, 0])

        def predict_proba(self, rows):
            return pd.DataFrame(BINARY.predict_proba(rows)[:, ::-1])

    result = run(Reversed(), X_train, X, 1 * (y > 0), loss="log_loss")
    assert result.baseline_loss == pytest.approx(log_loss(y > 0, BINARY.predict_proba(X)))


def test_named_probabilities_of_a_class_that_the_test_rows_lack():
    rows = graded(y) != "mid"
    result = run(frame, X_train, X[rows], graded(y)[rows], loss="log_loss")
    own = log_loss(graded(y)[rows], CLASSIFIER.predict_proba(X[rows]), labels=NAMES)
    assert result.baseline_loss == pytest.approx(own)


@pytest.mark.parametrize(
    ("names", "labels"),
    [(["prob_no"], ["no", "yes"]), (["p0"], [0, 1]), (["p0", "p1", "predict"], [0, 1])],
)
def test_named_probabilities_of_two_classes(names, labels):
    def served(rows):
        cells = np.c_[BINARY.predict_proba(rows), BINARY.predict(rows)]
        return pd.DataFrame(cells[:, : len(names)], columns=names)

    result = run(served, X_train, X, np.array(labels)[1 * (y > 0)], loss="brier")
    assert result.baseline_loss == pytest.approx(
        np.mean((BINARY.predict_proba(X)[:, 1] - (y > 0)) ** 2)
    )


@pytest.mark.filterwarnings("ignore:The model does no better", "ignore:The classifier predicts")
def test_a_label_and_its_score_are_not_taken_for_probabilities_silently():
    def served(rows):
        return {"label": BINARY.predict(rows), "score": BINARY.predict_proba(rows).max(axis=1)}

    with pytest.warns(UserWarning, match="'label', 'score' are taken for.*do not add up to 1"):
        run(served, X_train, X, y > 0, loss="accuracy")


def test_outputs_that_cannot_be_read_are_refused():
    with pytest.raises(ValueError, match="a dict of 'scores'"):
        run(lambda rows: {"scores": rows[:, 0], "version": 3}, X_train, X, y)
    with pytest.raises(ValueError, match="keys differ"):
        run(lambda rows: [{str(row[0] > 0): 1.0} for row in rows], X_train, X, y > 0, loss="brier")


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1)])
def test_the_auc_of_hard_labels_gets_a_warning(labels):
    labels = np.array(labels)
    with pytest.warns(UserWarning, match="returns labels"):
        run(
            lambda rows: labels[BINARY.predict(rows)],
            X_train,
            X,
            labels[1 * (y > 0)],
            loss="roc_auc",
        )


@pytest.mark.parametrize(
    "scorer",
    [make_scorer(roc_auc_score, response_method="decision_function"), get_scorer("roc_auc")],
)
def test_a_scorer_gets_the_response_that_it_asks_for(scorer):
    model = BaggingClassifier(LinearSVC(), 3, random_state=0).fit(X_train, y_train > 0)
    result = run(model, X_train, X, y > 0, loss=scorer)
    assert result.baseline_loss == pytest.approx(1 - scorer(model, X, y > 0))


def test_a_response_that_cannot_be_given_is_refused():
    for metric in (roc_auc_score, log_loss):
        scorer = make_scorer(metric, response_method="decision_function")
        with pytest.raises(ValueError, match="decision_function"):
            run(BINARY.predict_proba, X_train, X, y > 0, loss=scorer)


class Cautious(LogisticRegression):
    def predict(self, X):
        return 1 * (self.predict_proba(X)[:, 1] > 0.6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "model",
    [
        SVC(C=0.1, class_weight={0: 1, 1: 10}, probability=True, random_state=0),
        FixedThresholdClassifier(
            LogisticRegression(C=0.02), threshold=0.5, response_method="decision_function"
        ),
        Cautious(),
    ],
)
def test_accuracy_judges_predict_where_only_the_draws_come_near_the_boundary(model):
    rng = np.random.default_rng(1)
    labels, rows = rng.integers(0, 2, 300), rng.normal(size=(300, 3))
    rows[:, :2] += 6 * (labels[:, None] - 0.5)
    model.fit(rows[:200], labels[:200])
    found, truth = (
        run(one, rows[:200], rows[200:], labels[200:], PFI, loss="accuracy").importance
        for one in (model, model.predict)
    )
    assert_allclose(found, truth, atol=1e-12)


GRADES = np.digitize(y_train, CUTS)
QUERIES = np.arange(len(GRADES)) // 10
NOT_MEANS = {
    r"ranker.*roc_auc": [
        lambda: lgb.LGBMRanker(**LGB).fit(X_train, GRADES, group=np.bincount(QUERIES)),
        lambda: xgb.XGBRanker(**XGB).fit(X_train, GRADES, qid=QUERIES),
    ],
    r"0\.8 quantile.*mean_pinball_loss, alpha=0\.8": [
        lambda: make_pipeline(StandardScaler(), QuantileRegressor(quantile=0.8)).fit(
            X_train, y_train
        ),
        lambda: BaggingRegressor(
            GradientBoostingRegressor(loss="quantile", alpha=0.8, n_estimators=5), 2
        ).fit(X_train, y_train),
        lambda: lgb.LGBMRegressor(objective="quantile", alpha=0.8, **LGB).fit(X_train, y_train),
        lambda: xgb.XGBRegressor(objective="reg:quantileerror", quantile_alpha=0.8, **XGB).fit(
            X_train, y_train
        ),
        lambda: CatBoostRegressor(loss_function="Quantile:alpha=0.8", **CATBOOST).fit(
            X_train, y_train
        ),
        lambda: sm.QuantReg(y_train, X_train).fit(0.8),
    ],
    "survival model": [
        lambda: xgb.XGBRegressor(objective="survival:cox", **XGB).fit(X_train, 1 + GRADES),
    ],
}


@pytest.mark.filterwarnings("ignore:The model does no better", "ignore:The sampler's fit")
@pytest.mark.parametrize(
    ("advice", "fit"), [(advice, fit) for advice, fits in NOT_MEANS.items() for fit in fits]
)
def test_the_default_loss_is_queried_for_a_model_that_predicts_no_mean(advice, fit):
    model = fit()
    with pytest.warns(UserWarning, match=advice):
        run(model, X_train, X, y)
    # A loss that the user chose is not.
    run(model, X_train, X, y, loss="squared_error")


def test_a_ranker_takes_the_loss_that_it_is_advised_to():
    ranker = NOT_MEANS["ranker.*roc_auc"][0]()
    result = run(ranker, X_train, X, y > 0, loss="roc_auc")
    assert result.baseline_loss == pytest.approx(1 - roc_auc_score(y > 0, ranker.predict(X)))


def test_a_regressor_with_a_logit_link_takes_a_loss_of_classes():
    model = xgb.XGBRegressor(objective="reg:logistic", **XGB).fit(X_train, y_train > 0)
    result = run(model, X_train, X, y > 0, loss="log_loss")
    assert result.baseline_loss == pytest.approx(log_loss(y > 0, model.predict(X)), rel=1e-5)
    assert result.diagnostics["route"] == "trees"
    with pytest.raises(ValueError, match="pass its predict method"):
        run(Ridge().fit(X_train, y_train > 0), X_train, X, y > 0, loss="roc_auc")


@pytest.mark.parametrize("count", [2, 3])
def test_multi_label_xgboost_is_refused_as_such(count):
    model = xgb.XGBClassifier(**XGB).fit(X_train, X_train[:, :count] > 0)
    with pytest.raises(ValueError, match="Multi-label"):
        run(model, X_train, X, X[:, :count] > 0)
