"""P-values and errors against independent sources."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sobol_cpi import CPI
from sobol_cpi._backend import RUST
from sobol_cpi._inference import tests
from sobol_cpi._inference.folds import combine_pvalues
from sobol_cpi._inference.tests import LossChanges, adjusted, rank, sign, wilcoxon

from tests.helpers import WholeTableSpy, linear_halves, run


@given(st.integers(0, 999), st.sampled_from([1, 4, 9, 30, 50, 80, 500]), st.booleans())
def test_wilcoxon_and_sign_agree_with_scipy(seed, rows, tied):
    differences = np.random.default_rng(seed).normal(0.3, 2, rows).round(0 if tied else 15)
    changed = differences[differences != 0]
    changes = LossChanges(differences[None], None, 1, None, RUST)
    if not len(changed):
        assert np.isnan([wilcoxon(changes), sign(changes)]).all()
        return
    exact = stats.binomtest(int((changed > 0).sum()), len(changed), alternative="greater").pvalue
    assert sign(changes)[0] == pytest.approx(exact)
    if len(changed) > 50:
        expected = stats.wilcoxon(changed, alternative="greater", method="approx").pvalue
    elif not tied:
        expected = stats.wilcoxon(changed, alternative="greater", method="exact").pvalue
    elif len(changed) <= 9:
        signs = (np.arange(2 ** len(changed))[:, None] >> np.arange(len(changed))) & 1
        ranks = stats.rankdata(np.abs(changed))
        expected = np.mean(signs @ ranks >= ranks[changed > 0].sum())
    else:
        return
    assert wilcoxon(changes)[0] == pytest.approx(expected)


@given(st.floats(-6, 30), st.floats(1e-3, 1))
def test_the_skewed_tail_is_that_of_scipy(z, skew):
    assert tests._gamma_tail(z, skew) == pytest.approx(stats.pearson3.sf(z, skew), rel=1e-8)


def model(X):
    return X[:, 0] + 2 * X[:, 1] + 0.1 * X[:, 3]


@pytest.fixture(scope="module")
def scored():
    """A result, and each row's original and five drawn losses for column 3."""
    X_train, _, X, y = linear_halves()
    spy = WholeTableSpy(model)
    result = run(spy, X_train, X, y, n_cal=5, features=[3])
    predictions = model(np.vstack([spy.inputs[0], *spy.inputs[-5:]])).reshape(6, -1)
    return result, predictions, (predictions - y) ** 2, y


def test_the_estimator_follows_its_formula(scored):
    result, predictions, losses, y = scored
    expected = 5 / 6 * ((predictions[1:].mean(axis=0) - y) ** 2 - losses[0])
    assert_allclose(result.loss_differences[:, 0], expected, atol=1e-12)
    assert_allclose(
        [result.importance[0], result.std_error[0]], [expected.mean(), stats.sem(expected)]
    )
    assert_allclose(
        [result.baseline_loss, result.normalized[0]], [losses[0].mean(), expected.mean() / y.var()]
    )


def test_wilcoxon_uses_one_draw_and_rank_all(scored):
    result, _, losses, _ = scored
    assert result.pvalue[0] == pytest.approx(
        stats.wilcoxon(losses[1], losses[0], alternative="greater").pvalue
    )
    spread = losses.std(axis=0)
    lead, ranks = (losses.mean(axis=0) - losses[0]) / spread, stats.rankdata(spread)
    assert result.test("rank")[0] == pytest.approx(
        stats.norm.sf(ranks @ lead / np.linalg.norm(ranks)), rel=0.02
    )


def test_rank_is_wilcoxon_for_one_draw():
    X_train, _, X, y = linear_halves()
    result = run(model, X_train, X, y, CPI, n_repeats=1)
    assert_allclose(result.test("rank"), result.pvalue)


@pytest.mark.parametrize(
    ("correction", "exponent"),
    [("sqrt", 0.5), ("linear", 1), ("quadratic", 2), (0.7, 0.7), ("none", np.inf)],
)
def test_z_and_intervals(scored, correction, exponent):
    result, _, _, y = scored
    for c, size in [(None, y.var()), (0.3, 0.3)]:
        error = result.std_error + size / len(y) ** exponent
        assert_allclose(
            result.test("z", correction=correction, c=c), stats.norm.sf(result.importance / error)
        )
        interval = result.confidence_interval(0.9, correction=correction, c=c)
        assert_allclose(interval, stats.norm.interval(0.9, result.importance, error))


def test_the_bootstrap_error_is_close_to_the_sample_one(scored):
    sample, bootstrap = (
        scored[0].test("z", correction="none", variance=v)[0] for v in ("sample", "bootstrap")
    )
    assert sample != bootstrap
    assert stats.norm.isf(bootstrap) == pytest.approx(stats.norm.isf(sample), rel=0.08)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bonferroni", [0.16, 0.04, 0.12, 1.0]),
        ("holm", [0.09, 0.04, 0.09, 0.5]),
        ("bh", [0.16 / 3, 0.04, 0.16 / 3, 0.5]),
        ("by", [1 / 9, 1 / 12, 1 / 9, 1.0]),
    ],
)
def test_adjustments(method, expected):
    assert_allclose(adjusted(np.array([0.04, 0.01, 0.03, 0.5]), method), expected)


@pytest.mark.parametrize(("rows", "draws"), [(3, 10), (12, 10), (35, 10), (100, 10), (40, 100)])
def test_rank_holds_its_level_when_a_single_loss_in_each_row_is_lower(rows, draws):
    """The most skewed case, which trees give: a normal tail rejects far too often at 0.5%."""
    rng, runs = np.random.default_rng(0), 20_000
    size = rng.exponential(size=(runs, rows))
    is_original = rng.random((runs, rows)) < 1 / (draws + 1)
    first = np.where(is_original, size, -size * (rng.random((runs, rows)) < 1 / draws))
    powers = [np.where(is_original, draws * size**order, (-size) ** order) for order in (1, 2, 3)]
    found = rank(LossChanges(first, np.stack([first, *powers], axis=1), draws, None, RUST))
    assert np.mean(found <= 0.05) <= 0.058
    assert np.mean(found <= 0.005) <= 0.007


def test_a_fold_with_p_of_one_does_not_wipe_out_the_others():
    folds = np.array([[1e-4, 1e-4, 1.0], [1.0, 1.0, 1.0]])
    combined = combine_pvalues(np.where([[True, True, False], [False, True, False]], folds, np.nan))
    assert_allclose(combined, [1e-4, 2e-4, 1.0], rtol=0.02)
