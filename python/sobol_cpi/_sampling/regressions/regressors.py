"""The paper's sampler with a scikit-learn regressor of the user's choice, cloned per column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.columns import Columns
from ..._models.copies import seeded_copy
from ..._runtime.parallel import Settings, run_jobs
from ..._types import Bools, Floats, Ints
from ..design import Design, Matrix
from ..layout import Layout
from .stage import Predictions


@dataclass(frozen=True)
class Regressors:
    """Regressions on the design in its original units, as the user's regressor would expect."""

    design: Design
    # For each drawn column: its own design column, all those of its feature, and its regressor.
    models: Mapping[int, tuple[int, Ints, Any]]

    def in_place_of(self, linear: Predictions, matrix: Matrix) -> Predictions:
        """Predict the drawn columns that have a regressor, and leave the others to `linear`."""
        design, raw, known = self.design, _in_units(self.design, matrix), {}
        for drawn, (design_column, own, model) in self.models.items():
            others = np.delete(raw, own, axis=0).T
            found = np.full(len(others), model) if np.isscalar(model) else model.predict(others)
            if np.size(found) != len(others) or not np.isfinite(found).all():
                raise ValueError(
                    f"sampler {type(model).__name__} must predict one finite number for each row."
                )
            known[drawn] = design.standardised(np.ravel(found), np.array([design_column]))[0]

        def predictions(drawn: Ints) -> Floats:
            pairs = zip(drawn.tolist(), linear(drawn), strict=True)
            return np.array([known.get(column, other) for column, other in pairs])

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
    """Fit a clone for each many-valued column of the features that `is_drawn` marks."""
    is_number = design.facts.is_many_valued[layout.table_columns]
    drawn = np.flatnonzero(is_number & is_drawn[layout.column_features]).tolist()
    by_feature, firsts = layout.design_columns(design), layout.first_design_columns(design)
    own = [by_feature.get(feature) for feature in layout.column_features[drawn]]
    jobs = list(zip(own, train[layout.table_columns[drawn]].astype(float), strict=True))
    shared = seeded_copy(regressor, seed), _in_units(design, design.encode(train))
    fitted = run_jobs(_fit, shared, jobs, settings, "Fitting the sampler")
    return Regressors(
        design, dict(zip(drawn, zip(firsts[drawn], own, fitted, strict=True), strict=True))
    )


def _in_units(design: Design, matrix: Matrix) -> Floats:
    return design.in_units(matrix.whole(), np.arange(matrix.width))


def _fit(shared: tuple[Any, Floats], job: tuple[Ints, Floats]) -> Any:
    """Fit one regressor. With no other column, the mean stands in for it."""
    (regressor, raw), (own, values) = shared, job
    seen = ~np.isnan(values)
    others = np.delete(raw, own, axis=0).T[seen]
    return (
        seeded_copy(regressor, 0).fit(others, values[seen]) if others.size else values[seen].mean()
    )
