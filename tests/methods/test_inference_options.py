"""`test`, `groups`, and the correction of the z test."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sobol_cpi import (
    CPI,
    LOCO,
    HierarchicalCPI,
    SobolCPI,
    conditional_importance,
    cross_importance,
    datasets,
    hierarchical_importance,
)

from tests.helpers import assert_identical, halves, linear_halves

X_train, y_train, X, y = linear_halves()


def scored(method, **options):
    return method(Ridge(), random_state=0, **options).fit(X_train, y_train).importance(X, y)


@pytest.mark.parametrize("method", [SobolCPI, CPI])
@pytest.mark.parametrize("name", ["rank", "sign", "z"])
def test_the_chosen_test_is_behind_all_that_is_shown(method, name):
    plain, chosen = scored(method), scored(method, test=name)
    assert np.array_equal(chosen.pvalue, plain.test(name))
    assert np.array_equal(chosen.test("wilcoxon"), plain.pvalue)
    assert chosen.to_frame()["pvalue"].tolist() == chosen.to_dict()["pvalue"] == [*chosen.pvalue]
    assert chosen.select(fdr=1e-9) == plain.select(fdr=1e-9, test=name)
    assert f"({name} test)" in repr(chosen)
    assert f"({name} test)" in chosen.plot().axes[0].texts[0].get_text()


def test_loco_warns_once_of_an_inexact_test():
    with pytest.warns(UserWarning, match="not exact for LOCO") as caught:
        result = scored(LOCO, test="wilcoxon")
        repr(result), result.select(fdr=0.1)
    assert len(caught) == 1
    assert np.array_equal(result.test("z"), scored(LOCO).pvalue)


@pytest.mark.parametrize(
    ("method", "options"),
    [(SobolCPI, {"test": "t"}), (LOCO, {"test": "rank"}), (LOCO, {"test": "sign", "split": True})],
)
def test_a_test_that_is_not_offered_is_refused_before_any_work(method, options):
    with pytest.raises(ValueError, match="test must be one of"):
        method(Ridge(), **options).fit(None)


def test_a_hierarchy_takes_a_test():
    sign, rank = (
        scored(HierarchicalCPI, test=name).to_dict()["pvalue"][0] for name in ("sign", None)
    )
    assert rank != sign < 0.05


def test_select_takes_the_correction():
    result = scored(LOCO)
    assert result.select(fwer=0.01) == []
    assert result.select(fwer=0.01, correction="linear") == ["x1", "x0"]
    assert result.select(fwer=0.01, c=0) == ["x1", "x0"]


def test_cross_fitted_loco_has_the_power_of_all_its_rows():
    X, y, truth, _ = datasets.make_linear(4000, 20, n_active=5, random_state=0)
    result = cross_importance(LOCO(LinearRegression(), random_state=0), X, y)
    z = result.importance / (result.std_error + y.var() / np.sqrt(4000))
    assert np.array_equal(result.pvalue < 0.05, z > 1.645)
    assert sorted(result.select(fdr=0.1)) == sorted(f"x{j}" for j in np.flatnonzero(truth))


def copied(seed, skews=False, rows=300):
    """The rows ten times over, in any order, and one active column of 21."""
    rng = np.random.default_rng(seed)
    X = datasets.make_linear(2 * rows, 21, random_state=rng).X
    X_train, y_train, X, y = halves(
        np.exp(X / 2) if skews else X, X[:, 0] + rng.normal(size=2 * rows)
    )
    groups = rng.permutation(np.arange(rows).repeat(10))
    return Ridge().fit(X_train, y_train), X_train, X, y, groups


@pytest.mark.filterwarnings("ignore:The sampler's fit is doubtful")
@pytest.mark.parametrize("has_train", [True, False])
@pytest.mark.parametrize("skews", [False, True])
def test_the_level_holds_for_copies_of_rows_with_groups(has_train, skews):
    rejected, ratios = [], []
    for seed in range(10):
        model, X_train, X, y, groups = copied(seed, skews)
        options = {"X_train": X_train if has_train else None, "random_state": seed}
        result = conditional_importance(model, X[groups], y[groups], groups=groups, **options)
        rejected.append([result.test(name)[1:] <= 0.05 for name in ("wilcoxon", "rank")])
        ratios.append(
            result.importance[0] / conditional_importance(model, X, y, **options).importance[0]
        )
    assert (np.mean(rejected, axis=(0, 2)) < 0.085).all()
    # Folds that parted the copies would give about 0.6.
    assert 0.85 < np.mean(ratios) < 1.3


def test_groups_are_any_labels_and_widen_the_errors():
    model, X_train, X, y, groups = copied(0)
    method = SobolCPI(model, random_state=0).fit(X_train)
    by_group = method.importance(X[groups], y[groups], groups=groups)
    with pytest.warns(UserWarning, match="fit is doubtful"):
        by_row = method.importance(X[groups], y[groups])
    assert by_group.std_error[0] > 2 * by_row.std_error[0]
    labels = [f"customer {group}" for group in groups]
    options = {"X_train": X_train, "groups": labels, "random_state": 0}
    assert_identical(by_group, conditional_importance(model, X[groups], y[groups], **options))
    assert hierarchical_importance(model, X[groups], y[groups], **options).select() == [("x0",)]


def test_bad_groups():
    model = Ridge().fit(X_train, y_train)
    with pytest.raises(ValueError, match="groups has shape"):
        conditional_importance(model, X, y, groups=[1, 2])
    with pytest.raises(ValueError, match="groups holds 1 NaN"):
        conditional_importance(model, X, y, groups=[None, *range(199)])
    with pytest.warns(UserWarning, match="under 5 groups"):
        conditional_importance(model, X, y, groups=np.arange(200) % 3, X_train=X_train)
