"""The lasso path by homotopy, with a point on it chosen by generalised cross-validation."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._types import Array, Bools, Floats, Ints

# Rows, most terms, whether to refit by least squares, cost of a term, floor of the penalty.
Rule = tuple[int, int, bool, float, float]

_TINY = 1e-11


class _Solution(NamedTuple):
    support: Ints
    coefficients: Floats
    penalty: float
    error: float


def lasso_shared(
    gram: Array, targets: Ints, excluded: tuple[Ints, Ints], rule: Rule
) -> list[Array]:
    """Regress each target on the other columns by the lasso, from one Gram matrix.

    Parameters
    ----------
    gram : ndarray of shape (columns, columns)
        Mean products of centred columns.
    targets : ndarray of shape (count,)
        The columns to regress.
    excluded : tuple of ndarray
        Offsets of shape (count + 1,), and the further columns that each target may not use.
    rule : tuple of (int, int, bool, float, float)
        The number of rows, the most terms, whether to refit each support by least squares, a cost
        per term added to the log error, and the multiple of the residual standard deviation at
        which the penalty stops falling.

    Returns
    -------
    list of five ndarrays
        The offsets, columns and coefficients in compressed-row form, with a row for each target;
        then the penalties and the errors, each of shape (count,).

    Examples
    --------
    >>> gram, nothing = np.array([[1, 0.5], [0.5, 1]]), (np.array([0, 0]), np.zeros(0, dtype=int))
    >>> lasso_shared(gram, np.array([0]), nothing, (100, 1, True, 0.0, 0.0))[2].round(3).tolist()
    [0.5]
    """
    gram, solutions = np.asarray(gram, dtype=float), []
    for target, (start, stop) in zip(targets, pairwise(excluded[0]), strict=True):
        allowed = np.ones(len(gram), dtype=bool)
        allowed[target] = allowed[excluded[1][start:stop]] = False
        solutions.append(
            _solve(gram.__getitem__, gram[target], gram[target, target], allowed, rule)
        )
    return _compress(solutions)


def lasso_screened(
    design: Array, targets: Ints, candidates: tuple[Ints, Ints], rule: Rule
) -> list[Array]:
    """Regress each target on its own candidates by the lasso.

    Parameters
    ----------
    design : ndarray of shape (columns, rows)
        Centred columns.
    targets : ndarray of shape (count,)
        The columns to regress.
    candidates : tuple of ndarray
        Offsets of shape (count + 1,), and the columns that each target may use.
    rule : tuple of (int, int, bool, float, float)
        As in `lasso_shared`.

    Returns
    -------
    list of five ndarrays
        The offsets, columns and coefficients in compressed-row form, with a row for each target;
        then the penalties and the errors, each of shape (count,).

    Examples
    --------
    >>> design = np.random.default_rng(0).normal(size=(2, 100))
    >>> design[0] += design[1]
    >>> candidates = np.array([0, 1]), np.array([1])
    >>> lasso_screened(design, np.array([0]), candidates, (100, 1, True, 0.0, 0.0))[1].tolist()
    [1]
    """
    solutions = []
    for target, (start, stop) in zip(targets, pairwise(candidates[0]), strict=True):
        listed = candidates[1][start:stop]
        columns = design[np.append(listed, target)].astype(float)
        gram = columns @ columns.T / design.shape[1]
        products = gram[:-1, :-1].__getitem__
        solution = _solve(products, gram[-1, :-1], gram[-1, -1], listed != target, rule)
        solutions.append(solution._replace(support=listed[solution.support]))
    return _compress(solutions)


def _compress(solutions: list[_Solution]) -> list[Array]:
    supports, coefficients, penalties, errors = zip(*solutions, strict=True)
    offsets = np.cumsum([0, *map(len, supports)])
    flat = np.concatenate(supports), np.concatenate(coefficients)
    return [offsets, *flat, np.array(penalties), np.array(errors)]


def _solve(
    products: Callable[[Ints], Floats],
    correlations: Floats,
    total: float,
    allowed: Bools,
    rule: Rule,
) -> _Solution:
    rows, max_terms, refit, term_cost, floor = rule
    correlations, variance = correlations.copy(), total
    penalty = np.abs(correlations[allowed]).max(initial=0.0)
    active, signs, coefficients = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
    best = _Solution(active, coefficients, penalty, total / (1 - 1 / rows) ** 2)
    best_score = best.error
    for _ in range(8 * max_terms + 8):
        block, terms = products(active), len(active)
        direction = np.linalg.solve(block[:, active], signs)
        slopes = direction @ block
        distances = np.column_stack([penalty - correlations, penalty + correlations])
        rates = np.column_stack([1 - slopes, 1 + slopes])
        entries = _steps(distances, rates, allowed[:, None] & (rates > _TINY)).min(axis=1)
        exits = _steps(-coefficients, direction, signs * direction < 0)
        knot = np.argmin(steps := np.concatenate([[penalty], entries, exits])) - 1
        step, curvature = steps[knot + 1], signs @ direction
        # Least squares on this support is where the segment would end at a penalty of zero.
        reach = penalty if refit else step
        error = max(variance - curvature * reach * (2 * penalty - reach), 0.0)
        error /= (1 - (terms + 1) / rows) ** 2
        score = error * np.exp(term_cost * terms)
        if terms and step > _TINY * penalty and score < best_score:
            best = _Solution(active, coefficients + reach * direction, penalty - step, error)
            best_score = score
        variance -= curvature * step * (2 * penalty - step)
        penalty -= step
        correlations -= step * slopes
        coefficients = coefficients + step * direction
        patience = len(best.support) + max(len(best.support) // 2, 5 if refit else 12)
        if knot < 0 or best.error <= _TINY * total or penalty < floor * np.sqrt(max(variance, 0.0)):
            break
        if (leaving := knot - len(entries)) >= 0:
            allowed[active[leaving]] = True
            active, signs = np.delete(active, leaving), np.delete(signs, leaving)
            coefficients = np.delete(coefficients, leaving)
            continue
        if terms >= min(max_terms, patience):
            break
        allowed[knot] = False
        own, shared = products(np.array([knot]))[0, knot], block[:, knot]
        if own - shared @ np.linalg.solve(block[:, active], shared) > _TINY * own:
            active, signs = np.append(active, knot), np.append(signs, np.sign(correlations[knot]))
            coefficients = np.append(coefficients, 0.0)
    return best


def _steps(distances: Array, rates: Array, closing: Bools) -> Floats:
    return np.maximum(
        np.divide(distances, rates, out=np.full(distances.shape, np.inf), where=closing), 0.0
    )
