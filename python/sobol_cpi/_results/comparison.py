"""`Comparison`, which tells which features differ between periods, segments or models."""

from typing import Any

import numpy as np

from .._types import Floats
from . import changes_plots
from .changes import Changes
from .changes_text import as_listing
from .common import pandas, without_nan
from .result import checked_level, frozen
from .stored import FORMAT


class Comparison:
    """Each feature's value in several results, with a test that it is the same in all.

    Immutable, and made by `compare`. The values are `normalized` importances, or the shares of
    explanations. ``print`` shows a table with the change in the model's own loss, and so does a
    notebook.

    Attributes
    ----------
    feature_names : list of str
    pvalue : ndarray of shape (n_features,)

    Examples
    --------
    >>> from sobol_cpi import compare, conditional_importance, datasets
    >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
    >>> result = conditional_importance(function, X, y, random_state=0)
    >>> compare(result.split(["east", "west"] * 1000)).select(fdr=0.05)
    []
    """

    __slots__ = ("_changes",)

    def __init__(self, changes: Changes) -> None:
        self._changes = changes

    @property
    def feature_names(self) -> list[str]:
        """The features of all the results, also those that only some have."""
        return list(self._changes.names)

    @property
    def pvalue(self) -> Floats:
        """Unadjusted, two-sided p-values for "this feature's value is the same in all results".

        Each is over the results that have the feature and are large enough to test. It is NaN if
        there are not two of those.
        """
        return frozen(self._changes.pvalue)

    def select(self, *, fdr: float | None = None, fwer: float | None = None) -> list[str]:
        """The features that differ, from the largest difference. Give one of `fdr` and `fwer`.

        Parameters
        ----------
        fdr : float, optional
            False discovery rate, by Benjamini-Hochberg.
        fwer : float, optional
            Chance of any false discovery, by Holm.

        Returns
        -------
        list of str
            Some of `feature_names`.

        Raises
        ------
        ValueError
            Unless exactly one of `fdr` and `fwer` is given.
        """
        changes = self._changes
        found = np.flatnonzero(changes.is_selected(*checked_level(fdr, fwer)))
        return [changes.names[i] for i in found[np.argsort(-changes.ranges[found], kind="stable")]]

    def to_frame(self) -> Any:
        """A row for each feature, in the order of `feature_names`.

        Returns
        -------
        pandas.DataFrame of shape (n_features, 2 * n_results + 2)
            Each result has a column of values under its label, with NaN for a feature that it
            lacks, and later one named ``"<label> std_error"``. Then come ``change``, the second
            value less the first, and ``pvalue``. More than two results have a ``range`` in place of
            the change.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        pd, changes = pandas(), self._changes
        name, sizes = "range", changes.ranges
        if len(changes.labels) == 2:
            name, sizes = "change", changes.values[1] - changes.values[0]
        columns = [*changes.labels, *(f"{label} std_error" for label in changes.labels)]
        return pd.DataFrame(
            np.vstack([changes.values, changes.errors, sizes, changes.pvalue]).T,
            index=pd.Index(self.feature_names, name="feature"),
            columns=pd.Index([*columns, name, "pvalue"], dtype=object, tupleize_cols=False),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON: NaN becomes None, and a label its text.

        Returns
        -------
        dict
            ``feature_names`` and ``pvalue`` are lists. ``values``, ``std_error``, ``baseline_loss``
            and ``relative_loss`` are dicts by label. The last is the model's loss as a part of the
            best constant's, and ``loss_pvalue`` tests that it is the same in all. ``missing`` has
            the features that a result lacks, and ``untested`` the reason why one is left out.
            There are also ``method``, ``loss``, ``paired``, ``labels`` and ``format_version``.
        """
        changes, first = self._changes, self._changes.results[0]
        labels = [str(label) for label in changes.labels]
        by_label = {
            "values": changes.values.tolist(),
            "std_error": changes.errors.tolist(),
            "baseline_loss": [result.baseline_loss for result in changes.results],
            "relative_loss": changes.relative_losses.tolist(),
        }
        found = {
            "method": first.method,
            "loss": first.loss.name,
            "paired": changes.is_paired,
            "labels": labels,
            "feature_names": self.feature_names,
            "pvalue": changes.pvalue.tolist(),
            **{key: dict(zip(labels, own, strict=True)) for key, own in by_label.items()},
            "loss_pvalue": changes.loss_pvalue,
            "missing": {str(label): names for label, names in changes.missing.items()},
            "untested": {
                k: why.value for k, why in zip(labels, changes.obstacles, strict=True) if why
            },
        }
        return without_nan(found | FORMAT)

    def plot(self, ax: Any = None) -> Any:
        """Draw the features that differ, and then the largest others in grey.

        Two results are drawn as pairs of points, and more as a grid with a column for each.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure is made.

        Returns
        -------
        matplotlib Figure
            It holds the axes.

        Raises
        ------
        ImportError
            If matplotlib is not installed.
        """
        return changes_plots.draw(self._changes, ax)

    def __repr__(self) -> str:
        return as_listing(self._changes).text()

    def _repr_html_(self) -> str:
        return as_listing(self._changes, width=100).html()
