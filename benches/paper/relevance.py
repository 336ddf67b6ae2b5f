"""Asymptotic relevance: how much each family of models leans on a null feature, by PFI."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from sklearn import ensemble, linear_model, neighbors, neural_network, svm
from sobol_cpi import PFI, datasets

from ..common import Options, repeat, with_errors
from .shared import Panel, save_figure

_FAMILIES = {
    "least squares": linear_model.LinearRegression,
    "forest": ensemble.RandomForestRegressor,
    "boosting": ensemble.GradientBoostingRegressor,
    "MLP": neural_network.MLPRegressor,
    "SVR": svm.SVR,
    "neighbours": neighbors.KNeighborsRegressor,
}


def _once(rho: float, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng(seed)
    X = datasets.make_linear(1000, 2, rho=rho, random_state=rng).X
    y = X[:, 0] ** 2 + rng.normal(0, 0.2, 1000)
    for name, family in _FAMILIES.items():
        active, null = (
            PFI(family(), random_state=seed)
            .fit(X[:800], y[:800])
            .importance(X[800:], y[800:])
            .importance
        )
        yield {
            "model": name,
            "rho": rho,
            "PFI of the active feature": active,
            "PFI of the null": null,
        }


def run(options: Options) -> pd.DataFrame:
    records = repeat(
        options,
        _once,
        product(options.pick((0.0, 0.3, 0.6, 0.9), (0.9,)), range(options.pick(4, 1))),
    )
    values = ["PFI of the active feature", "PFI of the null"]
    table = options.report("relevance", with_errors(records, ["model", "rho"], values).sort_index())
    save_figure(options, "relevance", [Panel(table, value) for value in values])
    return table
