"""Offsets and exposures: scored as each library adds them, and conditioned on."""

import re

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xgboost as xgb
from catboost import CatBoostClassifier, CatBoostRegressor, Pool
from numpy.testing import assert_allclose
from scipy import sparse, special
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sobol_cpi import (
    LOCO,
    PFI,
    SobolCPI,
    conditional_importance,
    cross_importance,
    hierarchical_importance,
)

POISSON = "neg_mean_poisson_deviance"
LGB = {"n_estimators": 40, "num_leaves": 8, "n_jobs": 1, "verbose": -1}
XGB = {"n_estimators": 20, "max_depth": 3, "n_jobs": 1}
CAT = {"iterations": 30, "verbose": 0, "thread_count": 1, "allow_writing_files": False}
RUN = {"random_state": 0, "n_threads": 1}
TRAIN, TEST = slice(1500), slice(1500, None)


def claims(seed=0):
    """a and b matter. z does not, but it nearly gives the exposure."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["a", "b", "z"])
    offset = (0.6 * X["z"] - 0.3 * X["b"] + 0.2 * rng.normal(size=3000)).to_numpy()
    score = (offset + 0.7 * X["a"] + 0.4 * X["b"]).to_numpy()
    return X, offset, rng.poisson(np.exp(score)), 1 * (rng.random(3000) < special.expit(score))


X, OFFSET, COUNTS, EVENTS = claims()


def glm(make, y):
    fitted = make(y[TRAIN], X[TRAIN], offset=OFFSET[TRAIN]).fit(disp=0)
    return fitted, fitted.predict(X[TEST], offset=OFFSET[TEST])


def lightgbm(model, y, inverse):
    model.fit(X[TRAIN], y[TRAIN], init_score=OFFSET[TRAIN])
    return model, inverse(model.predict(X[TEST], raw_score=True) + OFFSET[TEST])


def xgboost(model, y, method="predict"):
    model.fit(X[TRAIN], y[TRAIN], base_margin=OFFSET[TRAIN])
    return model, getattr(model, method)(X[TEST], base_margin=OFFSET[TEST])


def catboost(model, y, method="predict"):
    model.fit(X[TRAIN], y[TRAIN], baseline=OFFSET[TRAIN])
    return model, getattr(model, method)(Pool(X[TEST], baseline=OFFSET[TEST]))


def glum(family, y):
    model = pytest.importorskip("glum").GeneralizedLinearRegressor(family=family, alpha=0)
    model.fit(X[TRAIN], y[TRAIN], offset=OFFSET[TRAIN])
    return model, model.predict(X[TEST], offset=OFFSET[TEST])


def with_family(family):
    return lambda *data, offset: sm.GLM(*data, family, offset=offset)


def poisson_booster():
    return lgb.LGBMRegressor(objective="poisson", **LGB)


CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())
OF_COUNTS = {
    "GLM": lambda y: glm(with_family(sm.families.Poisson()), y),
    "negative binomial": lambda y: glm(sm.NegativeBinomial, y),
    "LightGBM": lambda y: lightgbm(poisson_booster(), y, np.exp),
    "XGBoost": lambda y: xgboost(xgb.XGBRegressor(objective="count:poisson", **XGB), y),
    "CatBoost": lambda y: catboost(CatBoostRegressor(loss_function="Poisson", **CAT), y),
    "glum": lambda y: glum("poisson", y),
}
OF_EVENTS = {
    "GLM": lambda y: glm(with_family(CLOGLOG), y),
    "probit": lambda y: glm(sm.Probit, y),
    "LightGBM": lambda y: lightgbm(lgb.LGBMClassifier(**LGB), y, special.expit),
    "XGBoost": lambda y: xgboost(xgb.XGBClassifier(**XGB), y, "predict_proba"),
    "CatBoost": lambda y: catboost(CatBoostClassifier(**CAT), y, "predict_proba"),
    "glum": lambda y: glum("binomial", y),
}


def scored(model, y=COUNTS, **options):
    options = {"loss": POISSON, "offset": OFFSET[TEST], **RUN} | options
    return conditional_importance(model, X[TEST], y[TEST], X_train=X[TRAIN], **options)


@pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:Input array is not contiguous")
@pytest.mark.parametrize(
    ("name", "fits", "y", "metric"),
    [
        *((name, OF_COUNTS, COUNTS, mean_poisson_deviance) for name in OF_COUNTS),
        *((name, OF_EVENTS, EVENTS, log_loss) for name in OF_EVENTS),
    ],
)
def test_the_baseline_is_the_library_s_own_loss(name, fits, y, metric):
    model, own = fits[name](y)
    result = scored(model, y, loss=metric)
    assert result.baseline_loss == pytest.approx(metric(y[TEST], own), rel=1e-6)
    assert result.feature_names == ["a", "b", "z"]
    assert result.importance.argmax() == 0
    if "Boost" in name or name == "LightGBM":
        assert result.diagnostics["route"] == "trees"
        called = scored(model, y, loss=metric, engine="predict")
        assert_allclose(result.importance, called.importance, atol=1e-6)


def test_normalized_is_a_share_of_the_null_deviance():
    result = scored(OF_COUNTS["GLM"](COUNTS)[0])
    null = sm.GLM(COUNTS[TEST], np.ones(1500), sm.families.Poisson(), offset=OFFSET[TEST]).fit()
    assert_allclose(result.importance / result.normalized, null.deviance / 1500)


@pytest.mark.parametrize("sampler", ["auto", "ridge"])
def test_draws_are_conditioned_on_the_offset(sampler):
    result = scored(OF_COUNTS["GLM"](COUNTS)[0], sampler=sampler)
    assert result.diagnostics["features"]["z"]["explained"] > 0.85


def test_a_null_that_stands_in_for_the_exposure_is_no_discovery():
    """The model takes the exposure too lightly, so it gains from z."""
    model = poisson_booster().fit(X[TRAIN], COUNTS[TRAIN], init_score=OFFSET[TRAIN] / 2)
    assert scored(model, offset=OFFSET[TEST] / 2).select(fwer=0.01) == ["a", "b"]


@pytest.mark.parametrize("method", [SobolCPI, PFI, LOCO])
def test_an_offset_reaches_both_the_fits_and_the_scoring(method):
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), poisson_booster())
    method, in_fit = method(pipeline, loss=POISSON, **RUN), {"lgbmregressor__init_score": OFFSET}
    one = cross_importance(method, X, COUNTS, cv=2, offset=OFFSET)
    with pytest.warns(UserWarning, match="scored given it. 'z' goes with the offset"):
        other = cross_importance(method, X, COUNTS, cv=2, fit_params=in_fit)
    assert one.to_dict() == other.to_dict()
    assert one.baseline_loss < 1.2
    assert one.importance[1] > 0.05 > abs(one.importance[2])


def test_the_sampler_learns_from_the_offset_of_the_training_rows():
    method = SobolCPI(poisson_booster(), loss=POISSON, **RUN)
    method.fit(X[TRAIN], COUNTS[TRAIN], fit_params={"init_score": OFFSET[TRAIN]})
    # Too few rows to learn from.
    rows = slice(1500, 1509)
    with pytest.warns(UserWarning, match="under 10 test rows|constant"):
        result = method.importance(X[rows], COUNTS[rows], offset=OFFSET[rows])
    assert result.diagnostics["features"]["z"]["explained"] > 0.5
    with pytest.warns(UserWarning, match="fitted with init_score, but is scored without it"):
        method.importance(X[TEST], COUNTS[TEST])


def test_loco_of_the_only_column_compares_with_the_offset_alone():
    method = LOCO(poisson_booster(), loss=POISSON, **RUN)
    method.fit(X[["a"]][TRAIN], COUNTS[TRAIN], fit_params={"init_score": OFFSET[TRAIN]})
    result = method.importance(X[["a"]][TEST], COUNTS[TEST], offset=OFFSET[TEST])
    rate = COUNTS[TRAIN].sum() / np.exp(OFFSET[TRAIN]).sum()
    alone = mean_poisson_deviance(COUNTS[TEST], rate * np.exp(OFFSET[TEST]))
    assert result.importance[0] + result.baseline_loss == pytest.approx(alone)


def test_the_root_of_a_hierarchy_is_drawn_given_the_offset():
    y = np.random.default_rng(0).poisson(np.exp(2 * OFFSET))
    model = poisson_booster().fit(X[TRAIN], y[TRAIN], init_score=OFFSET[TRAIN])
    options = {"offset": OFFSET[TEST], "loss": POISSON, "fwer": 0.01, **RUN}
    found = hierarchical_importance(
        model, X[TEST], y[TEST], X_train=X[TRAIN], y_train=y[TRAIN], **options
    )
    assert found.select() == []


def test_a_sparse_table_with_weights_gives_the_dense_numbers():
    dense, weights = np.where(X.abs() > 0.5, X, 0), np.arange(1500) % 3
    model = poisson_booster().fit(dense[TRAIN], COUNTS[TRAIN], init_score=OFFSET[TRAIN])
    options = {"offset": OFFSET[TEST], "sample_weight": weights, "loss": POISSON, **RUN}
    one, other = (
        conditional_importance(model, table[TEST], COUNTS[TEST], **options)
        for table in (dense, sparse.csr_matrix(dense))
    )
    assert_allclose(one.importance, other.importance, atol=1e-9)


@pytest.mark.parametrize(("name", "argument"), [("GLM", "offset"), ("LightGBM", "init_score")])
def test_a_model_that_needs_an_offset_says_so(name, argument):
    with pytest.warns(UserWarning, match=f"fitted with {argument}, but is scored without it"):
        scored(OF_COUNTS[name](COUNTS)[0], offset=None)


def test_a_model_that_needs_none_is_not_warned_about():
    assert scored(poisson_booster().fit(X[TRAIN], COUNTS[TRAIN]), offset=None).importance[0] > 0


def test_an_exposure_in_place_of_its_logarithm():
    with pytest.warns(UserWarning, match="constant|doubtful|exposure") as caught:
        scored(OF_COUNTS["GLM"](COUNTS)[0], offset=np.exp(OFFSET[TEST]))
    assert any("numpy.log(exposure)" in str(one.message) for one in caught)
    with pytest.raises(ValueError, match="for an exposure pass its logarithm"):
        scored(OF_COUNTS["GLM"](COUNTS)[0], offset=np.full(1500, 1e4))


def test_an_exposure_that_is_refitted_or_in_another_unit():
    exposure, method = np.exp(OFFSET), SobolCPI(poisson_booster(), loss=POISSON, **RUN)
    with pytest.warns(UserWarning) as caught:
        cross_importance(method, X[["a"]], COUNTS, cv=2, offset=exposure / exposure.max())
        scored(OF_COUNTS["GLM"](COUNTS)[0], offset=OFFSET[TEST] + np.log(365))
        cross_importance(SobolCPI(OF_COUNTS["LightGBM"](COUNTS)[0]), X, COUNTS, cv=2)
    said = " ".join(str(one.message) for one in caught)
    assert re.search("follows the logarithm.*in the unit.*fitted with init_score", said)


def test_what_cannot_take_an_offset_is_refused():
    forest = RandomForestRegressor(2).fit(X, COUNTS)
    for model in (forest, forest.predict):
        with pytest.raises(ValueError, match=r"offset cannot be applied.*sample_weight"):
            scored(model)
    with pytest.raises(ValueError, match="cannot be fitted with an offset"):
        cross_importance(SobolCPI(forest), X, COUNTS, offset=OFFSET)
    classes = COUNTS.clip(0, 2)
    with pytest.raises(ValueError, match="two classes"):
        scored(lgb.LGBMClassifier(**LGB).fit(X, classes), classes, loss="auto")
    with pytest.raises(ValueError, match="offset holds 1,500 NaN, missing or infinite"):
        scored(forest, offset=np.full(1500, -np.inf))
