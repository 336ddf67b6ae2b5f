"""The authors' lasso, the scores of an estimate, and line plots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import LassoCV
from sklearn.metrics import roc_auc_score

from ..common import Options


def authors_lasso() -> LassoCV:
    return LassoCV(alphas=np.logspace(-3, 3, 10))


def accuracy(importance: np.ndarray, truth: np.ndarray) -> dict:
    return {
        "x0": importance[0],
        "true x0": truth[0],
        "null bias": np.abs(importance[truth == 0]).mean(),
        "AUC": roc_auc_score(truth > 0, importance),
    }


class Panel(NamedTuple):
    """`table` is indexed by line, then by x, and may have errors in the column "`value` ±"."""

    table: pd.DataFrame
    value: str
    title: str = ""
    log: str = ""
    reference: float | pd.Series | None = None


def save_figure(options: Options, name: str, panels: Sequence[Panel], columns: int = 3) -> None:
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.6 * columns + 2, 3 * rows), layout="constrained")
    axes, colours, legend = figure.subplots(rows, columns, squeeze=False).ravel(), {}, {}
    for ax, panel in zip(axes, panels, strict=True):
        for label, line in panel.table.groupby(level=0, sort=False):
            line = line.droplevel(0).sort_index()
            colour = colours.setdefault(label, f"C{len(colours)}")
            errors = line.get(f"{panel.value} ±")
            legend[label] = ax.errorbar(
                line.index, line[panel.value], errors, color=colour, marker="o", markersize=3
            )
        if isinstance(panel.reference, pd.Series):
            ax.plot(panel.reference, "k--", linewidth=1)
        elif panel.reference is not None:
            ax.axhline(panel.reference, color="k", linestyle="--", linewidth=1)
        ax.set(xlabel=panel.table.index.names[1], ylabel=panel.value, title=panel.title)
        ax.set(**{f"{axis}scale": "log" for axis in panel.log})
        if "x" in panel.log:
            ticks = panel.table.index.unique(level=1)
            ax.set_xticks(ticks, map(str, ticks))
            ax.set_xticks([], minor=True)
    figure.legend(legend.values(), legend.keys(), loc="outside right upper", fontsize="small")
    figure.savefig(options.output / f"{name}.png", dpi=80)
