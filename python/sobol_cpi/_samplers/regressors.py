"""The paper's sampler with a scikit-learn regressor of the user's choice, cloned per column."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.estimators import seeded_clone
from .._runtime.progress import progress_bar
from .._runtime.workers import map_workers
from .._settings import Settings
from .._types import Floats


class Regressors:
    """Regressions on the design in its original units, as the user's regressor would expect."""

    def __init__(
        self,
        regressor: Any,
        raw: Floats,
        jobs: dict[int, tuple[Sequence[int], Floats]],
        seed: int,
        settings: Settings,
    ) -> None:
        """`jobs` gives, for each target, its feature's design columns and its own values."""
        self._excluded = {target: own for target, (own, _) in jobs.items()}
        self._models = {}
        fitted = map_workers(
            _fit, (seeded_clone(regressor, seed), raw), jobs.values(), settings.workers
        )
        with progress_bar(settings.progress, len(jobs), "Fitting the sampler") as advance:
            for target, model in zip(jobs, fitted, strict=True):
                self._models[target] = model
                advance(1)

    def predict(self, raw: Floats) -> dict[int, Floats]:
        predictions = {}
        for target, model in self._models.items():
            others = np.delete(raw, self._excluded[target], axis=0).T
            predicted = np.full(len(others), model) if np.isscalar(model) else model.predict(others)
            if np.size(predicted) != len(others) or not np.isfinite(predicted).all():
                raise ValueError(
                    f"sampler {type(model).__name__} must predict one finite number for each row."
                )
            predictions[target] = np.ravel(predicted)
        return predictions


def _fit(shared: tuple[Any, Floats], job: tuple[Sequence[int], Floats]) -> Any:
    (regressor, raw), (own, values) = shared, job
    seen = ~np.isnan(values)
    others = np.delete(raw, own, axis=0).T[seen]
    return (
        seeded_clone(regressor, 0).fit(others, values[seen]) if others.size else values[seen].mean()
    )
