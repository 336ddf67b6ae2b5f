"""Rejection rates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..common import with_errors

_LEVELS = {"5%": 0.05, "0.5%": 0.005, "0.1%": 0.001}


def rates(pvalues: np.ndarray, active: np.ndarray, **labels: object) -> dict:
    nulls = pvalues[~active]
    found = {name: np.mean(nulls <= level) for name, level in _LEVELS.items()}
    return labels | found | {"power": np.mean(pvalues[active] <= 0.05), "nulls": len(nulls)}


def summary(records: pd.DataFrame, by: list[str], extra: Sequence[str] = ("0.5%",)) -> pd.DataFrame:
    """Records that share a seed share their data, so errors are taken over seeds."""
    runs = records.groupby([*by, "seed"], sort=False).mean().reset_index()
    return with_errors(runs, by, ["5%", *extra, "power"]).assign(
        nulls=records.groupby(by)["nulls"].sum()
    )
