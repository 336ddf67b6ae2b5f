"""Rejection rates."""

import numpy as np
import pandas as pd

from ..common import with_errors


def rates(pvalues: np.ndarray, active: np.ndarray, **labels: object) -> dict:
    nulls = pvalues[~active]
    found = {"5%": np.mean(nulls <= 0.05), "0.5%": np.mean(nulls <= 0.005)}
    return labels | found | {"power": np.mean(pvalues[active] <= 0.05), "nulls": len(nulls)}


def summary(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Records that share a seed share their data, so errors are taken over seeds."""
    runs = records.groupby([*by, "seed"], sort=False).mean().reset_index()
    return with_errors(runs, by, ["5%", "0.5%", "power"]).assign(
        nulls=records.groupby(by)["nulls"].sum()
    )
