"""The few columns that a check or a local law looks at, which keeps their cost bounded."""

from typing import NamedTuple

import numpy as np

from .._tables.base import Columns
from .._tables.kinds import CATEGORICAL
from .._types import Floats, Ints
from .design import MISSING_CODE
from .linear.neighbours import NEIGHBOURS
from .linear.problems import Problems
from .linear.stage import LinearStage
from .local.law import View
from .roles import Roles

# A table of up to NEIGHBOURS design columns is seen whole. Of a wider one, this many are seen.
_WIDE_INPUTS = 8
_MAX_SCORES = 32


class Inputs(NamedTuple):
    columns: Ints
    # Targets whose linear predictions stand in for all the columns left out.
    scores: Ints
    # Which of the inputs the linear stage found to matter.
    strong: Ints

    def read(self, design: Floats, predicted: Floats) -> Floats:
        return np.vstack([design[self.columns], predicted[self.scores]])


def choose_partners(problems: Problems, neighbours: Ints) -> Ints:
    """For each target, the columns that its residuals are checked against, or -1."""
    partners = neighbours if problems.width <= NEIGHBOURS else neighbours[:, : _WIDE_INPUTS + 1]
    members = problems.group_of * problems.width + problems.targets
    is_own = np.isin(problems.group_of[:, None] * problems.width + partners, members)
    return np.where(is_own, -1, partners)


def choose_inputs(
    feature: int, problems: Problems, linear: LinearStage, has_classes: bool
) -> Inputs:
    targets, own = np.arange(*problems.offsets[feature : feature + 2]), problems.groups[feature]
    supports = linear.supports[targets[0] : targets[-1] + 1]
    weights = np.bincount(supports.indices, supports.data**2, problems.width)
    support = np.flatnonzero(weights)
    support = support[np.argsort(-weights[support].round(9), kind="stable")]
    if problems.width <= NEIGHBOURS:
        ranked, count = np.arange(problems.width), NEIGHBOURS
    elif len(own) == 1:
        ranked, count = linear.neighbours[targets[0]], _WIDE_INPUTS
    else:
        dependence = np.sum((problems.design[own] @ problems.design.T) ** 2, axis=0)
        ranked, count = (
            np.argsort(-dependence, kind="stable")[: len(own) + NEIGHBOURS],
            2 * _WIDE_INPUTS,
        )
    ranked = ranked[~np.isin(ranked, own)]
    listed = dict.fromkeys([*support[: count // 2], *ranked[: count // 2], *support, *ranked])
    columns = np.array(list(listed)[:count], dtype=np.int64)
    is_summed_up = linear.names[feature] == "lasso" and np.isin(support, columns).all()
    is_seen_whole = len(columns) == problems.width - len(own) and not has_classes
    scores = targets[: 0 if is_summed_up or is_seen_whole else _MAX_SCORES]
    strong = np.concatenate([np.isin(columns, support), np.ones(len(scores), dtype=bool)])
    return Inputs(columns, scores, np.flatnonzero(strong))


def view_of(roles: Roles, feature: int, table: Columns, inputs: Floats) -> View:
    design, numbers, codes = roles.design, [], []
    for column in roles.schema.features[feature].columns:
        values = table.values[column].astype(float)
        if roles.is_number[column]:
            position = design.of_column[column][0]
            numbers.append((values - design.centre[position]) / design.scale[position])
            codes.append(np.where(np.isnan(values), MISSING_CODE, 0.0))
        elif design.is_constant[column]:
            continue
        elif roles.schema.kinds[column] == CATEGORICAL:
            codes.append(design.codes(table, column))
        else:
            codes.append(np.where(np.isnan(values), np.inf, values))
    parts = numbers, codes if roles.has_classes[feature] else []
    return View(inputs, *(np.reshape(part, (len(part), inputs.shape[1])) for part in parts))
