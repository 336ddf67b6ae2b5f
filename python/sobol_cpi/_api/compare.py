"""`compare`, which tests results for differences, and `plot_comparison`, which only draws them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._inference.equality import RowValues
from .._results import plots, stored
from .._results.changes import Changes
from .._results.comparison import Comparison
from .._results.explanation import Explanation
from .._results.hierarchy import HierarchyResult
from .._results.result import ImportanceResult
from .._runtime.messages import check_flag, listing, warn

# Under these, Sobol-CPI has no bias, so the number of its draws does not matter.
_QUADRATIC = ("squared error", "R²", "Brier score")


def compare(results: Mapping[Any, Any], *, paired: bool = False) -> Comparison:
    """Which features differ between periods, segments or models.

    It compares `normalized` importances, or the shares of explanations, so the unit of y does not
    matter. It also states the change in the model's own loss.

    Parameters
    ----------
    results : dict from label to ImportanceResult, Explanation or dict
        Two or more results of one method under one loss, or their ``to_dict()`` from this release
        or an earlier one. Features are matched by name. ``split`` returns such a dict.
    paired : bool, default=False
        Whether these are two models on the same rows, which allows a more powerful test. It needs
        the results themselves, since a dict has no rows.

    Returns
    -------
    Comparison
        The values side by side, with a p-value for each feature.

    Raises
    ------
    ValueError
        If the results differ in method or loss, if a dict is damaged or from a later release, or if
        paired results are not on the same rows.

    Examples
    --------
    >>> from sobol_cpi import compare, conditional_importance, datasets
    >>> X, *_ = datasets.make_linear(2000, 3, rho=0.0, random_state=0)
    >>> y = X.sum(axis=1)
    >>> models = {"old": lambda X: X[:, 0] + X[:, 1], "new": lambda X: X.sum(axis=1)}
    >>> results = {k: conditional_importance(f, X, y, random_state=0) for k, f in models.items()}
    >>> compare(results, paired=True).select(fdr=0.01)[0]
    'x2'
    """
    paired = check_flag("paired", paired)
    if not isinstance(results, Mapping) or len(results) < 2 or "feature_names" in results:
        raise ValueError(
            "results must be a dict of two or more results by label, such as "
            "{'July': july, 'October': october}."
        )
    if len({str(label) for label in results}) < len(results):
        raise ValueError(f"The labels of results must differ as text; got {listing(results)}.")
    by_label = {label: _read(label, result) for label, result in results.items()}
    _check_comparable(by_label)
    changes = Changes.of(by_label, _paired_rows(results) if paired else [])
    if not ((changes.places >= 0).sum(axis=0) > 1).any():
        raise ValueError(
            "No two of the results share a feature. They are matched by name, so give the tables "
            "the same column names."
        )
    for message in changes.warnings:
        warn(message)
    return Comparison(changes)


def _read(label: Any, result: Any) -> stored.Stored:
    """Read a result through its dict, so that storing it cannot change a comparison."""
    if isinstance(result, ImportanceResult | Explanation | HierarchyResult):
        result = result.to_dict()
    if not isinstance(result, Mapping):
        remedy = " Parse JSON text with json.loads." if isinstance(result, str | bytes) else ""
        raise ValueError(
            f"results[{label!r}] must be an ImportanceResult, an Explanation, or the to_dict() of "
            f"one; got {type(result).__name__}.{remedy}"
        )
    return stored.read(result, f"results[{label!r}]")


def _check_comparable(by_label: Mapping[Any, stored.Stored]) -> None:
    (first_label, first), *others = by_label.items()
    for label, other in others:
        both = f"{first_label!r} and {label!r}"
        if first.method.partition("(")[0] != other.method.partition("(")[0]:
            raise ValueError(
                f"{both} are of different methods, {first.method} and {other.method}, which "
                "measure different things. Use one method, or draw both with plot_comparison."
            )
        if (first.loss.name == "predictions") != (other.loss.name == "predictions"):
            raise ValueError(
                f"Only one of {both} was explained with y. To compare them, explain both without y."
            )
        if first.loss.name != other.loss.name and first.loss.title != other.loss.title:
            raise ValueError(
                f"{both} are under different losses, {first.loss.title} and {other.loss.title}. "
                "Use one loss for all."
            )
        if first.method != other.method and first.loss.title not in _QUADRATIC:
            raise ValueError(
                f"{both} are of {first.method} and {other.method}. Under the {first.loss.title}, "
                "the number of draws moves the importances. Use one n_cal for all."
            )
        if first.has_offset != other.has_offset:
            raise ValueError(
                f"Only one of {both} has an offset, so their values are parts of different losses. "
                "Pass offset to both, or to neither."
            )


def _paired_rows(results: Mapping[Any, Any]) -> list[RowValues]:
    if len(results) != 2:
        raise ValueError(
            f"paired=True is for two results; got {len(results)}. Compare two at a time."
        )
    if any(isinstance(result, Mapping) for result in results.values()):
        raise ValueError(
            "paired=True needs the results themselves, since to_dict() keeps no rows. Score both "
            "models in one process, or leave out paired."
        )
    pair = [result._row_values() for result in results.values()]
    both, (first, second) = " and ".join(map(repr, results)), (one.pooled for one in pair)
    if not first.rows.are_same_as(second.rows):
        evidence = "X" if first.loss.name == "predictions" else "y"
        raise ValueError(
            f"paired=True needs the same rows in the same order, but {both} differ in {evidence}. "
            "Score both models on one test set, or leave out paired."
        )
    for argument, field in (("sample_weight", "weights"), ("groups", "groups"), ("time", "time")):
        one, other = (getattr(pooled.differences, field) for pooled in (first, second))
        if (one is None) != (other is None) or (
            one is not None and not np.allclose(one, other, 1e-9, 0)
        ):
            raise ValueError(
                f"paired=True needs the same rows, but {both} differ in {argument}. Pass the same "
                "to both, or leave out paired."
            )
    return pair


def plot_comparison(
    results: Mapping[str, ImportanceResult] | Sequence[ImportanceResult],
    ax: Any = None,
    top: int | None = 20,
    normalized: bool = False,
) -> Any:
    """Draw several results side by side, ranked by the first. To test them, use `compare`.

    Parameters
    ----------
    results : dict from label to ImportanceResult, or list of ImportanceResult
        Features are matched by name. A list is labelled by method.
    ax : matplotlib Axes, optional
        By default, a new figure is made.
    top : int or None, default=20
        How many features to show; None is all. Those that have no room for a name share a band.
    normalized : bool, default=False
        Whether to draw `normalized` importances. Do so for results on different rows, or a change
        in the spread of y will look like a change in every feature.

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
    if check_flag("normalized", normalized):
        summaries = [
            summary.on_normalized_scale(result._ratios().error)
            for summary, result in zip(summaries, listed, strict=True)
        ]
    if len(losses := {summary.loss.title for summary in summaries}) > 1:
        raise ValueError(
            f"results use different losses, {listing(sorted(losses))}. Plot them apart."
        )
    labels = (
        list(map(str, results)) if isinstance(results, Mapping) else [s.method for s in summaries]
    )
    return plots.draw(summaries, ax, top, labels)
