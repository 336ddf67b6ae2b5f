"""The paper's sampler with a scikit-learn regressor of the user's choice, cloned per column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._estimators.refitting import seeded_copy
from ..._runtime.progress import progress_bar
from ..._runtime.workers import map_workers
from ..._settings import Settings
from ..._tables.columns import Columns
from ..._types import Bools, Floats, Ints
from ..design import Design
from ..layout import Layout
from ..matrix import Matrix
from .predictions import Predictions


@dataclass(frozen=True)
class Regressors:
    """Regressions on the design in its original units, as the user's regressor would expect."""

    design: Design
    # By slot: its own position, all those of its feature, and the fitted regressor.
    models: Mapping[int, tuple[int, Ints, Any]]

    def in_place_of(self, linear: Predictions, matrix: Matrix) -> Predictions:
        """These predictions for the slots that have a regressor, and `linear` for the others."""
        design, raw, known = self.design, _in_units(self.design, matrix), {}
        for slot, (position, own, model) in self.models.items():
            others = np.delete(raw, own, axis=0).T
            found = np.full(len(others), model) if np.isscalar(model) else model.predict(others)
            if np.size(found) != len(others) or not np.isfinite(found).all():
                raise ValueError(
                    f"sampler {type(model).__name__} must predict one finite number for each row."
                )
            known[slot] = design.standardised(np.ravel(found), np.array([position]))[0]

        def predictions(slots: Ints) -> Floats:
            pairs = zip(slots.tolist(), linear(slots), strict=True)
            return np.array([known.get(slot, other) for slot, other in pairs])

        return predictions


def fit_regressors(
    regressor: Any,
    train: Columns,
    design: Design,
    layout: Layout,
    is_drawn: Bools,
    seed: int,
    settings: Settings,
) -> Regressors:
    """One clone for each many-valued column of the features that `is_drawn` marks."""
    is_number = design.facts.is_many_valued[layout.slot_columns]
    slots = np.flatnonzero(is_number & is_drawn[layout.slot_features])
    own = layout.feature_positions(design.column_positions).take(layout.slot_features[slots])
    positions = layout.slot_positions(design.column_positions)
    raw = _in_units(design, design.encode(train, settings.kernels))
    jobs = [
        (own.get(job), train[column].astype(float))
        for job, column in enumerate(layout.slot_columns[slots])
    ]
    shared, models = (seeded_copy(regressor, seed), raw), {}
    with progress_bar(settings.progress, len(jobs), "Fitting the sampler") as advance:
        for job, model in enumerate(map_workers(_fit, shared, jobs, settings.workers)):
            models[slots[job]] = positions[slots[job]], own.get(job), model
            advance(1)
    return Regressors(design, models)


def _in_units(design: Design, matrix: Matrix) -> Floats:
    return design.in_units(matrix.whole(), np.arange(matrix.width))


def _fit(shared: tuple[Any, Floats], job: tuple[Ints, Floats]) -> Any:
    (regressor, raw), (own, values) = shared, job
    seen = ~np.isnan(values)
    others = np.delete(raw, own, axis=0).T[seen]
    return (
        seeded_copy(regressor, 0).fit(others, values[seen]) if others.size else values[seen].mean()
    )
