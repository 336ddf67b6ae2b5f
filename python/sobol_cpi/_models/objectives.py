"""What a fitted model was trained to predict: its link, its offset, and whether it gives a mean."""

import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._types import Floats
from .libraries import package_among


class Link(NamedTuple):
    """The map between a model's prediction and its score, which is a sum of terms."""

    name: str
    to_score: Callable[[Floats], Floats]
    from_score: Callable[[Floats], Floats]


IDENTITY = Link("identity", np.positive, np.positive)
LOG = Link("log", np.log, np.exp)
LOGIT = Link("logit", special.logit, special.expit)


class Objective(NamedTuple):
    """What is known of how a model was trained."""

    # None if the model cannot take an offset.
    link: Link | None = None
    # The part of the score that an offset takes the place of.
    start: float = 0.0
    # The argument by which the model is known to have been given an offset, if any.
    offset_argument: str | None = None
    # If the model does not estimate the mean of y: what it does, and which loss to use.
    advice: str | None = None


def objective_of(estimator: Any) -> Objective:
    """Read the objective of a fitted model that wraps no other."""
    package = package_among(estimator, _READERS)
    try:
        return Objective() if package is None else _READERS[package](estimator)
    except Exception:
        # A subclass, or a model that was merged or loaded from a file, may not say.
        return Objective()


def _ranking(name: str) -> str:
    return (
        f"is a ranker (objective {name!r}), whose scores only order the rows. Pass loss='roc_auc' "
        "with y as relevant or not, or a loss function that ignores the scores' scale"
    )


def _survival(name: str) -> str:
    return (
        f"is a survival model (objective {name!r}), and y is censored. Pass a loss function, such "
        "as each row's negative log-likelihood"
    )


def _quantile(level: Any) -> str:
    loss = f"loss=functools.partial(sklearn.metrics.mean_pinball_loss, alpha={float(level):g})"
    return f"predicts the {float(level):g} quantile of y, not its mean. Pass {loss}"


def _other(name: str) -> str:
    return f"does not predict the mean of y (objective {name!r}). Pass its own loss as a function"


def _scikit_learn(model: Any) -> Objective:
    if type(model).__name__ == "QuantileRegressor":
        return Objective(advice=_quantile(model.quantile))
    if isinstance(loss := getattr(model, "loss", None), str) and loss == "quantile":
        return Objective(advice=_quantile(getattr(model, "quantile", None) or model.alpha))
    return Objective()


def _lightgbm(model: Any) -> Objective:
    text = getattr(model, "booster_", model).model_to_string(num_iteration=1)

    def field(pattern: str, default: str = "") -> str:
        return found[1] if (found := re.search(pattern, text)) else default

    name, *options = field(r"\nobjective=(.*)", "custom").split()
    if name in ("poisson", "gamma", "tweedie"):
        # With no offset, boosting starts from the mean, and marks the first tree as not shrunk.
        is_plain = "[boost_from_average: 1]" in text and "[boosting: gbdt]" in text
        had_offset = is_plain and field(r"\nshrinkage=(.*)", "1") != "1"
        return Objective(LOG, offset_argument="init_score" if had_offset else None)
    if name in ("binary", "cross_entropy"):
        return Objective(LOGIT if set(options) <= {"sigmoid:1"} else None)
    if name in ("lambdarank", "rank_xendcg"):
        return Objective(IDENTITY, advice=_ranking(name))
    link = None if options or name == "cross_entropy_lambda" else IDENTITY
    level = field(r"\[alpha: (.*)\]", "0.9")
    return Objective(link, advice=_quantile(level) if name == "quantile" else None)


def _xgboost(model: Any) -> Objective:
    booster = model.get_booster() if hasattr(model, "get_booster") else model
    learner = json.loads(booster.save_config())["learner"]
    name, link, advice = learner["objective"]["name"], IDENTITY, None
    if name.startswith("multi:") or name == "binary:hinge":
        return Objective()
    if name.startswith("survival:"):
        link, advice = LOG, _survival(name)
    elif name in ("count:poisson", "reg:gamma", "reg:tweedie"):
        link = LOG
    elif name in ("binary:logistic", "reg:logistic"):
        link = LOGIT
    elif name.startswith("rank:"):
        advice = _ranking(name)
    elif name == "reg:quantileerror":
        levels = _numbers(learner["objective"]["quantile_loss_param"]["quantile_alpha"])
        advice = _quantile(levels[0]) if len(levels) == 1 else _other(name)
    elif name in ("binary:logitraw", "reg:expectileerror"):
        advice = _other(name)
    # A base margin replaces the base score.
    start = link.to_score(_numbers(learner["learner_model_param"]["base_score"]))[0]
    return Objective(link, float(start), advice=advice)


def _numbers(text: str) -> Floats:
    return np.array(text.strip("[]()").split(","), dtype=float)


def _catboost(model: Any) -> Objective:
    loss = model.get_all_params().get("loss_function", "custom")
    name, level = loss.split(":")[0], re.search(r"alpha=([\d.e-]+)(;|$)", loss)
    if name in ("Logloss", "CrossEntropy", "Focal") or hasattr(model, "predict_proba"):
        return Objective(LOGIT)
    if name in ("Poisson", "Tweedie"):
        # What `catboost.train` returns predicts the logarithm.
        is_raw = type(model).__name__ == "CatBoost"
        return Objective(IDENTITY, advice=_other(name)) if is_raw else Objective(LOG)
    advice = None
    if re.match("Yeti|Pair|Query|Lambda|Stochastic|GroupQuantile", name):
        advice = _ranking(name)
    elif name in ("Cox", "SurvivalAft"):
        advice = _survival(name)
    elif name == "Quantile":
        advice = _quantile(level[1] if level else 0.5)
    elif name in ("MultiQuantile", "Expectile", "LogLinQuantile", "RMSEWithUncertainty"):
        advice = _other(name)
    return Objective(IDENTITY, advice=advice)


def _statsmodels(results: Any) -> Objective:
    model = getattr(results, "model", None)
    ancestors = {ancestor.__name__ for ancestor in type(model).__mro__}
    if "QuantReg" in ancestors:
        return Objective(advice=_quantile(results.q))
    given = (name for name in ("exposure", "offset") if np.any(getattr(model, name, None)))
    own = getattr(getattr(model, "family", model), "link", None)
    link = LOG if "CountModel" in ancestors else None
    if link is None and own is not None:
        link = Link(type(own).__name__.lower(), own, own.inverse)
    return Objective(link, offset_argument=next(given, None))


def _glum(model: Any) -> Objective:
    own = model.link_instance
    known = {"IdentityLink": IDENTITY, "LogLink": LOG, "LogitLink": LOGIT}
    return Objective(known.get(type(own).__name__, Link("other", own.link, own.inverse)))


def _interpret(model: Any) -> Objective:
    known = {link.name: link for link in (IDENTITY, LOG, LOGIT)}
    return Objective(known.get(getattr(model, "link_", "")))


_READERS: dict[str, Callable[[Any], Objective]] = {
    "sklearn": _scikit_learn,
    "lightgbm": _lightgbm,
    "xgboost": _xgboost,
    "catboost": _catboost,
    "statsmodels": _statsmodels,
    "glum": _glum,
    "interpret": _interpret,
}
