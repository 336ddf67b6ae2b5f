"""Metrics by scikit-learn's names, held to scikit-learn's own values."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import metrics
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import get_scorer, make_scorer
from sklearn.metrics.pairwise import paired_euclidean_distances
from sklearn.model_selection import FixedThresholdClassifier, KFold, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sobol_cpi import (
    CPI,
    LOCO,
    PFI,
    HierarchicalCPI,
    SobolCPI,
    SobolSelector,
    conditional_importance,
    cross_importance,
    datasets,
)

from tests.helpers import Spy, assert_identical, assert_same, run

rng = np.random.default_rng(0)
X_train, X = np.split(datasets.make_linear(1600, 4, random_state=0).X, 2)
SIGNAL = np.vstack([X_train, X]) @ [1.0, 0.6, 0, 0]
WEIGHTS = rng.exponential(size=800)
LATENT, AMOUNTS = 2 * SIGNAL + rng.logistic(size=1600), rng.gamma(8, np.exp(0.4 * SIGNAL) / 2)


def problem(model, y):
    return model.fit(X_train, y[:800]), y[800:]


LABELS = np.where(LATENT > 2, "yes", "no")
TWO = problem(LogisticRegression(), LABELS)
THREE = problem(LogisticRegression(), np.digitize(LATENT, [0, 3]))
POSITIVE = problem(PoissonRegressor(alpha=0.01), AMOUNTS)
WIDE = problem(Ridge(), np.c_[LATENT + 50, 100 * (SIGNAL + rng.normal(20, 0.3, 1600))])
PINBALL = make_scorer(metrics.mean_pinball_loss, alpha=0.9, greater_is_better=False)


def tweedie(power):
    return make_scorer(metrics.mean_tweedie_deviance, power=power, greater_is_better=False)


CASES = [
    *((TWO, name) for name in ("roc_auc", "roc_auc_ovr", "neg_log_loss")),
    (problem(LogisticRegression(), LATENT > 2), "neg_brier_score"),
    *((case, name) for case in (TWO, THREE) for name in ("accuracy", "balanced_accuracy")),
    *((THREE, name) for name in ("roc_auc_ovr", "roc_auc_ovr_weighted", "neg_log_loss")),
    *((POSITIVE, f"neg_mean_{name}_deviance") for name in ("poisson", "gamma")),
    *((POSITIVE, tweedie(power)) for power in (-1, 0, 1.5, 3)),
    (POSITIVE, "neg_mean_squared_log_error"),
    *(
        (case, loss)
        for case in (POSITIVE, WIDE)
        for loss in (
            "r2",
            PINBALL,
            "neg_mean_squared_error",
            "neg_mean_absolute_error",
            "neg_mean_absolute_percentage_error",
        )
    ),
]
every_case = pytest.mark.parametrize(("case", "loss"), CASES, ids=[str(case[1]) for case in CASES])


def as_loss(score):
    return 1 - score if score > 0 else -score


@every_case
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_the_baseline_and_pfi_are_scikit_learn_s(case, loss, weights):
    (model, y), options = case, {"n_repeats": 8, "random_state": 0}
    ours = PFI(model, loss=loss, **options).fit(X_train).importance(X, y, sample_weight=weights)
    score = get_scorer(loss)(model, X, y, sample_weight=weights)
    assert ours.baseline_loss == pytest.approx(as_loss(score), rel=1e-10)
    theirs = permutation_importance(model, X, y, scoring=loss, sample_weight=weights, **options)
    allowed = 3 * theirs.importances_std + 1e-3 * theirs.importances_mean.max()
    assert (np.abs(ours.importance - theirs.importances_mean) <= allowed).all()


@every_case
def test_the_engines_agree_and_find_the_features(case, loss):
    model, y = case
    rust, numpy = (run(model, X_train, X, y, loss=loss, engine=e) for e in ("auto", "numpy"))
    assert_same(rust, numpy)
    assert "x0" in rust.select(fwer=0.01, test="rank")
    assert 0 < rust.normalized[0] < 1


@pytest.mark.parametrize(
    ("case", "forms"),
    [
        (TWO, ["roc_auc", metrics.roc_auc_score, get_scorer("roc_auc")]),
        (TWO, ["zero_one", "accuracy", metrics.zero_one_loss, make_scorer(metrics.accuracy_score)]),
        (TWO, ["brier", "neg_brier_score", partial(metrics.brier_score_loss, pos_label="yes")]),
        (THREE, ["roc_auc_ovr", partial(metrics.roc_auc_score, multi_class="ovr")]),
        (POSITIVE, [PINBALL, partial(metrics.mean_pinball_loss, alpha=0.9)]),
        (POSITIVE, ["squared_error", metrics.mean_squared_error, metrics.mean_tweedie_deviance]),
    ],
)
def test_names_scorers_and_functions_are_one_metric(case, forms):
    first, *others = (run(case[0], X_train, X, case[1], loss=form) for form in forms)
    for other in others:
        assert_identical(first, other)


def test_r2_is_the_normalized_squared_error():
    plain, r2 = run(WIDE[0], X_train, X, WIDE[1], loss=["auto", "r2"]).by_loss.values()
    assert np.array_equal(r2.importance, r2.normalized) and r2.importance[0] != plain.normalized[0]
    plain, r2 = run(POSITIVE[0], X_train, X, POSITIVE[1], loss=["auto", "r2"]).by_loss.values()
    assert_allclose(r2.importance, plain.normalized)


@pytest.mark.parametrize(
    ("loss", "d2"),
    [
        (PINBALL, partial(metrics.d2_pinball_score, alpha=0.9)),
        (tweedie(1.5), partial(metrics.d2_tweedie_score, power=1.5)),
    ],
)
def test_the_best_constant_is_that_of_d2(loss, d2):
    (model, y), result = POSITIVE, run(POSITIVE[0], X_train, X, POSITIVE[1], loss=loss)
    constant = result.importance[0] / result.normalized[0]
    assert 1 - result.baseline_loss / constant == pytest.approx(d2(y, model.predict(X)), abs=1e-4)


def test_the_log_loss_stops_where_a_float32_model_s_does():
    def model(X):
        return expit(200 * X[:, 0]).astype(np.float32)

    with pytest.warns(UserWarning, match="no better than a constant"):
        result = run(model, X_train, X, LATENT[800:] > 0, loss="log_loss")
    expected = metrics.log_loss(LATENT[800:] > 0, model(X))
    assert result.baseline_loss == pytest.approx(expected, rel=1e-3)


def test_the_error_of_the_auc_is_delong_s():
    (model, y), is_yes = TWO, TWO[1] == "yes"
    result = LOCO(model, loss="roc_auc", features=[0]).fit(X_train, LABELS[:800]).importance(X, y)
    reduced = LogisticRegression().fit(X_train[:, 1:], LABELS[:800]).decision_function(X[:, 1:])
    full, without = (s[is_yes, None] > s[~is_yes] for s in (model.decision_function(X), reduced))
    pairs = 1.0 * full - without
    variance = sum(np.var(m, ddof=1) / len(m) for m in (pairs.mean(axis=0), pairs.mean(axis=1)))
    assert result.importance[0] == pytest.approx(pairs.mean())
    assert result.std_error[0] == pytest.approx(np.sqrt(variance), rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        DecisionTreeClassifier(max_depth=3, random_state=0),
        HistGradientBoostingClassifier(max_iter=3, max_depth=2),
        GaussianNB(var_smoothing=0),
        LinearSVC(),
        SVC(),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("method", [SobolCPI, CPI])
def test_the_auc_of_tied_probabilities_and_of_mere_scores(model, method):
    model, y = model.fit(X_train, LABELS[:800]), TWO[1]
    fast, slow = (
        run(model, X_train, X, y, method, loss="roc_auc", engine=e) for e in ("auto", "predict")
    )
    assert fast.baseline_loss == pytest.approx(1 - get_scorer("roc_auc")(model, X, y))
    assert (fast.diagnostics["route"] == "predict") == isinstance(model, GaussianNB)
    assert_same(fast, slow)


def test_the_interval_of_the_auc_allows_for_the_bias_of_few_draws():
    """Without its first column, the truth ranks the rows by the second."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 2))
    y = X.sum(axis=1) + rng.logistic(size=40_000) > 0
    truth = metrics.roc_auc_score(y, X.sum(axis=1)) - metrics.roc_auc_score(y, X[:, 1])
    result = run(
        lambda X: X.sum(axis=1),
        rng.normal(size=(2000, 2)),
        X,
        y,
        loss="roc_auc",
        n_cal=3,
        features=[0],
    )
    low, high = result.confidence_interval()
    assert low < truth < result.importance - 3 * result.std_error < high


def test_a_function_may_give_any_score_for_the_auc():
    def points(X):
        return (100 * X[:, 0]).astype(int)

    result = run(points, X_train, X, TWO[1], loss="roc_auc")
    assert result.baseline_loss == pytest.approx(1 - metrics.roc_auc_score(TWO[1], points(X)))
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        run(lambda X: X[:, 0], X_train, X, TWO[1], loss=["roc_auc", "brier"])


def test_class_weights_do_not_mislead_the_auc():
    rng = np.random.default_rng(1)
    X = datasets.make_linear(12_000, 6, random_state=rng).X
    y = rng.random(12_000) < expit(1.2 * X[:, 2] + 0.4 * X[:, 4] - 4.6)
    model = LogisticRegression(class_weight="balanced").fit(X[:6000], y[:6000])
    result = run(model, X[:6000], X[6000:], y[6000:], loss=["roc_auc", "balanced_accuracy"])
    assert [one.importance.argmax() for one in result.by_loss.values()] == [2, 2]
    with pytest.warns(UserWarning, match="Use loss='roc_auc'"):
        run(model, X[:6000], X[6000:], y[6000:])


@pytest.mark.parametrize("loss", ["roc_auc", "balanced_accuracy"])
def test_the_tests_hold_their_level_for_a_rare_class(loss):
    rejected = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = datasets.make_linear(4000, 51, random_state=rng).X
        y = rng.random(4000) < expit(2 * X[:, 0] - 5.4)
        model = LogisticRegression(class_weight="balanced").fit(X[:2000], y[:2000])
        result = run(model, X[:2000], X[2000:], y[2000:], loss=loss, random_state=seed)
        rejected.append([result.test(name)[1:] <= 0.05 for name in ("wilcoxon", "rank")])
    assert (np.mean(rejected, axis=(0, 2)) < 0.075).all()


def cubed(y, predicted):
    return np.abs(y - predicted) ** 3


@pytest.mark.parametrize("method", [SobolCPI, CPI, PFI, LOCO])
@pytest.mark.parametrize(
    ("model", "y", "losses"),
    [
        (LogisticRegression(), LATENT > 2, ["roc_auc", "brier", "balanced_accuracy"]),
        (LinearSVC(), LATENT > 2, ["accuracy", "roc_auc"]),
        (
            FixedThresholdClassifier(LogisticRegression(), threshold=0.3),
            LATENT > 2,
            ["log_loss", "accuracy", "roc_auc"],
        ),
        (Ridge(), LATENT, [PINBALL, "r2", "absolute_error"]),
        (PoissonRegressor(), AMOUNTS, ["neg_mean_gamma_deviance", cubed]),
    ],
)
@pytest.mark.filterwarnings("ignore:The model does no better")
def test_each_of_several_losses_equals_its_single_run(method, model, y, losses):
    def scored(loss):
        chosen = method(model, loss=loss, features={"a": [0], "b": [1, 2]}, random_state=0)
        return chosen.fit(X_train, y[:800]).importance(X, y[800:], sample_weight=WEIGHTS)

    together = scored(losses)
    assert next(iter(together.by_loss.values())) is together
    for own, loss in zip(together.by_loss.values(), losses, strict=True):
        assert_identical(own, scored(loss))
        assert list(own.by_loss) == list(together.by_loss)


def test_several_losses_call_the_model_no_more_than_one():
    rows = []
    for loss in ("brier", ["brier", "roc_auc", "accuracy"]):
        spy = Spy(lambda X: TWO[0].predict_proba(X)[:, 1])
        run(spy, X_train, X, TWO[1], loss=loss)
        rows.append(sum(map(len, spy.inputs)))
    assert rows[0] == rows[1]


def test_the_keys_of_by_loss():
    def keys(loss):
        return list(run(POSITIVE[0], X_train, X, POSITIVE[1], loss=loss).by_loss)

    assert keys("auto") == ["squared_error"] and keys(cubed) == ["custom"]
    assert keys(("r2", cubed, PINBALL)) == ["r2", "cubed", "mean_pinball_loss(alpha=0.9)"]
    assert keys({"a": "r2", "b": cubed}) == ["a", "b"]


def test_folds_average_the_metric_as_cross_val_score_does():
    y, folds, model = TWO[1], KFold(4), LogisticRegression()
    losses = ["roc_auc", "balanced_accuracy", "neg_log_loss"]
    together = cross_importance(SobolCPI(model, loss=losses, random_state=0), X, y, cv=folds)
    for loss, own in together.by_loss.items():
        scores = cross_val_score(model, X, y, cv=folds, scoring=loss)
        assert own.baseline_loss == pytest.approx(as_loss(scores.mean()))
        single = cross_importance(SobolCPI(model, loss=loss, random_state=0), X, y, cv=folds)
        assert_identical(own, single)


def test_hierarchies_and_the_selector_take_a_metric():
    tree = run(TWO[0], X_train, X, TWO[1], HierarchicalCPI, loss="roc_auc")
    assert ("x0",) in tree.select() and "ROC AUC" in repr(tree)
    selector = SobolSelector(TWO[0], loss=["roc_auc", "brier"], test="rank", random_state=0)
    assert selector.fit(X, TWO[1]).support_[0]
    with pytest.raises(ValueError, match="takes one loss"):
        run(TWO[0], X_train, X, TWO[1], HierarchicalCPI, loss=["roc_auc", "brier"])


def test_a_function_of_scikit_learn_s_with_a_value_for_each_row_is_a_user_s_loss():
    result = run(WIDE[0], X_train, X, WIDE[1], loss=paired_euclidean_distances)
    assert result.diagnostics["loss"] == "custom"


@pytest.mark.parametrize(
    ("case", "loss", "message"),
    [
        (TWO, "f1", "'f1' has no built-in form.*'balanced_accuracy'"),
        (TWO, metrics.average_precision_score, "'average_precision_score'.*'roc_auc'"),
        (THREE, "roc_auc_ovo", "'roc_auc_ovo'.*'roc_auc_ovr'"),
        (POSITIVE, "neg_root_mean_squared_error", "nearest that has is 'squared_error'"),
        (POSITIVE, "neg_median_absolute_error", "nearest that has is 'absolute_error'"),
        (POSITIVE, "d2_absolute_error_score", "'absolute_error'. Its `normalized`"),
        (TWO, partial(metrics.roc_auc_score, max_fpr=0.1), "roc_auc_score without 'max_fpr'"),
        (WIDE, partial(metrics.r2_score, multioutput=[1, 2]), "without 'multioutput'"),
        (TWO, partial(metrics.log_loss, sample_weight=WEIGHTS), "as sample_weight"),
        (TWO, make_scorer(metrics.roc_auc_score), "response_method='predict_proba'"),
        (TWO, make_scorer(cubed), "scorer of 'cubed'"),
        (TWO, lambda model, X, y: 0, "takes the model"),
        (TWO, metrics.check_scoring(TWO[0]), "takes the model"),
        (POSITIVE, tweedie(0.5), "power"),
        (POSITIVE, partial(metrics.mean_pinball_loss, alpha=90), "alpha"),
        (THREE, "roc_auc", "Use 'roc_auc_ovr'"),
        (POSITIVE, "roc_auc", "does not suit a regressor"),
        (TWO, "r2", "does not suit a classifier"),
        (problem(LinearSVC(), np.digitize(LATENT, [0, 3])), "roc_auc_ovr", "without predict_proba"),
        ((TWO[0], np.full(800, "no")), "roc_auc", "only one class"),
        ((POSITIVE[0], LATENT[800:]), "neg_mean_poisson_deviance", "needs y of 0 or more"),
        ((POSITIVE[0], AMOUNTS[800:] // 2), "neg_mean_gamma_deviance", "needs y above 0"),
        ((POSITIVE[0], AMOUNTS[800:] // 2), "neg_mean_absolute_percentage_error", "zeros"),
        ((POSITIVE[0], np.ones(800)), "r2", "constant"),
        ((lambda X: X[:, 0], AMOUNTS[800:]), tweedie(1), "on the test rows: it needs predictions"),
        (
            (lambda Z: 1.0 * np.isin(Z[:, 1], X[:, 1]), AMOUNTS[800:]),
            tweedie(1),
            "on draws of 'x1': it needs predictions above 0",
        ),
        (TWO, "auc", "must be one of"),
        (TWO, [], "empty"),
        (TWO, [["brier"]], "must be one of"),
        (TWO, {"brier"}, "must be one of"),
        (TWO, {0: "brier"}, "keys"),
        (POSITIVE, [lambda y, p: y - p, lambda y, p: p - y], "'custom' twice"),
    ],
)
def test_what_cannot_be_scored_is_refused_with_a_remedy(case, loss, message):
    with pytest.raises(ValueError, match=message):
        conditional_importance(case[0], X, case[1], X_train=X_train, loss=loss, random_state=0)


def test_every_scorer_name_is_known_or_refused_by_name():
    for name in metrics.get_scorer_names():
        try:
            SobolCPI(np.mean, loss=name).fit(X[:10])
        except ValueError as error:
            assert f"loss={name!r} has no built-in form" in str(error)


def test_a_lone_positive_row_is_warned_of():
    y = np.where(np.arange(800) == SIGNAL[800:].argmax(), "yes", "no")
    with pytest.warns(UserWarning, match="single test row"):
        run(TWO[0], X_train, X, y, loss="roc_auc")
