"""The shares, against closed forms and against a plain sum over all subsets."""

from itertools import combinations, permutations
from math import comb

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sobol_cpi import _native, explain
from sobol_cpi._explaining import shares
from sobol_cpi._explaining.surrogate import Calibration, Orderings


def shapley(value, count):
    """Shapley's formula as it is written."""
    found = []
    for feature in range(count):
        others = [other for other in range(count) if other != feature]
        subsets = [own for size in range(count) for own in combinations(others, size)]
        gains = [
            (value((*own, feature)) - value(own)) / comb(count - 1, len(own)) for own in subsets
        ]
        found.append(np.sum(gains, axis=0) / count)
    return np.array(found)


def gaussian(slopes, rho, rows, seed=0):
    """Chained normal columns, a linear model, and the share of variance that a subset explains."""
    rng, places, slopes = np.random.default_rng(seed), np.arange(len(slopes)), np.array(slopes)
    covariance = rho ** np.abs(places[:, None] - places)
    X = rng.multivariate_normal(0 * slopes, covariance, rows, method="cholesky")

    def value(subset):
        own = list(subset)
        with_y = covariance[own] @ slopes
        explained = with_y @ np.linalg.solve(covariance[np.ix_(own, own)], with_y) if own else 0.0
        return explained / (slopes @ covariance @ slopes + 1)

    return X, X @ slopes + rng.normal(size=rows), value


@settings(max_examples=60)
@given(st.integers(1, 5), st.integers(1, 40), st.integers(0, 2**32))
def test_rust_s_orderings_give_the_sum_over_all_subsets(count, width, seed):
    rng = np.random.default_rng(seed)
    terms = rng.normal(size=(width, 80)) + rng.normal(size=80)
    target = rng.normal(size=width) @ terms / width + rng.normal(size=80)
    reads = (rng.random((width, count)) < 0.3) | np.eye(count, dtype=bool)[
        rng.integers(count, size=width)
    ]
    gram, right = terms @ terms.T + np.eye(width), terms @ target

    def fit(subset):
        held = ~np.delete(reads, list(subset), axis=1).any(axis=1)
        slopes = np.linalg.solve(gram[np.ix_(held, held)], right[held])
        return np.append(slopes @ terms[held], slopes @ right[held])

    places = np.array(list(permutations(range(count))))
    arrivals = (places[:, None] * reads).max(axis=2)
    problem = Orderings(gram.astype(np.float32), right.astype(np.float32), arrivals, count)
    fits = _native.nested_slopes(problem).reshape(-1, count, width) @ terms
    steps = np.dstack([np.diff(fits, axis=1, prepend=0), _native.nested_gains(problem)])
    found = np.take_along_axis(steps, places[..., None], axis=1).mean(axis=0)
    assert_allclose(found, shapley(fit, count), rtol=1e-4, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The share")
@settings(max_examples=8)
@given(st.integers(1, 5), st.integers(0, 2**32))
def test_explain_gives_the_sum_over_all_subsets_of_its_own_values(count, seed):
    rng, made = np.random.default_rng(seed), []
    X = rng.normal(size=(600, count)) + rng.normal(size=(600, 1))

    class Watched(shares.SubsetLosses):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            made.append(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shares, "SubsetLosses", Watched)
        report = explain(lambda X: np.tanh(X[:, 0]) + X[:, 0] * X[:, -1], X[:200], X_train=X[200:])
    (losses,) = made

    def value(subset):
        places = 1 - np.isin(np.arange(count), subset)[None]
        gains = losses.of_constant() - losses.of_steps(places, 1)[0, 0]
        return gains.mean() / losses.unit if subset else 0.0

    assert_allclose(report.share, shapley(value, count), atol=1e-5)
    assert_allclose(report.alone, [value((j,)) for j in range(count)], atol=1e-5)


def test_the_calibration_follows_a_curve_and_keeps_its_bounds():
    scores = np.linspace(-2, 2, 2001, dtype=np.float32)[None]
    rows = Calibration(scores, np.tanh(scores[0]).astype(float), (-2, 2), (-0.9, 1.0))
    found = _native.calibrated_fits(np.ones((70, 1), np.float32), 2 * scores, rows)
    assert_allclose(found, np.tile(np.tanh(2 * scores.clip(-1, 1)).clip(-0.9), (70, 1)), atol=0.01)


@pytest.mark.parametrize(
    ("slopes", "rho"), [([1.0, 0, -1, 0.5], 0.8), ([1.0, 0, 0, 2, -1, 0, 0, 1, 0, 0, 0.5, 0], 0.6)]
)
def test_a_linear_model_has_its_closed_form(slopes, rho):
    X, y, value = gaussian(slopes, rho, 60_000)
    model = LinearRegression().fit(X[:20_000], y[:20_000])
    report = explain(model, X[20_000:], y[20_000:], X_train=X[:20_000], random_state=0)
    every = tuple(range(len(slopes)))
    assert_allclose(report.share, shapley(value, len(slopes)), atol=0.01)
    assert_allclose(report.alone, [value((j,)) for j in every], atol=0.01)
    unique = [value(every) - value(every[:j] + every[j + 1 :]) for j in every]
    assert_allclose(report.unique, unique, atol=0.01)
    assert report.total == pytest.approx(model.score(X[20_000:], y[20_000:]))
    assert abs(report.unattributed) < 0.003


def test_the_intervals_cover():
    slopes, covered = np.array([1.0, 0, 0.5]), []
    for seed in range(40):
        X, y, value = gaussian(slopes, 0.5, 1500, seed)
        report = explain(lambda X: X @ slopes, X[:500], y[:500], X_train=X[500:], random_state=0)
        errors = np.abs(report.share - shapley(value, 3)) / report.share_std_error
        covered.append([errors < 1.96, errors < 0.67])
    wide, narrow = np.mean(covered, axis=(0, 2))
    assert wide >= 0.88
    assert narrow < 0.7


def test_an_interaction_is_split_evenly_though_neither_tells_anything_alone():
    X = np.random.default_rng(0).uniform(-1, 1, (6000, 14))
    report = explain(lambda X: X[:, 11] * X[:, 13], X[:2000], X_train=X[2000:], random_state=0)
    assert_allclose(report.share, np.isin(range(14), [11, 13]) / 2, atol=0.03)
    assert np.abs(report.alone).max() < 0.04
    assert report.direction[11] == "varies"


def test_two_seeds_agree_and_threads_change_nothing():
    X, y, _ = gaussian(np.linspace(-1, 2, 25), 0.8, 2500)

    def run(**options):
        model = lambda X: np.maximum(X @ np.linspace(-1, 2, 25), 0)  # noqa: E731
        return explain(model, X[:800], y[:800].clip(0), X_train=X[800:], **options)

    first = run(random_state=0, n_threads=2)
    assert first.to_dict() == run(random_state=0, n_threads=1).to_dict()
    assert 0 < np.abs(first.share - run(random_state=1).share).max() < 0.01


@pytest.mark.parametrize("loss", ["absolute_error", "squared_error"])
def test_a_useless_feature_is_not_charged_for_a_biased_or_skewed_model(loss):
    X = np.random.default_rng(0).normal(size=(6000, 3))
    y = np.exp(X[:, 0]) + np.random.default_rng(1).normal(0, 0.05, 6000)
    model = lambda X: np.exp(X[:, 0]) + 0.8 * (loss == "squared_error")  # noqa: E731
    report = explain(model, X[:3000], y[:3000], X_train=X[3000:], loss=loss)
    assert_allclose(report.share[1:], 0, atol=0.01)
    assert report.share[0] == pytest.approx(report.total, abs=0.05)


def test_a_weight_counts_as_that_many_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    weights = np.where(X[:, 0] * X[:, 1] > 0, 5, 1)
    weighted = explain(lambda X: X[:, 0], X, sample_weight=weights, X_train=X[::-1] + 0.01)
    repeated = explain(lambda X: X[:, 0], X.repeat(weights, axis=0))
    assert weighted.share[1] > 0.05
    assert_allclose(weighted.share, repeated.share, atol=0.015)


def test_the_shares_follow_the_test_rows_if_the_training_rows_are_unlike_them():
    X, _, value = gaussian([1.0, 0.0], 0.9, 2000)
    earlier = np.random.default_rng(1).normal(size=(2000, 2))
    report = explain(lambda X: X[:, 0], X, X_train=earlier)
    assert_allclose(report.share, 2 * shapley(value, 2), atol=0.02)
    assert report.unique[0] == pytest.approx(0.19, abs=0.03)
    assert "unlike" in report.diagnostics["learnt_from"]


@pytest.mark.parametrize("argument", ["groups", "time"])
def test_dependent_rows_widen_the_errors(argument):
    X, y, _ = gaussian([1.0, 0.5], 0.0, 1150)
    test = X[:150].repeat(10, axis=0) + np.random.default_rng(0).normal(0, 0.01, (1500, 2))
    labels = np.arange(1500) // (10 if argument == "groups" else 1)

    def errors(rows, **by_row):
        model, own = lambda X: X @ [1.0, 0.5], y[:150].repeat(10)
        return explain(model, test[rows], own[rows], X_train=X[150:], **by_row).share_std_error

    assert_allclose(
        errors(slice(None), **{argument: labels}), errors(slice(0, None, 10)), rtol=0.35
    )
