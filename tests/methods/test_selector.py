"""`SobolSelector` as a step of scikit-learn's pipelines: weights, routing and containers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sobol_cpi import SobolSelector

from tests.helpers import IS_OLD_SCIKIT_LEARN

RUN = {"fdr": 0.01, "cv": 2, "random_state": 0}
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(1600, 3)), columns=["a", "b", "z"])
# The rows that carry the weight follow z, and the others follow a.
WEIGHTS = 1.0 * (np.arange(1600) % 4 == 0)
y = 2 * np.where(WEIGHTS, X["z"], X["a"]) + 0.3 * RNG.normal(size=1600)


@pytest.mark.parametrize("model", [Ridge(), make_pipeline(StandardScaler(), Ridge())])
def test_weights_reach_the_fits_and_the_scoring(model):
    selector = SobolSelector(model, **RUN).fit(X, y, sample_weight=WEIGHTS)
    assert list(selector.get_feature_names_out()) == ["z"]
    assert selector.result_.baseline_loss < 0.12


@pytest.mark.filterwarnings("ignore:The model does no better")
def test_an_estimator_that_takes_no_weights():
    with pytest.warns(UserWarning, match="only the scoring is weighted"):
        SobolSelector(KNeighborsRegressor(), **RUN).fit(X, y, sample_weight=WEIGHTS)


def test_metadata_is_routed_as_it_is_requested():
    with sklearn.config_context(enable_metadata_routing=True):
        ridge = Ridge().set_fit_request(sample_weight=True)
        selector = SobolSelector(ridge, **RUN).set_fit_request(groups=True)
        pipeline = make_pipeline(selector, sklearn.clone(ridge))
        pipeline.fit(X, y, sample_weight=WEIGHTS, groups=np.arange(1600) // 8)
        assert list(pipeline[0].get_feature_names_out()) == ["z"]
        assert pipeline[0].result_.baseline_loss < 0.12
        with pytest.raises(UnsetMetadataPassedError):
            SobolSelector(Ridge(), **RUN).fit(X, y, sample_weight=WEIGHTS)


@pytest.mark.skipif(IS_OLD_SCIKIT_LEARN, reason="it cannot read polars categories")
@pytest.mark.parametrize("dtype", [pl.Enum(["u", "v"]), pl.Categorical])
def test_polars_columns_keep_their_dtypes(dtype):
    labels = pl.Series(np.where(X["b"] > 0, "u", "v").tolist(), dtype=dtype)
    frame = pl.DataFrame({"a": X["a"].to_numpy("float32"), "z": X["z"].to_numpy(), "g": labels})
    selector = SobolSelector(HistGradientBoostingRegressor(max_iter=20), **RUN)
    kept = selector.set_output(transform="polars").fit_transform(frame, X["a"] + (X["b"] > 0))
    assert kept.schema == frame.drop("z").schema
