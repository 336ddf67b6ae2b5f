"""Discrete and incomplete nulls are rejected no more often than the level allows."""

import numpy as np
import pytest
from scipy.special import expit
from sobol_cpi import conditional_importance

# From the column x that y depends on, normal noise and a uniform number.
NULLS = {
    "binary": lambda x, noise, u: u < expit(3 * x),
    "curved binary": lambda x, noise, u: u < expit(2 - 3 * x**2),
    "few values": lambda x, noise, u: np.digitize(x + 0.6 * noise, [-1, 0, 1]),
    "labels": lambda x, noise, u: 5 * np.digitize(x + 0.6 * noise, np.linspace(-2, 2, 11)) % 12,
    "count": lambda x, noise, u: np.floor(np.exp(1.5 + 0.8 * x + 0.4 * noise)),
    "mostly zero": lambda x, noise, u: np.maximum(x + 0.6 * noise - 0.5, 0),
    "missing": lambda x, noise, u: np.where(u < expit(2 * x - 2), np.nan, x + 0.6 * noise),
}
COPIES, RUNS, ROWS = 20, 20, 1200


def pvalues(kind, seed, cross_fitted, sampler="auto"):
    """Twenty independent pairs of a cause and its null. The model leans on the null alone, so a
    draw that ignored the cause would be found out at once."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, COPIES))
    nulls = NULLS[kind](x, rng.normal(size=x.shape), rng.random(x.shape)).astype(float)
    effect = x**2 if kind == "curved binary" else np.tanh(x)

    def reading(values):
        values = 5 * values % 12 if kind == "labels" else values
        return np.tanh(np.nan_to_num(values, nan=2.0) / 4)

    slope, intercept = np.polyfit(reading(nulls).ravel(), effect.ravel(), 1)
    signal = effect.sum(axis=1)
    X, y, cut = np.hstack([nulls, x]), signal + rng.normal(0, signal.std(), ROWS), 700
    result = conditional_importance(
        lambda X: (intercept + slope * reading(X[:, :COPIES])).sum(axis=1),
        X[cut:],
        y[cut:],
        X_train=None if cross_fitted else X[:cut],
        features=range(COPIES),
        feature_types=dict.fromkeys(range(COPIES), "categorical") if kind == "labels" else None,
        sampler=sampler,
        random_state=seed,
    )
    return result.pvalue, result.test("rank")


@pytest.mark.filterwarnings("ignore:The sampler's fit")
@pytest.mark.parametrize("cross_fitted", [False, True])
@pytest.mark.parametrize("kind", NULLS)
def test_the_level_holds(kind, cross_fitted):
    found = np.array([pvalues(kind, seed, cross_fitted) for seed in range(RUNS)])
    wilcoxon, rank = np.mean(found <= 0.05, axis=(0, 2))
    # 400 nulls: the Monte Carlo error is 1.1 points.
    assert 0.01 < wilcoxon <= 0.08
    assert 0.01 < rank <= 0.09


@pytest.mark.parametrize("kind", NULLS)
def test_the_design_finds_out_a_sampler_that_ignores_the_cause(kind):
    class Shuffling:
        def fit(self, X):
            pass

        def sample(self, X, columns, rng):
            return rng.permutation(X[:, columns])

    with pytest.warns(UserWarning, match="fit is doubtful"):
        assert np.mean(pvalues(kind, 0, False, Shuffling())[1] <= 0.05) >= 0.25


def test_the_level_holds_for_many_levels_that_follow_a_column():
    """About 150 levels of 20 rows each, whose order is hidden."""
    found = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(4000, 4))
        steps = np.round(25 * (x[:, 0] + 0.4 * rng.normal(size=4000))).astype(int) + 200
        labels, y = rng.permutation(400)[steps], np.abs(x[:, 0]) + 0.4 * rng.normal(size=4000)
        sums, counts = (np.bincount(labels[:2800], w, 400) for w in (y[:2800] - 0.8, None))
        means, X = 0.8 + sums / (counts + 3), np.c_[labels, x]
        result = conditional_importance(
            lambda X, means=means: means[X[:, 0].astype(int)],
            X[2800:],
            y[2800:],
            X_train=X[:2800],
            features=[0],
            feature_types={0: "categorical"},
            random_state=seed,
        )
        found.append(result.test("rank")[0])
    # The Monte Carlo error is 2.2 points.
    assert np.mean(np.array(found) <= 0.05) <= 0.12
