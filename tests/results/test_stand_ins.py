"""A zero that is due to another column must say so."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sobol_cpi import LOCO, PFI, SobolCPI, SobolSelector, cross_importance

from tests.helpers import halves

RUN = {"random_state": 0, "n_threads": 1}
COPIES = {
    "rounded": lambda minutes: (0.17 * minutes).round(2),
    "exact": lambda minutes: 60 * minutes,
    "curved": lambda minutes: np.exp(minutes / 40),
    "noisy": lambda minutes: minutes + np.random.default_rng(1).normal(0, 8, len(minutes)),
    "banded": lambda minutes: pd.Categorical((minutes // 20).astype(int).astype(str)),
}


def calls(copy="rounded", extra=0):
    rng = np.random.default_rng(0)
    minutes, visits = rng.normal(180, 50, 2000).round(1), rng.normal(size=2000)
    X = pd.DataFrame({"minutes": minutes, "charge": COPIES[copy](minutes), "visits": visits})
    others = pd.DataFrame(rng.normal(size=(2000, extra))).add_prefix("other")
    y = minutes / 50 + 1.5 * visits + others.sum(axis=1) + 0.3 * rng.normal(size=2000)
    return pd.concat([X, others], axis=1), y.to_numpy()


def scored(method, X, y):
    X_train, y_train, X, y = halves(X, y)
    return method.fit(X_train, y_train).importance(X, y)


def line_of(result, name):
    return next(line for line in repr(result).splitlines() if line.startswith(f"{name} "))


@pytest.mark.filterwarnings("ignore:The sampler's fit is doubtful")
@pytest.mark.parametrize("copy", COPIES)
def test_the_table_the_plot_and_the_diagnostics_name_the_twin(copy):
    result = scored(SobolCPI(HistGradientBoostingRegressor(max_iter=30), **RUN), *calls(copy))
    assert line_of(result, "minutes").endswith("tied to charge")
    assert "tied" not in line_of(result, "visits")
    assert "tied to charge" in result._repr_html_()
    assert "minutes (tied to charge)" in [
        one.get_text() for one in result.plot().axes[0].get_yticklabels()
    ]
    assert "'charge'" in result.diagnostics["features"]["minutes"]["note"]


def test_a_twin_that_the_model_never_reads_names_the_other():
    model = make_pipeline(make_column_transformer(("passthrough", ["minutes", "visits"])), Ridge())
    result = scored(SobolCPI(model, **RUN), *calls())
    assert line_of(result, "charge").endswith("tied to minutes")


def test_the_parts_of_a_sum_are_named():
    X, y = calls()
    X = X.assign(charge=np.random.default_rng(1).normal(0, 50, 2000))
    X["total"] = (X["minutes"] + X["charge"]).round()
    result = scored(SobolCPI(Ridge(), **RUN), X, y)
    assert line_of(result, "minutes").endswith("tied to total, charge")


def test_refits_and_folds_name_the_twin_but_a_plain_shuffle_has_none():
    assert line_of(scored(LOCO(Ridge(), **RUN), *calls()), "minutes").endswith("tied to charge")
    crossed = cross_importance(SobolCPI(Ridge(), **RUN), *calls(), cv=2)
    assert line_of(crossed, "minutes").endswith("tied to charge")
    assert "tied" not in repr(scored(PFI(Ridge(), **RUN), *calls()))


def test_a_twin_below_the_cut_is_still_named():
    result = scored(SobolCPI(Ridge(), **RUN), *calls(extra=35))
    assert "minutes tied to charge" in repr(result)
    assert any("minutes tied to charge" in text.get_text() for text in result.plot().axes[0].texts)


def test_the_selector_names_the_twins_that_it_loses():
    X, y = calls("exact")
    X["idle"] = np.random.default_rng(1).normal(size=2000)
    X["idle too"] = 2 * X["idle"]
    with pytest.warns(
        UserWarning, match=r"matter: 'minutes', 'charge' \(normalized importance 0.3\d?\)\."
    ):
        selector = SobolSelector(Ridge(), fdr=0.01, cv=2, **RUN).fit(X, y)
    assert list(selector.get_feature_names_out()) == ["visits"]
    # Twins that do not matter are no loss.
    SobolSelector(Ridge(), fdr=0.01, cv=2, **RUN).fit(X.drop(columns="charge"), y)
