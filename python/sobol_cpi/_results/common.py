"""What `ImportanceResult` and `HierarchyResult` report in the same way."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inference.folds import PooledResult
from .text import number_text


def details(pooled: PooledResult) -> str:
    """Describe the test rows and the model's loss, for a heading."""
    rows = np.count_nonzero(pooled.differences.weights)
    folds = f", {len(pooled.routes)} folds" if len(pooled.routes) > 1 else ""
    loss, value = pooled.loss, pooled.baseline_loss
    score = f" ({loss.title} {1 - value:.3f})" if loss.is_score else ""
    return f"{rows:,} test rows{folds}, baseline loss {number_text(value, 4)}{score}"


def overview(levels: Sequence[PooledResult], unscored: Sequence[str]) -> dict[str, Any]:
    """Collect the diagnostics of the whole run."""
    return {
        "route": ", ".join(dict.fromkeys(route for level in levels for route in level.routes)),
        "reason": "; ".join(dict.fromkeys(reason for level in levels for reason in level.reasons)),
        "loss": levels[0].loss.name,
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
    if isinstance(value, list | tuple):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
