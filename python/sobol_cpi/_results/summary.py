"""What the table and the plot of an `ImportanceResult` show, and the rows of that table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._losses.loss import LossLabel
from .._runtime.messages import listing
from .._types import Bools, Floats, Ints
from .text import Listing, estimate_columns, first_names, pvalue_text, remarks, short_names

_MAX_ROWS = 30
_NAMED_HIDDEN = 4
# Independent columns account for about all that a model explains.
_LITTLE = 0.25
_HEADER = ("feature", "importance", "std error", "normalized", "p-value", "")


class Summary(NamedTuple):
    method: str
    loss: LossLabel
    details: str
    test: str | None
    fdr: float
    names: Sequence[str]
    columns: dict[str, Floats]
    discovered: Bools
    doubtful: Bools
    # Whether the projected covariance test has taken back each feature's small p-value.
    overturned: Bools
    # For each feature, the columns that tell nearly all that it does.
    stand_ins: Sequence[Sequence[str]]
    # The share of the model's gain on a constant that the importances add up to, or NaN.
    accounted_for: float
    # Their keys in `by_loss`.
    other_losses: Sequence[str]
    has_offset: bool
    # Whether the importances and their errors are parts of the best constant's loss.
    is_normalized: bool = False

    def on_normalized_scale(self, errors: Floats) -> "Summary":
        columns = self.columns | {"importance": self.columns["normalized"], "std_error": errors}
        return self._replace(columns=columns, is_normalized=True)

    @property
    def ranking(self) -> Ints:
        return np.argsort(-self.columns["importance"], kind="stable")

    @property
    def is_idle(self) -> Bools:
        """Whether each feature changes no row's loss, so that it has no error to show."""
        return (self.columns["importance"] == 0) & (self.columns["std_error"] == 0)

    @property
    def is_inflated(self) -> Bools:
        """Whether each importance looks real, though its test puts it down to the sampler."""
        return self.overturned & (self.columns["importance"] > 2 * self.columns["std_error"])

    def verdict(self, shown: Ints) -> str:
        if not self.test:
            return f"Not tested: {self.method} has no valid p-values"
        count = int(self.discovered.sum())
        hidden = count - int(self.discovered[shown].sum())
        return (
            f"{count:,} of {len(self.names):,} discovered at a false discovery rate of "
            f"{self.fdr:.0%} ({self.test} test)" + f"; {hidden:,} of them not shown" * (hidden > 0)
        )

    def stand_in_text(self, feature: int, width: int = 34, count: int = 3) -> str:
        """Name up to `count` of a feature's stand-ins, or give "" if it has none."""
        if not (names := self.stand_ins[feature]):
            return ""
        return f"tied to {first_names(names, count, width)}"

    def remarks(self, shown: Ints) -> list[str]:
        values, errors = (self.columns[key][shown] for key in ("importance", "std_error"))
        lines = remarks(values, errors, self.discovered[shown])
        if self.has_offset and self.test:
            lines.append("Features get no credit for what the offset tells already.")
        has_stand_ins = np.array([bool(names) for names in self.stand_ins])
        if has_stand_ins[shown].any():
            lines.append(
                "tied to x: the other columns, above all x, nearly determine the feature. It "
                "scores low even if it matters."
            )
        has_stand_ins[shown] = False
        if hidden := np.flatnonzero(has_stand_ins).tolist():
            short = short_names([self.names[one] for one in hidden[:_NAMED_HIDDEN]])
            pairs = [
                f"{short[self.names[one]]} {self.stand_in_text(one, count=1)}"
                for one in hidden[:_NAMED_HIDDEN]
            ]
            more = len(hidden) - len(pairs)
            lines.append(
                "Not shown, but low scores may hide a use: "
                + "; ".join(pairs)
                + f"; and {more:,} more in diagnostics" * (more > 0)
            )
        return lines


def as_listing(summary: Summary, width: int = 34) -> Listing:
    shown = summary.ranking[:_MAX_ROWS]
    title = f"{summary.method}, {summary.loss.name}: {summary.details}"
    return Listing(title, _HEADER, _rows(summary, shown, width), _footnotes(summary, shown))


def _rows(summary: Summary, shown: Ints, width: int) -> list[list[str]]:
    columns, labels, rows = summary.columns, short_names(summary.names, width), []
    estimates = estimate_columns(columns["importance"][shown], columns["std_error"][shown])
    marks = {"*": summary.discovered, "?": summary.doubtful, "~": summary.is_inflated}
    for feature, value, error in zip(shown, *estimates, strict=True):
        remark = "".join(mark for mark, applies in marks.items() if applies[feature])
        if stand_ins := summary.stand_in_text(feature, width):
            remark = f"{remark:2}{stand_ins}"
        rows.append(
            [
                labels[summary.names[feature]],
                value,
                error,
                f"{columns['normalized'][feature]:z.4f}",
                pvalue_text(columns["pvalue"][feature]) if summary.test else "-",
                remark,
            ]
        )
    return rows


def _footnotes(summary: Summary, shown: Ints) -> list[str]:
    notes = []
    if hidden := len(summary.names) - len(shown):
        notes.append(f"... and {hidden:,} more: see to_frame()")
    notes.append("* " * bool(summary.test) + summary.verdict(shown))
    if summary.doubtful.any():
        count = int(summary.doubtful.sum())
        notes.append(f"? {count:,} doubtful, so the p-value may be too small: see diagnostics")
    if summary.is_inflated[shown].any():
        notes.append("~ the importance may be due to the sampler: other columns tell the same")
    notes += summary.remarks(shown)
    if summary.accounted_for < _LITTLE:
        notes.append(
            f"These add up to only {summary.accounted_for:.0%} of what the model explains: "
            "features may stand in for one another."
        )
        notes.append(
            "For shares that add up, use explain. For groups that matter, hierarchical_importance."
        )
    if summary.other_losses:
        notes.append(f"by_loss also has {listing(summary.other_losses)}.")
    return notes
