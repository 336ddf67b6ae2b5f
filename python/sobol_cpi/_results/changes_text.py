"""The words and the table of a comparison."""

from collections.abc import Callable

import numpy as np

from .._runtime.messages import listing
from .._types import Floats
from .changes import Changes, Obstacle
from .report_text import cell, value_text
from .result import MARKED_FDR
from .stored import EXPLAIN
from .text import Listing, first_names, number_text, pvalue_text, short_names

_MAX_ROWS = 30
# Of more results than this, the table gives only each feature's lowest and highest value.
_MAX_COLUMNS = 6
_LISTED = 8
# A factor between the constants' losses that is worth a remark.
_RESCALED = 1.25


def label_texts(changes: Changes, width: int = 20) -> list[str]:
    texts = [value_text(label) for label in changes.labels]
    short = short_names(texts, width)
    return [short[text] for text in texts]


def title(changes: Changes) -> str:
    first = changes.results[0]
    method = "explain" if first.method == EXPLAIN else first.method.partition("(")[0]
    return f"Comparison of {changes.quantity} ({method}, {first.loss.name}" + (
        ", paired)" if changes.is_paired else ")"
    )


def verdict(changes: Changes, shown: int) -> str:
    tested, count = np.count_nonzero(~np.isnan(changes.pvalue)), int(changes.is_different.sum())
    if not tested:
        return "No feature could be tested"
    return (
        f"{count:,} of {tested:,} features {'differs' if count == 1 else 'differ'} at a false "
        f"discovery rate of {MARKED_FDR:.0%}"
        + f"; {count - shown:,} of them not shown"
        * (count > shown)
    )


def loss_sentences(changes: Changes) -> list[str]:
    """State the model's loss in two results, or its extremes among more."""
    labels, loss = label_texts(changes), changes.results[0].loss
    if loss.name == "predictions":
        return ["Without y, the model's accuracy is not known."]
    is_small = np.array(
        [obstacle in (Obstacle.FEW_ROWS, Obstacle.FEW_GROUPS) for obstacle in changes.obstacles]
    )

    def stated(values: Floats, text_of: Callable[[float], str]) -> str:
        form, pair = "is {} in {} and {} in {}", [0, 1]
        if len(labels) > 2:
            known = np.where(is_small & ~is_small.all(), np.nan, values)
            form = "ranges from {} (in {}) to {} (in {})"
            pair = [int(np.nan_to_num(sign * known, nan=np.inf).argmin()) for sign in (1, -1)]
        return form.format(*(part for i in pair for part in (text_of(values[i]), labels[i])))

    test, losses = "not tested", np.array([result.baseline_loss for result in changes.results])
    if not np.isnan(pvalue := changes.loss_pvalue):
        text = pvalue_text(pvalue)
        test = f"p {text[0]} {text[1:]}" if text[0] == "<" else f"p = {text}"
        test = f"{'a clear' if pvalue <= MARKED_FDR else 'no clear'} difference, {test}"
    own = stated(1 - losses if loss.is_score else losses, lambda value: number_text(value, 4))
    relative = stated(changes.relative_losses, lambda value: cell(value, ".1%"))
    return [
        f"The model's {loss.title} {own}.",
        f"Relative to a constant guess, its loss {relative}: {test}.",
    ]


def remarks(changes: Changes) -> list[str]:
    """List what was not tested, or is in doubt."""
    lines, labels = changes.warnings, dict(zip(changes.labels, label_texts(changes), strict=True))
    lacking: dict[tuple[str, ...], list[str]] = {}
    for label, names in changes.missing.items():
        lacking.setdefault(tuple(names), []).append(labels[label])
    lines += [
        f"Not in {first_names(own, _LISTED, 20)}: {first_names(names, _LISTED, 34)}"
        for names, own in list(lacking.items())[:_LISTED]
    ]
    if len(lacking) > _LISTED:
        lines.append("More results lack features: see to_frame()")
    if changes.is_doubtful.any():
        lines.append(
            "? the sampler predicts it unequally well: the columns may relate otherwise, or "
            "X_train may differ"
        )
    constants = np.where(changes.is_tested, changes.constant_losses, np.nan)
    low, high = np.fmin.reduce(constants), np.fmax.reduce(constants)
    if changes.is_different.any() and high > _RESCALED * low:
        lines.append(
            f"A constant guess's loss ranges from {number_text(low, 3)} to {number_text(high, 3)}. "
            "All values are divided by it, so that alone can move them."
        )
    if changes.has_two_seeds:
        lines.append("With one random_state for both, the paired test finds smaller differences.")
    pairs = zip(changes.labels, changes.results, strict=True)
    if old := [label for label, result in pairs if result.version == 1]:
        lines.append(
            f"{listing(old)} was stored by release 0.2 or earlier, so its errors are approximate."
        )
    return lines


def as_listing(changes: Changes, width: int = 34) -> Listing:
    shown, labels = changes.ranking[:_MAX_ROWS].tolist(), label_texts(changes, 14)
    names, doubtful = short_names(changes.names, width), changes.is_doubtful
    is_pair, is_wide = len(labels) == 2, len(labels) > _MAX_COLUMNS

    def cells(values: Floats, tested: Floats) -> list[str]:
        if not is_wide:
            texts = [cell(one, "z.4f") for one in values]
            pairs = zip(texts, changes.is_tested, strict=True)
            texts = [text if is_tested or text == "-" else f"({text})" for text, is_tested in pairs]
            return texts + [cell(values[1] - values[0], "+z.4f")] * is_pair
        if np.isnan(tested).all():
            return ["-"] * 5
        low, high = np.nanargmin(tested), np.nanargmax(tested)
        numbers = (f"{one:z.4f}" for one in (np.nanmedian(tested), tested[low], tested[high]))
        median, lowest, highest = numbers
        return [median, lowest, labels[low], highest, labels[high]]

    tested = changes.tested_values
    rows = [
        [
            names[changes.names[feature]],
            *cells(changes.values[:, feature], tested[:, feature]),
            "-" if np.isnan(pvalue := changes.pvalue[feature]) else pvalue_text(pvalue),
            "*" * bool(changes.is_different[feature]) + "?" * bool(doubtful[feature]),
        ]
        for feature in shown
    ]
    columns = (
        ["median", "lowest", "in", "highest", "in"] if is_wide else labels + ["change"] * is_pair
    )
    notes = [f"* {verdict(changes, len(shown))}", *loss_sentences(changes), *remarks(changes)]
    if hidden := len(changes.names) - len(shown):
        notes.insert(0, f"... and {hidden:,} more: see to_frame()")
    return Listing(
        f"{title(changes)}: {_rows_text(changes)}",
        ["feature", *columns, "p-value", ""],
        rows,
        notes,
    )


def _rows_text(changes: Changes) -> str:
    counts = [result.n_rows for result in changes.results]
    if len(counts) == 2 and not changes.is_paired:
        return " and ".join(cell(count, ",.0f") for count in counts) + " rows"
    least, most = (cell(one.reduce(counts), ",.0f") for one in (np.fmin, np.fmax))
    return f"{len(counts):,} results of {least if least == most else f'{least} to {most}'} rows"
