"""The tests under each metric, in the mixed design; and the coverage of the AUC's intervals."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge, TweedieRegressor
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance, roc_auc_score
from sobol_cpi import CPI, SobolCPI, datasets

from ..common import Options, repeat, scorer, split, with_errors
from . import mixed
from .rates import rates, summary

_TABLES = ("attrition", "lending", "doctors", "personality")
_ROWS, _SPLITS, _TARGETS = 5000, 10, 3
_QUIET = {"verbose": -1, "n_jobs": 1}


class _Setting(NamedTuple):
    # From a signal of unit variance.
    target: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    losses: dict[str, Any]
    linear: Any
    boosted: Any


def _classes(*cuts: float) -> Callable[[np.ndarray, np.random.Generator], np.ndarray]:
    def target(signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        latent = 1.5 * signal + rng.logistic(size=len(signal))
        return np.digitize(latent, np.quantile(latent, cuts))

    return target


def _classifying(cuts: tuple[float, ...], *names: str, suffix: str = "") -> _Setting:
    losses = {name + suffix: name for name in names}
    models = LogisticRegression(max_iter=500), LGBMClassifier(n_estimators=50, **_QUIET)
    return _Setting(_classes(*cuts), losses, *models)


def _regressing(target: Any, losses: dict[str, Any], linear: Any, **boosting: Any) -> _Setting:
    return _Setting(target, losses, linear, LGBMRegressor(n_estimators=50, **boosting, **_QUIET))


def _settings() -> dict[str, _Setting]:
    glm = partial(TweedieRegressor, alpha=0.01, link="log")
    relative = "neg_mean_absolute_percentage_error", "neg_mean_squared_log_error"
    return {
        "two": _classifying((0.6,), "roc_auc", "accuracy", "balanced_accuracy"),
        "rare": _classifying((0.98,), "roc_auc", suffix=", 2% prevalence"),
        "three": _classifying((0.5, 0.85), "roc_auc_ovr", "roc_auc_ovr_weighted"),
        "numbers": _regressing(
            lambda signal, rng: signal + rng.normal(0, 1.5, len(signal)), {"r2": "r2"}, Ridge()
        ),
        "quantile": _regressing(
            lambda signal, rng: signal + rng.exponential(1.5, len(signal)),
            {"pinball at 0.9": partial(mean_pinball_loss, alpha=0.9)},
            Ridge(),
            objective="quantile",
            alpha=0.9,
        ),
        "counts": _regressing(
            lambda signal, rng: rng.poisson(np.exp(0.5 * signal)),
            {"Poisson": "neg_mean_poisson_deviance"},
            glm(power=1),
            objective="poisson",
        ),
        "amounts": _regressing(
            lambda signal, rng: rng.gamma(2, np.exp(0.5 * signal)),
            {"gamma": "neg_mean_gamma_deviance"} | {name: name for name in relative},
            glm(power=2),
            objective="gamma",
        ),
        "claims": _regressing(
            lambda signal, rng: rng.gamma(2 * rng.poisson(0.5 * np.exp(0.6 * signal))),
            {"Tweedie at 1.5": partial(mean_tweedie_deviance, power=1.5)},
            glm(power=1.5),
            objective="tweedie",
        ),
    }


def _level_once(table: str, seed: int, targets: int) -> Iterator[dict]:
    rng = np.random.default_rng([seed, 6, *table.encode()])
    X = mixed.sampled(table, None, _ROWS, rng)
    score = scorer(split(X, X)[0], random_state=seed, n_threads=1)
    for _, setting in product(range(targets), _settings().values()):
        active, signal = mixed.simulate_signal(X, rng)
        X_train, y_train, X_test, y_test = split(X, setting.target(signal / signal.std(), rng))
        for name, model in (
            ("linear", mixed.encoded(setting.linear)),
            ("boosted", setting.boosted),
        ):
            result = score(model.fit(X_train, y_train), X_test, y_test, loss=setting.losses)
            for (loss, own), test in product(result.by_loss.items(), ("wilcoxon", "rank")):
                labels = {"loss": loss, "model": name, "test": test, "seed": f"{table} {seed}"}
                yield rates(own.test(test), active, **labels)


def level(options: Options) -> pd.DataFrame:
    cases = product(
        options.pick(_TABLES, _TABLES[:1]),
        range(options.pick(_SPLITS, 1)),
        [options.pick(_TARGETS, 1)],
    )
    cells = summary(repeat(options, _level_once, cases), ["loss", "model", "test"])
    return options.report("losses", cells)


_SLOPES, _RHO = np.array([1.2, 0.8, 0.4, 0.0, 0.0]), 0.6
# For a prevalence of 50% and of 2%.
_INTERCEPTS = {"50%": 0.0, "2%": -5.6}


def _chances(intercept: float, X: np.ndarray) -> np.ndarray:
    return expit(intercept + X @ _SLOPES)


def _classified(rows: int, intercept: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([seed, 7])
    X = datasets.make_linear(rows, len(_SLOPES), rho=_RHO, random_state=rng).X
    return X, rng.random(rows) < _chances(intercept, X)


@cache
def _true_falls(intercept: float) -> dict[str, np.ndarray]:
    """Of the AUC, for the active columns, on four million rows. Given the others, a column is
    normal with constant variance, so its mean ranks the rows as infinitely many draws would."""
    X, y = _classified(4_000_000, intercept, seed=2**31)
    places, rng = np.arange(len(_SLOPES)), np.random.default_rng(0)
    precision = np.linalg.inv(_RHO ** np.abs(np.subtract.outer(places, places)))
    moves = (_SLOPES * (X @ precision) / np.diag(precision)).T[_SLOPES > 0]
    scores, full = X @ _SLOPES, roc_auc_score(y, X @ _SLOPES)
    return {
        "index": full - np.array([roc_auc_score(y, scores - move) for move in moves]),
        "one draw": full
        - np.array([roc_auc_score(y, scores - move + rng.permutation(move)) for move in moves]),
    }


def _coverage_once(prevalence: str, rows: int, truths: dict, seed: int) -> Iterator[dict]:
    X, y = _classified(2 * rows, _INTERCEPTS[prevalence], seed)
    model = partial(_chances, _INTERCEPTS[prevalence])
    options = {"loss": "roc_auc", "features": [0, 1, 2], "random_state": seed, "n_threads": 1}
    for name, method, truth in [
        ("Sobol-CPI(10)", SobolCPI(model, **options), truths["index"]),
        ("Sobol-CPI(50)", SobolCPI(model, n_cal=50, **options), truths["index"]),
        ("CPI", CPI(model, **options), truths["one draw"]),
    ]:
        result = method.fit(X[:rows]).importance(X[rows:], y[rows:])
        low, high = result.confidence_interval()
        yield {"prevalence": prevalence, "rows": rows, "method": name} | {
            "coverage": np.mean((low <= truth) & (truth <= high)),
            "over the truth": result.importance.sum() / truth.sum(),
        }


def auc_coverage(options: Options) -> pd.DataFrame:
    """95% intervals for the true function's three active columns."""
    cases = [
        (prevalence, rows, _true_falls(_INTERCEPTS[prevalence]), seed)
        for prevalence, rows in product(_INTERCEPTS, options.pick((1000, 5000), [1000]))
        for seed in range(options.pick(400, 2))
    ]
    records, by = repeat(options, _coverage_once, cases), ["prevalence", "rows", "method"]
    return options.report("auc-coverage", with_errors(records, by, ["coverage", "over the truth"]))
