"""Intervals cover the index itself, though few draws bias its estimate."""

import numpy as np
import pytest
from scipy import special
from sobol_cpi import conditional_importance

RNG = np.random.default_rng(0)
X = RNG.normal(size=(20_000, 2))


def assert_covers(model, y, loss, truth):
    result = conditional_importance(model, X, y, loss=loss, features=[0], random_state=0)
    (low,), (high,) = result.confidence_interval()
    assert result.importance[0] - 2 * result.std_error[0] > truth
    assert 0.4 * truth < low < truth < high


@pytest.mark.parametrize("loss", ["absolute_error", lambda y, predicted: np.abs(y - predicted)])
def test_under_absolute_error(loss):
    assert_covers(lambda X: X[:, 0], X[:, 0], loss, np.sqrt(2 / np.pi))


def test_under_log_loss_when_all_draws_may_miss_the_class():
    def model(X):
        return special.expit(12 * (X[:, 0] - 1.3))

    chances = model(X)
    entropies = [special.entr(one) + special.entr(1 - one) for one in (chances.mean(), chances)]
    y = 1 * (np.random.default_rng(1).random(len(X)) < chances)
    assert_covers(model, y, "log_loss", entropies[0] - entropies[1].mean())


def test_under_a_deviance_with_heavy_tails():
    y = np.random.default_rng(1).gamma(5, np.exp(1.8 * X[:, 0]) / 5)
    assert_covers(lambda X: np.exp(1.8 * X[:, 0]), y, "neg_mean_gamma_deviance", 1.8**2)


def test_skewed_groups_lengthen_the_upper_end():
    days = np.arange(len(X)) % 30
    rows = X * np.where(days == 0, 3, 1)[:, None]
    result = conditional_importance(
        lambda X: X[:, 0], rows, rows[:, 0], groups=days, sampler="ridge", random_state=0
    )
    (low, _), (high, _) = result.confidence_interval()
    assert high - result.importance[0] > 1.3 * (result.importance[0] - low)


def test_under_few_large_groups_it_is_of_the_size_of_the_standard_error():
    y = X @ [10, 1] + 0.5 * np.random.default_rng(1).normal(size=len(X))
    days = np.arange(len(X)) % 30
    result = conditional_importance(lambda X: X @ [10, 1], X, y, groups=days, random_state=0)
    low, high = result.confidence_interval()
    assert low[1] < 1 < high[1] < low[1] + 7 * result.std_error[1]
