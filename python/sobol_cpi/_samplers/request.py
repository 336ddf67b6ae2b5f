"""A built-in sampler as the user asked for it, and the paper's cross-fitting of one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._settings import Settings
from .._tables.columns import Columns, gather
from .._tables.schema import Schema
from .._types import Bools, Ints
from .columns import describe_columns
from .design import Design, fit_design
from .folds import fold_seeds
from .layout import NO_POSITION, Layout
from .regressions.predictions import Predictions, held
from .regressions.products import Products
from .regressions.regressors import Regressors, fit_regressors
from .regressions.stage import LinearMethod, fit_linear_stage


@dataclass(frozen=True)
class Request:
    # A name, or a scikit-learn regressor.
    sampler: Any
    schema: Schema
    seed: int
    # Whether the rows that it learns from are also the rows that it draws.
    cross_fits: bool
    # If so, the independent unit of each row, unless that is the row itself.
    units: Ints | None = None
    # A hierarchy scores a one-hot set as a group by itself.
    warns_of_sets: bool = True

    @property
    def method(self) -> LinearMethod:
        return LinearMethod(self.sampler) if isinstance(self.sampler, str) else LinearMethod.SPARSE

    @property
    def name(self) -> str:
        return self.sampler if isinstance(self.sampler, str) else type(self.sampler).__name__

    def regressors(
        self, train: Columns, design: Design, layout: Layout, is_drawn: Bools, settings: Settings
    ) -> Regressors | None:
        if isinstance(self.sampler, str):
            return None
        return fit_regressors(self.sampler, train, design, layout, is_drawn, self.seed, settings)

    def predict_by_fold(
        self,
        table: Columns,
        design: Design,
        layout: Layout,
        is_drawn: Bools,
        folds: Ints,
        settings: Settings,
    ) -> Predictions:
        """Each fold as predicted by a whole linear stage of the others, in the units of `design`.

        A named sampler is the paper's procedure, whose penalties too are chosen without the fold.
        """
        positions, kernels = layout.slot_positions(design.column_positions), settings.kernels
        predicted = held(len(positions), len(folds))
        for fold, seed in enumerate(fold_seeds(self.seed)):
            train = table.take(np.flatnonzero(folds != fold))
            own = fit_design(describe_columns(train, self.schema.kinds, kernels), train.rows)
            own_positions = layout.slot_positions(own.column_positions)
            if not len(slots := np.flatnonzero(own_positions != NO_POSITION)):
                continue
            products = Products(own.encode(train, kernels))
            stage = fit_linear_stage(products, own, layout, self.method, kernels)
            matrix = own.encode(table.take(np.flatnonzero(folds == fold)), kernels)
            found = stage.regressions.predictions(matrix)
            if regressors := replace(self, seed=seed).regressors(
                train, own, layout, is_drawn, settings
            ):
                found = regressors.in_place_of(found, matrix)
            values = own.in_units(found(slots), own_positions[slots])
            predicted[np.ix_(slots, folds == fold)] = design.standardised(values, positions[slots])
        return partial(gather, predicted)
