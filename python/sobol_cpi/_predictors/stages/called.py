"""A model with no shortcut, called as it is on whatever the stages before it give."""

from dataclasses import replace

import numpy as np

from ..._kernels.api import Kernels
from ..._tables.base import Table
from ..._tables.schema import Feature
from ..changed_rows import calling_predictor
from ..model import Model
from .base import Changes, Head, Part, Scores

# Any number of copies may be due; the predictor keeps its batches within their bounds.
_MANY_COPIES = 64


class Called(Head):
    def __init__(self, model: Model, table: Table, part: Part) -> None:
        """The number of the `model`'s outputs is found here, unless they are labels."""
        copy = table.copy()
        output = np.array(model.call(copy))
        outputs = model.outputs if model.gives_labels else output.size // table.n_rows
        model = replace(model, outputs=outputs, writes_input=not table.equals(copy))
        self.base = model.as_matrix(output, table.n_rows)
        self.parts = (part._replace(is_single=output.dtype == np.float32),)
        self.is_read = np.ones(table.n_columns, dtype=bool)
        self._predictor = calling_predictor(
            model, table, self.base, _MANY_COPIES, takes_batches=True
        )

    def compute(self, changes: Changes, kernels: Kernels) -> Scores:
        columns = np.split(changes.columns.items, changes.columns.offsets[1:-1])
        features = [Feature("", tuple(own.tolist())) for own in columns]
        predicted = self._predictor.predict(features, changes.values, kernels)
        return Scores(predicted.reshape(-1, self.base.shape[1]))
