"""The readers, which turn estimators into stages. `reading.py` finds an estimator's reader."""

from . import (
    catboost_trees,
    kernel_machines,
    lightgbm_trees,
    linear_models,
    networks,
    pipelines,
    sklearn_trees,
    transformers,
    wrappers,
    xgboost_trees,
)
from .reading import READERS

for _module in (
    catboost_trees,
    kernel_machines,
    lightgbm_trees,
    linear_models,
    networks,
    pipelines,
    sklearn_trees,
    transformers,
    wrappers,
    xgboost_trees,
):
    for _kind, _readers in READERS.items():
        _readers.update(getattr(_module, _kind, {}))
