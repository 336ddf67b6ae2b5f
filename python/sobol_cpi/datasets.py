"""The settings of the Sobol-CPI paper, with their true total Sobol indices.

In each, X is standard normal with correlation ``rho ** |i - k|`` between columns i and k. The
generators return a named tuple ``(X, y, true_importance, function)``, where ``function(X)`` is the
noise-free y. The indices are for squared error and are not normalised.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import integrate, special

from ._data.containers import is_frame, open_table
from ._docstrings import documented
from ._runtime.messages import check_count, is_number
from ._runtime.seeds import resolve_seed
from ._types import Array, Floats, Ints

__all__ = ["add_null_feature", "make_linear", "make_nonlinear", "make_polynomial"]

_MAX_SIZE = 2**31
_MAX_POLYNOMIAL_ACTIVE = 30


class _Dataset(NamedTuple):
    X: Floats
    y: Floats
    true_importance: Floats
    function: Callable[[Any], Floats]


@documented
def make_linear(
    n_samples: int = 1000,
    n_features: int = 100,
    *,
    n_active: int | None = None,
    rho: float = 0.6,
    snr: float = 2.0,
    random_state: Any = None,
) -> _Dataset:
    """y is the sum of some random columns, plus normal noise.

    Parameters
    ----------
    {gaussian}
    n_active : int, optional
        How many columns are summed. By default a quarter.
    snr : float, default=2.0
        The standard deviation of the sum, over that of the noise.

    {dataset}

    Examples
    --------
    >>> make_linear(100, 3, n_active=3).true_importance.round(2).tolist()
    [0.64, 0.47, 0.64]
    """
    if not is_number(snr) or not snr > 0:
        raise ValueError(f"snr must be a positive number; got {snr!r}.")
    X, rng = _gaussian(n_samples, n_features, rho, random_state)
    active = _active(n_active, n_features, n_features, rng)
    function, truth = partial(_sum_of, active), np.zeros(n_features)
    truth[active] = _conditional_variances(n_features, rho)[active]
    signal = function(X)
    return _Dataset(X, signal + rng.normal(0, signal.std() / snr, n_samples), truth, function)


@documented
def make_nonlinear(
    n_samples: int = 1000,
    n_features: int = 50,
    *,
    rho: float = 0.6,
    noise: float = 0.0,
    random_state: Any = None,
) -> _Dataset:
    """y is ``x0 * x1`` where ``x2 > 0``, and ``2 * x3 * x4`` elsewhere.

    Parameters
    ----------
    {gaussian}
    noise : float, default=0.0
        The standard deviation of the normal noise in y.

    {dataset}

    Examples
    --------
    >>> make_nonlinear(100, 6).true_importance.round(2).tolist()
    [0.32, 0.24, 0.55, 0.94, 0.94, 0.0]
    """
    X, rng = _gaussian(n_samples, n_features, rho, random_state)
    if n_features < 5:
        raise ValueError(f"n_features must be at least 5; got {n_features}.")
    variances, truth = _conditional_variances(n_features, rho), np.zeros(n_features)
    truth[:5] = variances[:5] * [0.5, 0.5, 0, 2, 2]
    truth[2] = _switch_index(rho)
    return _Dataset(X, _switched(X) + _noise(noise, n_samples, rng), truth, _switched)


@documented
def make_polynomial(
    n_samples: int = 1000,
    n_features: int = 50,
    *,
    n_active: int | None = None,
    rho: float = 0.6,
    noise: float = 0.0,
    random_state: Any = None,
) -> _Dataset:
    """y is the sum, with random signs, of all products of up to three distinct active columns.

    Parameters
    ----------
    {gaussian}
    n_active : int, optional
        How many random columns are active, at most 30. By default a quarter.
    noise : float, default=0.0
        The standard deviation of the normal noise in y.

    {dataset}

    Examples
    --------
    >>> int((make_polynomial(100, 8, n_active=3).true_importance > 0).sum())
    3
    """
    X, rng = _gaussian(n_samples, n_features, rho, random_state)
    active = _active(n_active, n_features, min(n_features, _MAX_POLYNOMIAL_ACTIVE), rng).tolist()
    terms = [term for degree in (1, 2, 3) for term in combinations(active, degree)]
    signs = dict(zip(terms, rng.choice([-1.0, 1.0], len(terms)).tolist(), strict=True))
    truth = _conditional_variances(n_features, rho)
    truth *= [
        _mean_square_slope(j, active, signs, rho) if j in active else 0 for j in range(n_features)
    ]
    function = partial(_polynomial, signs)
    return _Dataset(X, function(X) + _noise(noise, n_samples, rng), truth, function)


def add_null_feature(
    X: Any, correlation: float = 0.6, *, name: str = "null", random_state: Any = None
) -> Any:
    """Add a column that tells nothing about any target, given the rest.

    It is a random blend of the standardised numeric columns, plus noise.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n_rows, n_columns)
        It is not changed.
    correlation : float, default=0.6
        Of the new column with that blend, in expectation.
    name : str, default="null"
        Of the new column, in a frame.
    random_state : int, Generator or RandomState, optional
        Seeds the blend and the noise.

    Returns
    -------
    array or data frame of shape (n_rows, n_columns + 1)
        The new column is the last.

    Raises
    ------
    ValueError
        If no numeric column varies, or `name` is taken.

    References
    ----------
    Reyero Lobo, Neuvial and Thirion, arXiv:2501.17520.

    Examples
    --------
    >>> add_null_feature(make_linear(100, 4).X, 0.9).shape
    (100, 5)
    """
    _check_correlation("correlation", correlation)
    table, rng = open_table(X, "X"), np.random.default_rng(resolve_seed(random_state))
    numbers = np.ma.masked_invalid(
        table.columns[[s.is_numeric for s in table.columns.storage]].astype(float)
    )
    centred = numbers - numbers.mean(axis=1)[:, None]
    standard = (centred / numbers.std(axis=1)[:, None]).filled(0.0)
    blend = rng.standard_normal(len(standard)) @ standard
    if not blend.any():
        raise ValueError("X needs a numeric column that varies, for the null feature to follow.")
    noise = rng.standard_normal(len(blend))
    null = correlation * blend / blend.std() + np.sqrt(1 - correlation**2) * noise
    if not is_frame(X):
        dense = X.toarray() if hasattr(X, "toarray") else table.native
        return np.column_stack([dense, null])
    if name in table.labels:
        raise ValueError(f"X already has a column {name!r}. Choose another name.")
    frame = nw.from_native(X, eager_only=True)
    return frame.with_columns(nw.new_series(name, null, backend=frame.implementation)).to_native()


def _check_correlation(name: str, value: Any) -> None:
    if not is_number(value) or not -1 < value < 1:
        raise ValueError(f"{name} must be a number strictly between -1 and 1; got {value!r}.")


def _gaussian(
    rows: int, columns: int, rho: float, random_state: Any
) -> tuple[Floats, np.random.Generator]:
    _check_correlation("rho", rho)
    shape = check_count("n_features", columns, _MAX_SIZE), check_count("n_samples", rows, _MAX_SIZE)
    rng = np.random.default_rng(resolve_seed(random_state))
    chain = rng.standard_normal(shape)
    for column in range(1, columns):
        chain[column] = rho * chain[column - 1] + np.sqrt(1 - rho**2) * chain[column]
    return np.ascontiguousarray(chain.T), rng


def _active(count: int | None, columns: int, limit: int, rng: np.random.Generator) -> Ints:
    count = (
        min(max(columns // 4, 1), limit) if count is None else check_count("n_active", count, limit)
    )
    return np.sort(rng.choice(columns, count, replace=False))


def _noise(deviation: float, rows: int, rng: np.random.Generator) -> Floats:
    if not is_number(deviation) or not 0 <= deviation < np.inf:
        raise ValueError(f"noise must be a non-negative number; got {deviation!r}.")
    return rng.normal(0, deviation, rows)


def _conditional_variances(columns: int, rho: float) -> Floats:
    variances = np.full(columns, (1 - rho**2) / (1 + rho**2))
    variances[[0, -1]] = 1 - rho**2 if columns > 1 else 1.0
    return variances


def _sum_of(active: Ints, X: Any) -> Floats:
    return np.asarray(X)[:, active].sum(axis=1)


def _switched(X: Any) -> Floats:
    x = np.asarray(X).T
    return np.where(x[2] > 0, x[0] * x[1], 2 * x[3] * x[4])


def _polynomial(signs: dict[tuple[int, ...], float], X: Any) -> Floats:
    x = np.asarray(X).T
    return sum(
        (sign * x[list(term)].prod(axis=0) for term, sign in signs.items()), np.zeros(x.shape[1])
    )


def _switch_index(rho: float) -> float:
    """Compute the total Sobol index of x2 in `make_nonlinear`.

    It is E[q (1 - q) (x0 x1 - 2 x3 x4)^2] with q = P(x2 > 0 | x1, x3), which depends on s = x1 +
    x3. Given s, d = x1 - x3 is an independent normal, and the square's mean is a polynomial in
    both.
    """
    rest, nodes = 1 - rho**2, np.polynomial.hermite_e.hermegauss(5)
    d, weights = nodes[0] * np.sqrt(2 * rest), nodes[1] / np.sqrt(2 * np.pi)

    def integrand(z: float) -> float:
        s, q = z * np.sqrt(2 * (1 + rho**2)), special.ndtr(z * rho * np.sqrt(2 / rest))
        first, third = ((s + d) / 2) ** 2, ((s - d) / 2) ** 2
        square = rho**2 * (first - 2 * third) ** 2 + rest * (first + 4 * third)
        return float(q * (1 - q) * (square @ weights) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))

    return 2 * float(integrate.quad(integrand, 0, 10)[0])


def _mean_square_slope(
    column: int, active: list[int], signs: dict[tuple[int, ...], float], rho: float
) -> float:
    """Compute the mean square of y's slope in a column: 1 or -1, plus b'x + x'Ax in the others."""
    constant = signs[column,]
    linear = np.zeros(len(active))
    quadratic = np.zeros((len(active),) * 2)
    for term, sign in signs.items():
        others = [active.index(member) for member in term if member != column]
        if column in term and len(others) == 1:
            linear[others] = sign
        elif column in term and len(others) == 2:
            quadratic[others, others[::-1]] = sign / 2
    covariance: Array = rho ** np.abs(np.subtract.outer(active, active))
    product = quadratic @ covariance
    return float(
        (constant + np.trace(product)) ** 2
        + 2 * np.trace(product @ product)
        + linear @ covariance @ linear
    )
