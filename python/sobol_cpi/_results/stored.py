"""The format of `to_dict`: writing what a comparison needs, and reading every version of it.

Version 1 has no ``format_version``. Version 2 adds that, and the entry ``comparison``.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._inference.differences import LossDifferences
from .._inference.equality import Ratios
from .._inference.folds import PooledResult
from .._losses.loss import LossLabel
from .._losses.metrics import label_of
from .._runtime.messages import is_integer, is_number
from .._types import Bools, Floats

FORMAT = {"format_version": 2}
EXPLAIN = "explain"

_IMPORTANCE_COLUMNS = ("importance", "std_error", "ci_low", "ci_high", "normalized", "pvalue")
_SHARE_COLUMNS = ("share", "share_std_error", "alone", "unique", "pvalue")
# The range of the numbers under a key, if it is limited.
_RANGES = {
    **dict.fromkeys(["std_error", "share_std_error", "error", "scale_error"], (0, math.inf)),
    **dict.fromkeys(["freedom", "effective_rows", "effective_units", "n_rows"], (0.5, math.inf)),
    "pvalue": (0, 1),
    "correlation": (-1, 1),
}
_NORMAL_QUANTILE = float(special.ndtri(0.975))


class Stored(NamedTuple):
    """What `compare` knows of one result."""

    version: int
    method: str
    loss: LossLabel
    has_offset: bool
    names: Sequence[str]
    # What each is matched by in other results: its name, or in an explanation its columns.
    keys: Sequence[Any]
    # Whether the sampler's fit to each is doubtful, and the share of it that the sampler explains.
    is_doubtful: Bools
    explained: Floats
    features: Ratios
    # For an explanation: what tells its surrogate from others, and each share's error due to it.
    surrogate: str
    surrogate_error: Floats
    # The model's loss, and that as a part of the best constant's.
    baseline_loss: float
    relative_loss: Ratios
    n_rows: float
    # Kish's effective numbers of rows, and of the groups or rows that are independent.
    effective_rows: float
    effective_units: float
    # If the sampler, or the model, was cross-fitted within the test rows: their number. Else NaN.
    learnt_rows: float


def model_losses(pooled: PooledResult) -> LossDifferences:
    """Wrap the model's own loss on each row like the loss differences of one feature."""
    return pooled.differences.with_values(pooled.rows.by_row(pooled.rows.baseline_losses)[None])


def comparison_entry(pooled: PooledResult, features: Ratios, **more: Any) -> dict[str, Any]:
    """Write all that a comparison needs beyond the columns of `to_frame`."""
    rows, loss = pooled.differences, Ratios.of(model_losses(pooled), pooled)
    errors = {key: values.tolist() for key, values in features._asdict().items() if key != "value"}
    return {
        "comparison": {
            "loss_title": pooled.loss.title,
            "is_score": pooled.loss.is_score,
            "has_offset": pooled.has_offset,
            "n_rows": int(np.count_nonzero(rows.weights)),
            "effective_rows": rows.effective_rows,
            "effective_units": rows.effective_size,
            "learnt_rows": pooled.learnt_rows,
            "features": errors,
            "relative_loss": {key: values.tolist() for key, values in loss._asdict().items()},
            **more,
        }
    }


class _Entries(NamedTuple):
    """A part of a stored dict, whose entries are validated as they are read."""

    entries: Mapping[str, Any]
    # What the user calls the whole dict.
    subject: str

    def damaged(self, key: str, wanted: str) -> ValueError:
        problem = f"its {key!r} is not {wanted}" if key in self.entries else f"it has no {key!r}"
        return ValueError(
            f"{self.subject} is damaged, or is not the to_dict() of an ImportanceResult or an "
            f"Explanation: {problem}. Store that dict whole, and load it with json.load."
        )

    def get(self, key: str, kind: Any, wanted: str) -> Any:
        if not isinstance(value := self.entries.get(key), kind):
            raise self.damaged(key, wanted)
        return value

    def part(self, key: str) -> "_Entries":
        return _Entries(self.get(key, Mapping, "a dict"), self.subject)

    def numbers(self, key: str, count: int) -> Floats:
        """Read a list of numbers, in which None stands for NaN."""
        values = self.get(key, list | tuple, "a list")
        if len(values) != count or not all(_is_in_range(value, key) for value in values):
            raise self.damaged(key, f"a list of {count:,} valid numbers")
        return np.array(values, dtype=float)

    def number(self, key: str, *, may_be_nan: bool = False) -> float:
        value = self.entries.get(key, "absent")
        if not _is_in_range(value, key) or not (
            may_be_nan or (value is not None and value == value)
        ):
            raise self.damaged(key, "a valid number")
        return np.nan if value is None else float(value)

    def ratios(self, value: Floats) -> Ratios:
        return Ratios(value, *(self.numbers(key, len(value)) for key in Ratios._fields[1:]))


def _is_in_range(value: Any, key: str) -> bool:
    low, high = _RANGES.get(key, (-math.inf, math.inf))
    # A store other than strict JSON may turn None back into NaN.
    is_nan = value is None or (isinstance(value, float) and math.isnan(value))
    return is_nan or (is_number(value) and low <= value <= high and abs(value) < 1e308)


def read(stored: Mapping[str, Any], subject: str) -> Stored:
    """Validate the `to_dict` of a result, from this release or an earlier one."""
    entries, version = _Entries(stored, subject), stored.get("format_version", 1)
    if not is_integer(version) or version < 1:
        raise entries.damaged("format_version", "a whole number from 1")
    if version > FORMAT["format_version"]:
        raise ValueError(
            f"{subject} has format version {version}, but this release of sobol-cpi reads only up "
            f"to version {FORMAT['format_version']}. Upgrade sobol-cpi."
        )
    if "linkage" in stored:
        raise ValueError(
            f"{subject} is a hierarchy, whose groups differ from run to run. To compare groups, "
            "pass them to conditional_importance as features."
        )
    method, names = entries.get("method", str, "text"), _names(entries, "feature_names")
    if version == 1 and method == EXPLAIN:
        raise entries.damaged("format_version", "2 or more, as that of any explanation is")
    columns = {
        key: entries.numbers(key, len(names))
        for key in (_SHARE_COLUMNS if method == EXPLAIN else _IMPORTANCE_COLUMNS)
    }
    diagnostics = entries.part("diagnostics")
    by_feature, loss = diagnostics.part("features"), diagnostics.get("loss", str, "text")
    is_doubtful, explained = np.zeros(len(names), dtype=bool), np.full(len(names), np.nan)
    surrogate, surrogate_error = "", np.zeros(len(names))
    if method == EXPLAIN:
        own = entries.part("comparison").part("surrogate")
        surrogate, surrogate_error = own.get("id", str, "text"), own.numbers("error", len(names))
    else:
        for index, own in enumerate(map(by_feature.part, names)):
            is_doubtful[index] = own.get("doubtful", bool, "true or false")
            explained[index] = own.number("explained", may_be_nan=True)
    baseline_loss = entries.number("baseline_loss")
    if version == 1:
        rest = _from_version_1(columns, baseline_loss, loss)
    else:
        rest = _from_version_2(
            entries, columns["share" if method == EXPLAIN else "normalized"], loss
        )
    return Stored(
        version=version,
        method=method,
        names=names,
        keys=_members(entries, len(names)) if method == EXPLAIN else names,
        is_doubtful=is_doubtful,
        explained=explained,
        surrogate=surrogate,
        surrogate_error=surrogate_error,
        baseline_loss=baseline_loss,
        **rest,
    )


def _names(entries: _Entries, key: str) -> list[str]:
    names = entries.get(key, list | tuple, "a list")
    if not names or not all(isinstance(one, str) for one in names) or len({*names}) < len(names):
        raise entries.damaged(key, "a list of distinct names")
    return list(names)


def _members(entries: _Entries, count: int) -> list[frozenset[str]]:
    rows = entries.get("members", list | tuple, "a list")
    found = [frozenset(_names(entries._replace(entries={"members": r}), "members")) for r in rows]
    if len({*found}) != count or len(found) != count:
        raise entries.damaged("members", "a list with the columns of each feature")
    return found


def _from_version_2(entries: _Entries, values: Floats, loss: str) -> dict[str, Any]:
    own = entries.part("comparison")
    is_score, has_offset = (
        own.get(key, bool, "true or false") for key in ("is_score", "has_offset")
    )
    relative_loss = own.part("relative_loss")
    return {
        "loss": LossLabel(loss, own.get("loss_title", str, "text"), is_score),
        "has_offset": has_offset,
        "features": own.part("features").ratios(values),
        "learnt_rows": own.number("learnt_rows", may_be_nan=True),
        "relative_loss": relative_loss.ratios(relative_loss.numbers("value", 1)),
        **{key: own.number(key) for key in ("n_rows", "effective_rows", "effective_units")},
    }


def _from_version_1(columns: Mapping[str, Floats], baseline: float, loss: str) -> dict[str, Any]:
    """Recover what version 1 did not state from its intervals.

    The upper end of each is ``importance + quantile * (std_error + constant's loss / units)``. The
    units are rows and the quantile is the normal's, or they are groups and it is Student's.
    """
    importance, errors, value = (columns[key] for key in ("importance", "std_error", "normalized"))
    halves, largest = columns["ci_high"] - importance, np.argmax(np.abs(value))
    low, high = np.argmin(errors), np.argmax(errors)
    with np.errstate(all="ignore"):
        unit, quantile = importance[largest] / value[largest], _NORMAL_QUANTILE
        if errors[high] > 1.001 * errors[low]:
            quantile = (halves[high] - halves[low]) / (errors[high] - errors[low])
        units = unit / (halves[low] / quantile - errors[low])
    units = float(units) if 0 < units < np.inf else np.nan
    has_groups = quantile > _NORMAL_QUANTILE * (1 + 1e-6)

    # The error of the constant's loss is not known. It is taken to be that of a normal y's
    # variance, and not to cancel any of the error of the importances, as it mostly does.
    label, ones = label_of(loss), np.ones(len(value))
    scale_error = np.sqrt(2 / units)
    error = np.hypot(errors / unit, value * scale_error)
    correlation = -value * scale_error / error.clip(1e-300)
    unknown = np.full(1, np.nan)
    return {
        "loss": label,
        "has_offset": False,
        "learnt_rows": np.nan,
        "features": Ratios(value, error, (units - 1) * ones, scale_error * ones, correlation),
        "relative_loss": Ratios(np.array([baseline / unit]), *[unknown] * 4),
        **dict.fromkeys(["n_rows", "effective_rows"], np.nan if has_groups else np.round(units, 6)),
        "effective_units": np.round(units, 6),
    }
