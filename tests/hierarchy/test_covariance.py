"""Groups keep their level where the sampler is wrong, and their power where it counts."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sobol_cpi import CPI, SobolCPI, conditional_importance, cross_importance, datasets

from tests.helpers import assert_same, halves

pytestmark = pytest.mark.filterwarnings("ignore:The sampler's fit is doubtful")


def curved(seed=0, rows=1600):
    """Columns 1 to 5 are curves of column 0, and y follows that column alone."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    X = np.column_stack([x, *(np.abs(x) + rng.normal(0, 0.3, (5, rows))), rng.normal(size=rows)])
    return halves(X, np.abs(x) + rng.normal(0, 0.5, rows))


@pytest.mark.parametrize("knows_y", [True, False])
def test_null_groups_of_real_columns_keep_their_level(knows_y):
    data = load_breast_cancer()
    names, found = data.feature_names, []
    words = [("radius", "perimeter", "area"), ("concav", "compact"), ("smooth", "symm", "fractal")]
    groups = {
        k: [j for j in range(30) if any(w in names[j] for w in own)] for k, own in enumerate(words)
    }
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = rng.permutation((data.data - data.data.mean(axis=0)) / data.data.std(axis=0))
        signal = np.tanh(X[:, rng.choice(groups[seed % 3], 3, replace=False)]).sum(axis=1)
        y = signal + rng.normal(0, 0.5 * signal.std(), len(X))
        model = LinearRegression().fit(X[:400], y[:400])
        method = SobolCPI(model, features=groups, random_state=seed, n_threads=1)
        result = method.fit(X[:400], y[:400] if knows_y else None).importance(X[400:], y[400:])
        tests = [result.test("rank"), result._pooled.draw_pvalues["rank"]]
        found.append(np.roll(tests, -(seed % 3), axis=1) <= 0.05)
    (power, *nulls), (_, *unguarded) = np.mean(found, axis=0)
    assert power > 0.9
    assert np.mean(nulls) <= 0.07 < np.mean(unguarded)


def test_a_chosen_sampler_keeps_its_p_value_and_is_flagged():
    class Marginal:
        def fit(self, X):
            pass

        def sample(self, X, columns, rng):
            return rng.permutation(X[:, columns])

    train, y_train, X, y = curved()
    model, groups = LinearRegression().fit(train, y_train), {"curves": [1, 2, 3, 4, 5]}
    for sampler in ("ridge", Marginal()):
        with pytest.warns(UserWarning, match="doubtful for 'curves'"):
            result = conditional_importance(
                model, X, y, X_train=train, features=groups, sampler=sampler, random_state=0
            )
        assert result.pvalue[0] < 1e-10
        assert "second test" in result.diagnostics["features"]["curves"]["note"]


@pytest.mark.parametrize("method", [SobolCPI, CPI])
def test_routes_engines_and_the_other_features_change_nothing(method):
    train, y_train, X, y = curved(rows=600)
    model = LinearRegression().fit(train, y_train)
    groups = {"curves": [1, 2, 3], "all but one": [0, 1, 2, 3, 4, 5], "single": [0]}

    def run(features=groups, **options):
        fitted = method(model, features=features, random_state=0, **options).fit(train, y_train)
        return fitted.importance(X, y)

    for options in ({"engine": "predict", "n_threads": 1}, {"engine": "numpy"}):
        assert_same(run(**options), run())
    assert_allclose(run({"curves": [1, 2, 3]}).pvalue, run().pvalue[:1])
    assert_array_equal(run([0]).pvalue, run().pvalue[2:])


def test_a_weak_group_is_found_beside_a_signal_that_the_regression_cannot_learn():
    X = datasets.make_linear(600, 300, random_state=0).X

    def model(X):
        return np.sin(3 * X[:, 5:]).sum(axis=1) + 0.5 * X[:, :2].sum(axis=1)

    y = model(X) + np.random.default_rng(0).normal(0, 0.3, 600)
    result = conditional_importance(model, X, y, features={"weak": [0, 1]}, random_state=0)
    assert result.test("rank")[0] < 1e-6


def test_a_group_that_moves_only_the_spread_matters_under_a_quantile_loss():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 4))

    def spread(X):
        return np.exp((X[:, 0] + X[:, 1]) / 2)

    def pinball(y, predicted):
        return np.maximum(0.9 * (y - predicted), 0.1 * (predicted - y))

    y, groups = spread(X) * rng.normal(size=1500), {"spread": [0, 1]}
    result = conditional_importance(
        lambda X: 1.28 * spread(X), X, y, loss=pinball, features=groups, random_state=0
    )
    assert result.test("rank")[0] < 1e-6


def test_each_class_and_each_output_counts():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 6))
    scores = np.column_stack([2 * X[:, 0], 2 * X[:, 2], 0 * X[:, 0]]) + rng.gumbel(size=(900, 3))
    groups = {"first": [0, 1], "second": [2, 3], "null": [4, 5]}
    for model, y in ((LogisticRegression(), scores.argmax(axis=1)), (LinearRegression(), scores)):
        result = cross_importance(SobolCPI(model, features=groups, random_state=0), X, y)
        assert set(result.select(fwer=0.01)) == {"first", "second"}


def test_repeating_the_folds_adds_no_evidence():
    X = datasets.make_linear(300, 4, random_state=0).X
    y = 0.5 * X[:, 0] + np.random.default_rng(0).normal(size=300)
    method = SobolCPI(LinearRegression(), features={"pair": [0, 1]}, random_state=0)
    folds = list(KFold(3).split(X))
    once, often = (
        cross_importance(method, X, y, cv=folds * times)._pooled.covariance.scores
        for times in (1, 9)
    )
    assert once > 1 and often == pytest.approx(once, rel=0.2)


def test_class_weights_do_not_bias_the_covariance_test():
    train, y_train, X, y = curved()
    model, groups = LogisticRegression().fit(train, y_train > 1.5), {"curves": [1, 2, 3, 4, 5]}
    method = SobolCPI(model, features=groups, sampler="ridge", random_state=0).fit(train)
    result = method.importance(X, y > 1.5, sample_weight=1 + 5 * (y > 1.5))
    assert result._pooled.covariance.pvalues > 0.05 > result.pvalue


def test_what_cannot_be_used_is_said():
    train, y_train, X, y = curved(rows=400)
    model, groups = LinearRegression().fit(train, y_train), {"some": [0, 1]}
    with pytest.warns(UserWarning, match="y_train is not used"):
        SobolCPI(model, features=groups, random_state=0).fit(
            train, np.full(200, "text")
        ).importance(X, y)
    with pytest.warns(UserWarning, match="rest on the sampler alone"):
        conditional_importance(
            lambda X: X[:, :2],
            X,
            y,
            features=groups,
            random_state=0,
            loss=lambda y, both: (y - both[:, 1]) ** 2,
        )
    with warnings.catch_warnings(action="error"):
        SobolCPI(model, features=[6], random_state=0).fit(train, np.full(200, "text")).importance(
            X, y
        )


def test_under_r2_the_unit_of_an_output_changes_no_p_value():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 4))
    Y, groups = X[:, [0, 2]] + rng.normal(0, 3, (1000, 2)), {"first": [0, 1], "second": [2, 3]}

    def pvalues(units):
        options = {"features": groups, "loss": "r2", "test": "rank", "random_state": 0}
        return conditional_importance(
            lambda X: X[:, [0, 2]] * units, X, Y * units, **options
        ).pvalue

    assert pvalues([1, 1]).max() < 1e-6
    assert_allclose(np.log(pvalues([1, 1000])), np.log(pvalues([1, 1])), rtol=0.01)


@pytest.mark.parametrize("loss", ["absolute_error", "neg_mean_squared_log_error"])
@pytest.mark.filterwarnings("ignore:The model does no better")
def test_a_wild_y_hides_no_group_under_a_loss_that_resists_it(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 4))
    y = np.where(np.arange(1000) % 300 == 7, 1e9, 20 + X[:, 0] + rng.normal(size=1000))
    options = {"features": {"pair": [0, 1]}, "loss": loss, "random_state": 0}
    assert conditional_importance(lambda X: 20 + X[:, 0], X, y, **options).pvalue[0] < 1e-10


def test_a_group_that_moves_only_two_rare_classes_of_many_is_found():
    rng = np.random.default_rng(0)
    y = rng.choice(14, 5000, p=[0.08] * 12 + [0.02] * 2)
    signs = np.select([y == 12, y == 13], [2.0, -2.0])
    X = np.c_[signs, signs, 5 * np.eye(13)[np.minimum(y, 12)]] + rng.normal(size=(5000, 15))
    X_train, y_train, X, y = halves(X, y)
    method = SobolCPI(LogisticRegression(), features={"pair": [0, 1]}, test="rank", random_state=0)
    assert method.fit(X_train, y_train).importance(X, y).pvalue[0] < 1e-4
