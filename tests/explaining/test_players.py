"""Which columns share a row, and how a zero is explained."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LinearRegression
from sobol_cpi import explain

from tests.helpers import by_name


def explained(X, y, model=None, **options):
    half = X.shape[0] // 2
    model = LinearRegression().fit(X[:half], y[:half]) if model is None else model
    return explain(model, X[half:], y[half:], X_train=X[:half], random_state=0, **options)


def test_copies_share_a_row_and_are_redrawn_together():
    rng = np.random.default_rng(0)
    minutes, other, noise = rng.gamma(9, size=(3, 2000))
    state = rng.integers(8, size=2000)
    X = pd.DataFrame(
        {
            "minutes": minutes,
            "state": np.array(list("hgfedcba"))[state],
            "other": other,
            "charge": (0.17 * minutes).round(2),
            "code": (state * 3) % 8,
            "log": -np.log(minutes),
        }
    )
    model = lambda X: X["minutes"] + X["other"] + X["code"] % 3  # noqa: E731
    report = explained(X, model(X) + noise - 9, model)
    assert report.members == [("minutes", "charge", "log"), ("state", "code"), ("other",)]
    assert report.feature_names == ["minutes + charge + log", "state + code", "other"]
    assert report.unique[0] == pytest.approx(report.unique[2], rel=0.25)
    assert len(report.select(fwer=0.01)) == 3
    assert report.direction == ["rises", "varies", "rises"]
    assert report.effect("charge").values.max() > 15


def test_columns_that_only_go_together_keep_their_rows():
    rng = np.random.default_rng(0)
    x, y, noise = rng.normal(size=(3, 3000))
    is_insured, town = rng.random(3000) < 0.1, rng.integers(12, size=3000)
    X = pd.DataFrame(
        {
            "x": x,
            "close": x + 0.25 * y,
            "square": x**2,
            "sometimes": np.where(noise > 1, np.nan, x),
            "policies": is_insured * rng.integers(1, 9, 3000),
            "premium": is_insured * rng.integers(1, 99, 3000),
            "town": town.astype(str),
            "region": (town // 2).astype(str),
        }
    )
    assert explain(lambda X: X["x"] + X["premium"] / 20, X).feature_names == list(X)


def test_a_proxy_gets_a_share_but_nothing_unique_and_names_its_stand_in():
    rng = np.random.default_rng(0)
    cause, own, useless, blur, noise = rng.normal(size=(5, 4000))
    X = pd.DataFrame({"cause": cause, "proxy": cause + blur / 2, "own": own, "useless": useless})
    report = explained(X.assign(fixed=1.0), cause + own + noise)
    stand_ins = by_name(report, "stand_ins")
    assert stand_ins == {
        "cause": ("proxy",),
        "proxy": ("cause",),
        "own": (),
        "useless": (),
        "fixed": (),
    }
    assert by_name(report, "share")["proxy"] > 0.1
    assert sorted(report.select(fwer=0.01)) == ["cause", "own"]
    lines = {line.split()[0]: line for line in str(report).splitlines()}
    assert lines["proxy"].endswith("also in cause")
    assert lines["useless"].endswith("tells next to nothing")
    assert lines["fixed"].endswith(("constant", "not used by the model"))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_lesser_columns_of_a_wide_table_share_a_row(container):
    rng = np.random.default_rng(0)
    X = rng.poisson(0.1, (3000, 1200)).astype(float)
    y = X[:, [700, 1100]] @ [3, -2] + rng.normal(0, 0.5, 3000)
    X = container(X)
    report = explained(X, y, Lasso(0.02).fit(X[:1500], y[:1500]))
    assert len(report.feature_names) == 101
    assert report.feature_names[-1] == "1,100 other columns"
    assert sorted(sum(report.members, ())) == sorted(f"x{j}" for j in range(1200))
    assert report.select(fwer=0.01) == ["x700", "x1100"]
    assert by_name(report, "share")["x700"] == pytest.approx(0.58, abs=0.08)
    assert abs(report.share[-1]) < 0.02
    assert np.isnan(report.pvalue[-1])
    assert "1,100 other columns are counted as one" in report.to_html()
    assert len(report.effect(report.feature_names[-1]).values) == 0
    with pytest.raises(ValueError, match="name it in the features"):
        report.effect(report.members[-1][0])


def test_chosen_features_leave_a_row_for_the_other_columns():
    X = np.random.default_rng(0).normal(size=(4000, 14))
    slopes = np.r_[2.0, 1, 1, np.full(11, 0.5)]
    report = explained(X, X @ slopes, features={"first": 0, "pair": [1, 2]})
    assert report.feature_names == ["first", "pair", "11 other columns"]
    assert report.share == pytest.approx(np.array([4, 2, 2.75]) / 8.75, abs=0.03)
    assert report.unique == pytest.approx(report.share, abs=0.04)
    with pytest.raises(ValueError, match="'x1' in several groups"):
        explained(X, X @ slopes, features={"a": [0, 1], "b": [1, 2]})
