"""Smooth nonlinear terms of a few inputs. Inputs and terms are rows; data rows are columns."""

import numpy as np

from ..._types import Floats
from .scales import NormalScores

_BUMP_CENTRES = np.array([-1.8, -0.6, 0.6, 1.8])
_BUMP_WEIGHT = 0.5
_SQUARE_WEIGHT = 0.25
_SCORE_LIMIT = 4.0
_KERNEL_INPUTS = 8
_ROWS_PER_CENTRE = 12
_KERNEL_WIDTHS = np.array([1.0, 0.25])


def bumps(scores: Floats) -> Floats:
    """Inputs by bumps by rows."""
    return np.exp(-0.7 * (scores[:, None] - _BUMP_CENTRES[:, None]) ** 2)


class AdditiveTerms:
    """For each input: itself, its normal score, and the square of and bumps along that score."""

    def __init__(self, inputs: Floats) -> None:
        self._scales = [NormalScores(values) for values in inputs]

    def __call__(self, inputs: Floats) -> Floats:
        """Inputs by terms by rows."""
        scores = np.empty_like(inputs)
        for row, scale in enumerate(self._scales):
            scores[row] = scale.forward(inputs[row]).clip(-_SCORE_LIMIT, _SCORE_LIMIT)
        plain = np.stack([inputs, scores, _SQUARE_WEIGHT * scores**2], axis=1)
        return np.concatenate([plain, _BUMP_WEIGHT * bumps(scores)], axis=1)


class InteractingTerms:
    """Additive terms weighted by each input's relevance, and Gaussian kernels on the top inputs."""

    def __init__(self, additive: Floats, coefficients: Floats, centres: int) -> None:
        """`coefficients` (targets by terms) are those of a first fit on the `additive` terms."""
        slopes = coefficients.reshape(len(coefficients), *additive.shape[:2])
        relevance = np.sqrt(np.einsum("tij,ijr->tir", slopes, additive).var(axis=2).sum(axis=0))
        self._weights = np.sqrt((relevance + 1e-9) / (relevance.max() + 1e-9))
        self._top = np.argsort(-self._weights.round(6), kind="stable")[:_KERNEL_INPUTS]
        points, rows = self._points(additive), additive.shape[2]
        count = int(np.clip(rows // _ROWS_PER_CENTRE, 2, centres))
        # Evenly spaced along the leading input, so the order of the rows does not matter.
        self._centres = points[
            :, np.argsort(points[0], kind="stable")[np.linspace(0, rows - 1, count).astype(int)]
        ]
        self._widths = np.resize(_KERNEL_WIDTHS, count)[:, None] * np.sum(
            self._weights[self._top] ** 2
        )

    def _points(self, additive: Floats) -> Floats:
        return additive[self._top, 1] * self._weights[self._top, None]

    def __call__(self, additive: Floats) -> Floats:
        points = self._points(additive)
        closeness = 2 * self._centres.T @ points
        closeness -= np.sum(points**2, axis=0)
        closeness -= np.sum(self._centres**2, axis=0)[:, None]
        closeness /= self._widths
        weighted = additive * self._weights[:, None, None]
        return np.vstack([flattened(weighted), _BUMP_WEIGHT * np.exp(closeness, out=closeness)])


def flattened(additive: Floats) -> Floats:
    return additive.reshape(-1, additive.shape[2])
