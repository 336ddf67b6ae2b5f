"""`plot_comparison`, which draws several results side by side."""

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
    """Draw several results side by side, ranked by the first.

    Parameters
    ----------
    results : dict from label to ImportanceResult, or list of ImportanceResult
        Features are matched by name. A list is labelled by method.
    ax : matplotlib Axes, optional
        By default, a new figure is made.
    top : int or None, default=20
        How many features to show; None is all. Those that have no room for a name share a band.

    Returns
    -------
    matplotlib Figure
        It holds the axes.

    Raises
    ------
    ImportError
        If matplotlib is not installed.
    ValueError
        If there is no result, or their losses differ.

    Examples
    --------
    >>> from sobol_cpi import PFI, SobolCPI, datasets, plot_comparison
    >>> X, y, _, function = datasets.make_nonlinear(1000, 6, random_state=0)
    >>> methods = [method(function).fit(X[:500]) for method in (SobolCPI, PFI)]
    >>> figure = plot_comparison([method.importance(X[500:], y[500:]) for method in methods])
    """
    listed = list(results.values()) if isinstance(results, Mapping) else results
    is_list = isinstance(listed, Sequence) and len(listed) > 0
    if not is_list or not all(isinstance(result, ImportanceResult) for result in listed):
        raise ValueError("results must be a non-empty list or dict of ImportanceResult objects.")
    summaries = [result._summary() for result in listed]
    if len(losses := {summary.loss.title for summary in summaries}) > 1:
        raise ValueError(
            f"results use different losses, {listing(sorted(losses))}. Plot them apart."
        )
    labels = (
        list(map(str, results)) if isinstance(results, Mapping) else [s.method for s in summaries]
    )
    return plots.draw(summaries, ax, top, labels)
