"""`Explanation`, which tells what drives a model, by how much, and which way."""

import os
from pathlib import Path
from typing import Any

from .._explaining.effects import Effect
from .._inference.equality import RowValues
from .._runtime.messages import check_size, listing
from .._types import Floats
from . import report_page, report_plots
from .common import pandas, without_nan
from .report import Report
from .report_text import as_listing
from .result import checked_level, frozen
from .segments import split_by
from .stored import EXPLAIN, FORMAT, comparison_entry


class Explanation:
    """Each feature's share of what a model explains, what only it tells, and its effect.

    Immutable, and made by `explain`. It has a row for each feature, and columns that are copies of
    one another share a row. Beyond 100 rows, the lesser columns share a last one. Arrays follow the
    order of `feature_names`. Their numbers are parts of the best constant's loss, so under squared
    error they are shares of the variance of y. ``print`` shows a table, and a notebook the page.

    Attributes
    ----------
    feature_names, direction : list of str
    members, stand_ins : list of tuple of str
    share, share_std_error, alone, unique, pvalue : ndarray of shape (n_features,)
    total, unattributed : float
    diagnostics : dict

    Examples
    --------
    >>> from sobol_cpi import datasets, explain
    >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
    >>> report = explain(function, X, y, random_state=0)
    >>> bool(abs(report.share.sum() + report.unattributed - report.total) < 1e-12)
    True
    """

    __slots__ = ("_report",)

    def __init__(self, report: Report) -> None:
        self._report = report

    @property
    def feature_names(self) -> list[str]:
        """The rows' names. Copies are joined by " + "."""
        return list(self._report.names)

    @property
    def members(self) -> list[tuple[str, ...]]:
        """The columns of each row."""
        return list(self._report.members)

    @property
    def share(self) -> Floats:
        """Each row's Shapley effect. All are 0 if the model is no better than a constant."""
        return frozen(self._report.share)

    @property
    def share_std_error(self) -> Floats:
        """The standard error of `share`, over the test rows and the sampled orderings."""
        return frozen(self._report.share_std_error)

    @property
    def total(self) -> float:
        """What the model gains over the best constant. Under squared error, that is its R²."""
        return self._report.total

    @property
    def unattributed(self) -> float:
        """`total` less the sum of the shares. It is negative if the model loses by overfitting."""
        return self._report.unattributed

    @property
    def alone(self) -> Floats:
        """What each row tells on its own: the first-order Sobol index."""
        return frozen(self._report.alone)

    @property
    def unique(self) -> Floats:
        """What is lost without each row, given all the others: Sobol-CPI."""
        return frozen(self._report.unique)

    @property
    def pvalue(self) -> Floats:
        """Unadjusted p-values for `unique`. They are NaN without y, and for the lesser columns."""
        return frozen(self._report.pvalue)

    @property
    def direction(self) -> list[str]:
        """How the prediction moves as each feature grows: "rises", "falls", "varies" or "flat"."""
        return [curve.direction for curve in self._report.curves]

    @property
    def stand_ins(self) -> list[tuple[str, ...]]:
        """For each row, the other rows that carry most of the same information."""
        return list(self._report.stand_ins)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the numbers were found, as a new dict.

        It has the keys of `ImportanceResult.diagnostics`, and also ``learnt_from`` (the rows behind
        the shares), ``outputs`` (what the curves are of) and ``warnings``. Each feature also has
        ``curve``, which is "draws", "alone" or "none".
        """
        report = self._report
        found = report.result.diagnostics
        note = "the lesser columns, which are not redrawn or tested"
        rest = {"kind": "group", "sampler": "none", "explained": float("nan"), "doubtful": False}
        features = {
            name: found["features"].get(name, rest | {"note": note}) | {"curve": curve.source}
            for name, curve in zip(report.names, report.curves, strict=True)
        }
        return found | {
            "features": features,
            "learnt_from": report.learnt_from,
            "outputs": list(report.outputs),
            "warnings": list(report.warnings),
        }

    def select(
        self,
        *,
        fdr: float | None = None,
        fwer: float | None = None,
        min_importance: float | None = None,
    ) -> list[str]:
        """The rows that tell something that no other does, from the largest `unique`.

        Parameters
        ----------
        fdr : float, optional
            False discovery rate, by Benjamini-Hochberg.
        fwer : float, optional
            Chance of any false discovery, by Holm.
        min_importance : float, optional
            Keep only the rows whose `unique` is shown to exceed this, in the units of `unique`.

        Returns
        -------
        list of str
            Some of `feature_names`.

        Raises
        ------
        ValueError
            Unless exactly one of `fdr` and `fwer` is given, or if there was no y.
        """
        report, (level, adjust) = self._report, checked_level(fdr, fwer)
        if not report.has_y:
            raise ValueError("Without y there are no p-values to select by. Pass y to explain.")
        least = None if min_importance is None else check_size("min_importance", min_importance)
        rows = report.is_selected(level, adjust, least).nonzero()[0].tolist()
        return [report.names[row] for row in sorted(rows, key=lambda row: -report.unique[row])]

    def effect(self, name: str) -> Effect:
        """How the prediction moves with one feature, while the others stay as they are.

        The curve comes from the feature's draws, so only from rows that can occur. If the other
        columns settle the feature, it is the mean prediction at each value instead, and its
        ``curve`` in `diagnostics` is "alone".

        Parameters
        ----------
        name : str
            One of `feature_names`, or a column of that row.

        Returns
        -------
        values, effect, low, high : named tuple of ndarray
            `values` are numbers or levels, and then NaN or None for a missing value. Copies go by
            their first column. `effect` is the prediction less its average, and `low` and `high`
            are its 95% band. Two classes give the second's probability. More classes or outputs
            each have a column. A value that no draw reaches has NaN, and a group of unlike columns
            has empty arrays.

        Raises
        ------
        ValueError
            If no row has this name or column.
        """
        report, text = self._report, str(name)
        rows = [row for row, own in enumerate(report.names) if own == text]
        rows += [row for row, own in enumerate(report.members) if text in own]
        if not rows:
            raise ValueError(f"name must be one of {listing(report.names)}; got {name!r}.")
        if rows[0] >= report.n_tested and text != report.names[-1]:
            raise ValueError(
                f"{name!r} is among the {report.names[-1]}, which have no curves. To get one, name "
                "it in the features of explain."
            )
        return Effect(*(one.copy() for one in report.curves[rows[0]].effect))

    def split(self, labels: Any) -> dict[Any, "Explanation"]:
        """The explanation of each segment of the test rows, without calling the model.

        A segment's numbers are parts of the loss of its own best constant. So they tell what drives
        the differences within it, and not what sets it apart from the others. If its columns are
        unlike those of the other rows, its shares are learnt again within it, from the predictions.

        Parameters
        ----------
        labels : array-like of shape (n_rows,)
            The segment of each row of X, such as its region or its month.

        Returns
        -------
        dict from label to Explanation
            Sorted by label, or in the order of categories. Pass it to `compare`.

        Raises
        ------
        ValueError
            If a label is missing, or the loss is not a mean over rows, as the AUC is not.
        """
        report = self._report
        return split_by(labels, report.result._pooled, lambda own: Explanation(report.take(own)))

    def _columns(self) -> dict[str, Any]:
        numbers = ("share", "share_std_error", "alone", "unique", "pvalue")
        return {name: getattr(self, name).tolist() for name in numbers} | {
            "direction": self.direction,
            "stand_ins": self.stand_ins,
            "members": self.members,
        }

    def to_frame(self) -> Any:
        """A row for each feature, in the order of `feature_names`.

        Returns
        -------
        pandas.DataFrame of shape (n_features, 8)
            The columns are ``share``, ``share_std_error``, ``alone``, ``unique``, ``pvalue``,
            ``direction``, ``stand_ins`` and ``members``.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        pd = pandas()
        return pd.DataFrame(self._columns(), index=pd.Index(self.feature_names, name="feature"))

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON: NaN becomes None, and a date its text.

        Returns
        -------
        dict
            The columns of `to_frame` as lists, with ``method``, ``feature_names``, ``total``,
            ``unattributed``, ``baseline_loss``, ``effects`` and ``diagnostics``.
            ``format_version`` and ``comparison`` let `compare` read it, also in later releases.
        """
        report = self._report
        effects = [
            {key: one.tolist() for key, one in curve.effect._asdict().items()}
            | {"values": [_plain(value) for value in curve.effect.values.tolist()]}
            for curve in report.curves
        ]
        head = {"method": EXPLAIN, "feature_names": self.feature_names}
        tail = {
            "total": self.total,
            "unattributed": self.unattributed,
            "baseline_loss": report.result.baseline_loss,
            "effects": effects,
            "diagnostics": self.diagnostics,
        }
        surrogate = {"id": report.shares.surrogate, "error": report.surrogate_error.tolist()}
        tail |= FORMAT | comparison_entry(report.result._pooled, report.ratios, surrogate=surrogate)
        return without_nan(head | self._columns() | tail)

    def _row_values(self) -> RowValues:
        return self._report.gains

    def plot(self, ax: Any = None, top: int | None = 20) -> Any:
        """Draw the largest shares, with the direction of each effect.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure is made.
        top : int or None, default=20
            How many features get a bar of their own; None is all. The others share one.

        Returns
        -------
        matplotlib Figure
            It holds the axes.

        Raises
        ------
        ImportError
            If matplotlib is not installed.
        """
        return report_plots.draw_shares(self._report, ax, top)

    def plot_effects(self, top: int | None = 9) -> Any:
        """Draw the effect curves of the features with the largest shares, on one scale.

        Parameters
        ----------
        top : int or None, default=9
            How many features to show; None is all.

        Returns
        -------
        matplotlib Figure
            It has a panel for each feature.

        Raises
        ------
        ImportError
            If matplotlib is not installed.
        """
        return report_plots.draw_effects(self._report, top)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """One page with a summary, the shares, the curves, the table and the warnings.

        It has no scripts and loads nothing, so it can be sent on. It needs no matplotlib.

        Parameters
        ----------
        path : str or path, optional
            A file to write the page to.

        Returns
        -------
        str
            The page.
        """
        page = report_page.page(self._report)
        if path is not None:
            Path(path).write_text(page, encoding="utf-8", errors="replace")
        return page

    def __repr__(self) -> str:
        return as_listing(self._report).text()

    def _repr_html_(self) -> str:
        return report_page.fragment(self._report)


def _plain(value: Any) -> Any:
    value = (
        value.item() if type(value).__module__ == "numpy" and value.dtype.kind in "fiub" else value
    )
    return value if value is None or isinstance(value, str | int | float) else str(value)
