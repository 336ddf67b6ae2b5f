"""`plot_comparison`."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._runtime.messages import listing
from . import plots
from .result import ImportanceResult


def plot_comparison(
    results: Mapping[str, ImportanceResult] | Sequence[ImportanceResult],
    ax: Any = None,
    top: int | None = 20,
) -> Any:
    """Draw several results side by side, ranked by the first, and return the figure.

    Parameters
    ----------
    results : dict from label to ImportanceResult, or list of ImportanceResult
        Features are matched by name. A list is labelled by method.
    ax : matplotlib Axes, optional
    top : int or None
        How many features to show.
    """
    listed = list(results.values()) if isinstance(results, Mapping) else results
    is_list = isinstance(listed, Sequence) and len(listed) > 0
    if not is_list or not all(isinstance(result, ImportanceResult) for result in listed):
        raise ValueError("results must be a non-empty list or dict of ImportanceResult objects.")
    summaries = [result._summary() for result in listed]
    if len(losses := {summary.loss for summary in summaries}) > 1:
        raise ValueError(
            f"results use different losses, {listing(sorted(losses))}. Plot them apart."
        )
    labels = (
        list(map(str, results)) if isinstance(results, Mapping) else [s.method for s in summaries]
    )
    return plots.draw(summaries, ax, top, labels)
