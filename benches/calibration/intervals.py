"""How often the 95% intervals of `SobolCPI` cover the true index, under every named loss."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, softmax
from sklearn import metrics
from sobol_cpi import conditional_importance

from ..common import Options, repeat, with_errors

# Three correlated Gaussian columns: a strong, a moderate and a weak one.
_COVARIANCE = 0.5 ** np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
_SLOPES = np.array([1.0, 0.5, 0.2])
# The test rows, and the size of their groups. A group shares a quarter of all variance.
_DESIGNS = {"1,000 rows": (1000, 1), "20,000 rows": (20_000, 1), "30 groups of 200": (6000, 200)}
_SHARED, _TRUTH_ROWS, _RUNS = 0.25, 2_000_000, 200


class _Setting(NamedTuple):
    # From the score, a weighted sum of the columns, to the mean of y or its probabilities.
    model: Callable[[np.ndarray], np.ndarray]
    # From that and standard normal noise to y.
    target: Callable[[np.ndarray, np.ndarray], np.ndarray]
    # Each as the `loss` option takes it, and a function of y and the predictions for its value.
    losses: dict[str, tuple[Any, Callable[[np.ndarray, np.ndarray], float]]]


def _labels(chances: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.sum(ndtr(noise)[:, None] > chances.cumsum(axis=1)[:, :-1], axis=1)


def _counts(mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return stats.poisson.ppf(ndtr(noise), mean)


def _two(chance: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - chance, chance])


def _own(*functions: Any) -> dict[str, tuple[Any, Any]]:
    return {getattr(one, "func", one).__name__: (one, one) for one in functions}


def _of_classes(auc: str) -> dict[str, tuple[Any, Any]]:
    def area(y: np.ndarray, chances: np.ndarray) -> float:
        ranked = chances[:, 1] if chances.shape[1] == 2 else chances
        return -metrics.roc_auc_score(y, ranked, multi_class="ovr")

    def brier(y: np.ndarray, chances: np.ndarray) -> float:
        squares = np.sum((chances - np.eye(chances.shape[1])[y]) ** 2, axis=1)
        return squares.mean() / (2 if chances.shape[1] == 2 else 1)

    def balanced(y: np.ndarray, chances: np.ndarray) -> float:
        return -metrics.balanced_accuracy_score(y, chances.argmax(axis=1))

    return {
        "brier": ("brier", brier),
        "log_loss": ("log_loss", metrics.log_loss),
        "zero_one": ("zero_one", lambda y, chances: np.mean(y != chances.argmax(axis=1))),
        "balanced_accuracy": ("balanced_accuracy", balanced),
        auc: (auc, area),
    }


_SETTINGS = {
    "numbers": _Setting(
        lambda score: score,
        lambda mean, noise: mean + 0.5 * noise,
        _own(
            metrics.mean_squared_error,
            metrics.mean_absolute_error,
            partial(metrics.mean_pinball_loss, alpha=0.9),
        )
        | {"r2": ("r2", lambda y, predicted: -metrics.r2_score(y, predicted))},
    ),
    "amounts": _Setting(
        lambda score: np.exp(0.6 * score),
        lambda mean, noise: mean * np.exp(0.3 * noise - 0.045),
        _own(
            metrics.mean_absolute_percentage_error,
            metrics.mean_squared_log_error,
            metrics.mean_gamma_deviance,
            partial(metrics.mean_tweedie_deviance, power=1.5),
        ),
    ),
    "counts": _Setting(
        lambda score: np.exp(0.6 * score), _counts, _own(metrics.mean_poisson_deviance)
    ),
    "two classes": _Setting(lambda score: _two(expit(2 * score)), _labels, _of_classes("roc_auc")),
    "a rare, sharp class": _Setting(
        lambda score: _two(expit(5 * (score - 2))), _labels, _of_classes("roc_auc")
    ),
    "three classes": _Setting(
        lambda score: softmax(np.outer(score, [-1.5, 0, 1.5]), axis=1),
        _labels,
        _of_classes("roc_auc_ovr"),
    ),
}


def _sample(setting: _Setting, rows: int, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
    own, shared = rng.normal(size=(rows, 4)), rng.normal(size=(rows // size, 4)).repeat(size, 0)
    normal = np.sqrt(1 - _SHARED) * own + np.sqrt(_SHARED) * shared
    X = normal[:, :3] @ np.linalg.cholesky(_COVARIANCE).T
    return X, setting.target(setting.model(X @ _SLOPES), normal[:, 3])


def _true_indices(name: str) -> Iterator[dict]:
    """Integrate each column out of the true model by quadrature, on very many rows."""
    setting, precision = _SETTINGS[name], np.linalg.inv(_COVARIANCE)
    X, y = _sample(setting, _TRUTH_ROWS, 1, np.random.default_rng(0))
    score, (nodes, weights) = X @ _SLOPES, np.polynomial.hermite_e.hermegauss(61)
    full = {loss: value(y, setting.model(score)) for loss, (_, value) in setting.losses.items()}
    for column, (slope, own) in enumerate(zip(_SLOPES, np.diag(precision), strict=True)):
        centre = score - slope * X @ precision[column] / own
        mean = sum(
            weight * setting.model(centre + slope * node / np.sqrt(own))
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )
        for loss, (_, value) in setting.losses.items():
            index = value(y, mean.clip(0, 1) if mean.ndim == 2 else mean) - full[loss]
            yield {"y": name, "loss": loss, "column": column, "truth": index}


def _intervals(name: str, design: str, seed: int, truths: dict[tuple, float]) -> Iterator[dict]:
    setting, (rows, size) = _SETTINGS[name], _DESIGNS[design]
    rng = np.random.default_rng([seed, rows, *name.encode()])
    (X_train, _), (X, y) = _sample(setting, rows, 1, rng), _sample(setting, rows, size, rng)
    result = conditional_importance(
        lambda X: setting.model(X @ _SLOPES),
        X,
        y,
        X_train=X_train,
        groups=np.arange(rows) // size if size > 1 else None,
        loss={key: loss for key, (loss, _) in setting.losses.items()},
        random_state=seed,
        n_threads=1,
    )
    for loss, own in result.by_loss.items():
        for column, (low, high) in enumerate(zip(*own.confidence_interval(), strict=True)):
            labels = {"y": name, "loss": loss, "design": design, "column": column, "seed": seed}
            truth = truths[name, loss, column]
            selected = own.select(fdr=0.05, min_importance=max(truth, 0))
            yield labels | {"coverage": low <= truth <= high, "selected": f"x{column}" in selected}


def study(options: Options) -> pd.DataFrame:
    names = options.pick(list(_SETTINGS), ["numbers"])
    truths = repeat(options, _true_indices, [(name,) for name in names])
    truths = truths.set_index(["y", "loss", "column"])["truth"].to_dict()
    cases = product(names, _DESIGNS, range(options.pick(_RUNS, 2)), [truths])
    records = repeat(options, _intervals, cases)
    by = ["y", "loss", "design"]
    runs = records.groupby([*by, "seed"], sort=False)["coverage"].mean().reset_index()
    worst = records.groupby([*by, "column"])["coverage"].mean().groupby(by).min()
    table = with_errors(runs, by, ["coverage"]).assign(**{"worst column": worst})
    # How often a feature is selected at 5% with its own true index as `min_importance`.
    options.report("min-importance", records.pivot_table("selected", by, "column", sort=False))
    return options.report("intervals", table)
