"""What both kinds of result give in the same way."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._statistics.evidence import Evidence
from .._types import Array
from .listing import number_format


def frozen(array: Array) -> Array:
    """A view whose flag cannot be set back, since its buffer is read-only too."""
    return np.asarray(array.data.toreadonly())


def details(evidence: Evidence) -> str:
    rows = np.count_nonzero(evidence.sample.weights)
    folds = f", {len(evidence.splits)} folds" if len(evidence.splits) > 1 else ""
    loss, value = evidence.loss, evidence.baseline_loss
    style = number_format(np.array([max(value, 1 - value) if loss.is_score else value]))
    score = f" ({loss.title} {1 - value:{style}})" if loss.is_score else ""
    return f"{rows:,} test rows{folds}, baseline loss {value:{style}}{score}"


def overview(rounds: Sequence[Evidence], unscored: Sequence[str]) -> dict[str, Any]:
    """The diagnostics of the whole run."""
    splits = [split for evidence in rounds for split in evidence.splits]
    return {
        "route": ", ".join(dict.fromkeys(split.route for split in splits)),
        "reason": "; ".join(dict.fromkeys(split.reason for split in splits)),
        "loss": rounds[0].loss.name,
        "unscored": list(unscored),
    }


def pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas, or use to_dict.") from error
    return pandas


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
