"""Estimates against true indices, and tests against their level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sobol_cpi import CPI, SobolCPI, conditional_importance, cross_importance, datasets

from tests.helpers import halves, linear_halves, run

SETTINGS = {
    "linear": lambda: datasets.make_linear(40_000, 8, n_active=4, random_state=0),
    "nonlinear": lambda: datasets.make_nonlinear(40_000, 8, random_state=0),
    "polynomial": lambda: datasets.make_polynomial(40_000, 8, n_active=4, random_state=0),
}


def assert_within_error(result, truth):
    assert (np.abs(result.importance - truth) <= 4 * result.std_error).all()
    assert (result.std_error <= 0.06 * truth).all()


def test_the_true_indices_are_the_published_ones():
    truth = datasets.make_nonlinear(10, 6).true_importance
    assert_allclose(truth, [0.321, 0.236, 0.545, 0.942, 0.942, 0], atol=0.002)


@pytest.mark.parametrize("n_cal", [1, 10, 100])
@pytest.mark.parametrize("setting", SETTINGS)
def test_sobol_cpi_estimates_the_total_sobol_index(setting, n_cal):
    X, y, truth, function = SETTINGS[setting]()
    X_train, _, X, y = halves(X, y)
    assert_within_error(run(function, X_train, X, y, n_cal=n_cal), truth)


@pytest.mark.parametrize("setting", ["linear", "nonlinear"])
def test_cpi_estimates_twice_the_index(setting):
    X, y, truth, function = SETTINGS[setting]()
    X_train, _, X, y = halves(X, y)
    assert_within_error(run(function, X_train, X, y, CPI), 2 * truth)


@pytest.mark.parametrize(
    "sampler", ["auto", "ridge", "lasso", "gaussian", LinearRegression()], ids=str
)
def test_every_sampler_works_without_training_rows(sampler):
    X, y, truth, function = datasets.make_linear(8000, 6, n_active=3, random_state=1)
    assert_within_error(
        conditional_importance(function, X, y, sampler=sampler, random_state=0), truth
    )


def test_a_group_has_the_index_of_its_joint_distribution():
    X, *_ = datasets.make_linear(40_000, 5, random_state=0)
    X_train, _, X, y = halves(X, X[:, 1] + X[:, 2])
    precision = np.linalg.inv(0.6 ** np.abs(np.subtract.outer(range(5), range(5))))
    truth = [
        np.linalg.inv(precision[1:3, 1:3]).sum(),
        np.linalg.inv(precision[2:4, 2:4])[0, 0],
        2 + 2 * 0.6,
    ]
    groups = {"both": [2, 1], "overlapping": ["x2", "x3"], "all": range(5)}
    for sampler in ("auto", "ridge", "lasso", "gaussian"):
        result = run(lambda X: X[:, 1] + X[:, 2], X_train, X, y, features=groups, sampler=sampler)
        assert_within_error(result, np.array(truth))


def test_the_tests_hold_their_level_in_the_linear_setting():
    nulls, actives = [], []
    for seed in range(40):
        X, y, truth, _ = datasets.make_linear(500, 100, random_state=seed)
        result = run(
            LinearRegression().fit(X[:350], y[:350]), X[:350], X[350:], y[350:], random_state=seed
        )
        rejected = np.array([result.test(name) for name in ("wilcoxon", "sign", "rank")]) <= 0.05
        nulls.append(rejected[:, truth == 0])
        actives.append(rejected[:, truth > 0])
    assert (np.hstack(nulls).mean(axis=1) <= 0.065).all()
    wilcoxon, _, rank = np.hstack(actives).mean(axis=1)
    assert rank >= 1.4 * wilcoxon > 0.2


@pytest.mark.filterwarnings("ignore:The sampler's fit")
def test_groups_of_dependent_rows_are_the_unit():
    """Each row is repeated eight times, which would make every null look certain."""
    nulls = []
    for seed in range(25):
        X, y, truth, _ = datasets.make_linear(200, 20, n_active=3, random_state=seed)
        groups = np.repeat(np.arange(200), 8)
        method = SobolCPI(LinearRegression(), sampler="ridge", random_state=seed)
        result = cross_importance(method, X[groups], y[groups], groups=groups, cv=3)
        nulls.append(
            np.array([result.test(name) for name in ("wilcoxon", "sign", "rank")])[:, truth == 0]
            <= 0.05
        )
        by_group = result.loss_differences.reshape(200, 8, -1).mean(axis=1)
        assert_allclose(result.std_error, by_group.std(axis=0, ddof=1) / np.sqrt(200))
    assert (np.hstack(nulls).mean(axis=1) <= 0.08).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_ignored_feature_gets_zero_even_if_the_last_bits_wobble(dtype):
    rng = np.random.default_rng(0)

    def wobbling(X):
        exact = (X[:, 0] + 2 * X[:, 1]).astype(dtype)
        return np.nextafter(exact, rng.choice([-np.inf, np.inf], len(X)).astype(dtype)).astype(
            float
        )

    X_train, _, X, y = linear_halves()
    result = run(wobbling, X_train, X, y)
    assert not result.importance[2:].any()
    for test in ("wilcoxon", "sign", "rank", "z"):
        assert (result.test(test)[2:] == 1).all()


@pytest.mark.parametrize("sampler", ["auto", "ridge", "lasso", "gaussian"])
@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e3, 1), (1e-100, 1e200), (1e100, 1e-200)])
@pytest.mark.filterwarnings("ignore:The sampler's fit")
def test_rescaling_changes_no_pvalue(sampler, y_unit, x_unit):
    X_train, _, X, y = linear_halves()
    X_train[:, 2], X[:, 2] = np.exp(X_train[:, 2]), np.exp(X[:, 2])
    slopes, units = np.array([1, 2, 0.1, 0.1, 0, -0.1]), np.array([x_unit, 1, x_unit, 1, 7, 1])
    options = {"sampler": sampler, "features": [0, 2, 3, 4, 5]}
    plain = run(lambda X: X @ slopes, X_train, X, y, **options)
    scaled = run(
        lambda X: y_unit * ((X / units) @ slopes), X_train * units, X * units, y * y_unit, **options
    )
    for test in ("wilcoxon", "sign", "rank", "z"):
        assert_allclose(scaled.test(test), plain.test(test), rtol=1e-6)
