"""Sobol-CPI as the paper states it. It shares no code with the package, and so can check it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats


class Importances(NamedTuple):
    importance: NDArray[np.float64]
    std_error: NDArray[np.float64]
    pvalue: NDArray[np.float64]
    loss_differences: NDArray[np.float64]


def conditional_importance(
    predict: Callable[[NDArray[np.float64]], ArrayLike],
    X: ArrayLike,
    y: ArrayLike,
    *,
    X_train: ArrayLike,
    n_cal: int = 10,
    permutations: ArrayLike | None = None,
    random_state: Any = None,
) -> Importances:
    """Sobol-CPI with least squares residuals, squared error and Wilcoxon's test.

    Parameters
    ----------
    predict : function
        From an array of shape (rows, features) to one prediction for each row.
    X : array of shape (rows, features)
        Test rows, of finite numbers.
    y : array of shape (rows,)
    X_train : array of shape (training rows, features)
        Rows on which each column is regressed on the others.
    n_cal : int, default=10
        Draws for each row.
    permutations : integer array of shape (features, n_cal, rows), optional
        In draw k of feature j, row i takes the residual of row ``permutations[j, k, i]``.
    random_state : int or Generator, optional
        Draws the permutations, if they are not given.

    Returns
    -------
    named tuple
        `importance`, `std_error` and `pvalue`, each of shape (features,), and `loss_differences`,
        of shape (rows, features), whose column means are `importance`.

    Raises
    ------
    ValueError
        If the shapes disagree, or a value is missing.

    References
    ----------
    Reyero Lobo, Neuvial and Thirion, arXiv:2501.17520.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(4000, 2))
    >>> model = lambda X: 2 * X[:, 0]
    >>> found = conditional_importance(model, X[:2000], model(X[:2000]), X_train=X[2000:])
    >>> found.importance.round().tolist()
    [4.0, 0.0]
    """
    X, y, X_train = (np.asarray(part, dtype=float) for part in (X, y, X_train))
    if X.ndim != 2 or y.shape != X.shape[:1] or X_train.shape[1:] != X.shape[1:]:
        raise ValueError("X and X_train must be tables of one width, and y one value a row of X.")
    if not all(np.isfinite(part).all() for part in (X, y, X_train)) or n_cal < 1:
        raise ValueError("X, y and X_train must hold finite numbers, and n_cal must be positive.")
    rows, features = X.shape
    in_order = np.broadcast_to(np.arange(rows), (features, n_cal, rows))
    if permutations is None:
        permutations = np.random.default_rng(random_state).permuted(in_order, axis=2)
    permutations = np.asarray(permutations)
    if not np.array_equal(np.sort(permutations), in_order):
        raise ValueError(f"permutations must permute the rows, and have shape {in_order.shape}.")

    def predictions(table: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.array(predict(table.copy()), dtype=float).reshape(rows)

    original, centre = predictions(X), X_train.mean(axis=0)
    loss = (y - original) ** 2
    differences, pvalue = np.empty((rows, features)), np.ones(features)
    for j in range(features):
        # Predict column j from the others, and redraw it with another row's residual.
        others = np.arange(features) != j
        slopes = np.linalg.lstsq((X_train - centre)[:, others], X_train[:, j] - centre[j], None)[0]
        residuals = (X - centre)[:, j] - (X - centre)[:, others] @ slopes
        redrawn, table = np.empty((n_cal, rows)), X.copy()
        for k in range(n_cal):
            table[:, j] = X[:, j] + (residuals[permutations[j, k]] - residuals)
            redrawn[k] = predictions(table)

        # The mean of n_cal draws keeps 1 / n_cal of their variance, which the factor takes out.
        averaged = original + (redrawn - original).mean(axis=0)
        differences[:, j] = n_cal / (n_cal + 1) * ((y - averaged) ** 2 - loss)

        # Under the null, a single draw is exchangeable with the original. Their mean is not.
        changes = (y - redrawn[0]) ** 2 - loss
        if len(changes := changes[changes != 0]):
            method = "exact" if len(changes) <= 50 else "approx"
            pvalue[j] = stats.wilcoxon(changes, alternative="greater", method=method).pvalue

    std_error = differences.std(axis=0, ddof=1) / np.sqrt(rows)
    return Importances(differences.mean(axis=0), std_error, pvalue, differences)
