"""`compare`: its false alarms between random segments of real tables, and its power."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import stats
from sobol_cpi import ImportanceResult, SobolCPI, compare, conditional_importance, explain
from sobol_cpi._inference.equality import paired_test

from .. import tables
from ..common import Options, repeat

# Each table with a column whose levels serve as groups.
_GROUPS = {
    "ames": "Neighborhood",
    "loans": "state",
    "churn": "state",
    "caravan": "MOSTYPE",
    "flights": "dest",
    "hotels": "agent",
    "doctors": "age",
}
_TRAINING_ROWS, _TEST_ROWS, _PERIOD_ROWS = 5000, 6000, 2000
_QUIET = {"n_threads": 1, "progress": False}


def _fitted(table: str) -> tuple[Any, pd.DataFrame, pd.DataFrame, pd.Series]:
    """Fit LightGBM to 40% of the rows. Returns it, its rows, and the test rows with their y."""
    X, y = tables.load(table)
    order = np.random.default_rng([0, *table.encode()]).permutation(len(y))
    train, test = np.split(order, [min(round(0.4 * len(y)), _TRAINING_ROWS)])
    boosting = LGBMClassifier if y.nunique() == 2 else LGBMRegressor
    model = boosting(verbose=-1, n_jobs=1).fit(X.iloc[train], y.iloc[train])
    return model, X.iloc[train], X.iloc[test[:_TEST_ROWS]], y.iloc[test[:_TEST_ROWS]]


def _as_version_1(result: ImportanceResult) -> dict:
    """Write what releases 0.1 and 0.2 stored. Without groups, only these keys were added since."""
    return {k: v for k, v in result.to_dict().items() if k not in ("format_version", "comparison")}


def _alarms(table: str, design: str, comparison: Any) -> Iterator[dict]:
    labels, found = {"table": table, "design": design}, comparison.to_dict()
    pairs = zip(
        [*found["feature_names"], "loss"], [*found["pvalue"], found["loss_pvalue"]], strict=True
    )
    has_any = bool(comparison.select(fdr=0.05))
    for name, pvalue in pairs:
        if pvalue is not None:
            yield labels | {"feature": name, "alarm": pvalue <= 0.05, "any": has_any}


def _segments(table: str, runs: int) -> Iterator[dict]:
    """Split one result at random, again and again."""
    model, X_train, X, y = _fitted(table)
    rng, options = np.random.default_rng(1), {"X_train": X_train, "random_state": 0, **_QUIET}
    groups = pd.factorize(X[_GROUPS[table]], use_na_sentinel=False)[0]
    result, grouped = (
        conditional_importance(model, X, y, groups=g, **options) for g in (None, groups)
    )
    report = explain(model, X, y, **options)
    for run in range(runs):
        comparisons = {"twelve periods": compare(result.split(rng.integers(12, size=len(y))))}
        for share in (0.5, 0.1, 0.03):
            labels = rng.permutation(len(y)) < share * len(y)
            segments = result.split(labels)
            comparisons[f"{share:.0%}"] = compare(segments)
            stored = segments | {True: _as_version_1(segments[True])}
            comparisons[f"{share:.0%}, stored by 0.2"] = compare(stored)
            if run % 2:
                comparisons[f"{share:.0%}, explain"] = compare(report.split(labels))
        for share in (0.5, 0.25):
            is_chosen = rng.permutation(groups.max() + 1) < share * (groups.max() + 1)
            comparisons[f"{share:.0%} of the groups"] = compare(grouped.split(is_chosen[groups]))
        for design, comparison in comparisons.items():
            yield from _alarms(table, design, comparison)


def _equal_models(table: str, runs: int) -> Iterator[dict]:
    """A coin on each row gives one model LightGBM's values, and the other a smaller LightGBM's."""
    model, X_train, X, y = _fitted(table)
    (_, y_all), rng = tables.load(table), np.random.default_rng(2)
    small = type(model)(**model.get_params() | {"num_leaves": 4}).fit(X_train, y_all[X_train.index])
    first, second = (
        conditional_importance(one, X, y, X_train=X_train, random_state=0, **_QUIET)._row_values()
        for one in (model, small)
    )
    values = first.numerators.dense, second.numerators.dense
    places = np.tile(np.arange(X.shape[1]), (2, 1))
    for _ in range(runs):
        coin = rng.random(len(y)) < 0.5
        pair = [
            first._replace(numerators=first.numerators.with_values(np.where(side, *values)))
            for side in (coin, ~coin)
        ]
        pvalues = paired_test(pair, places)
        labels = {"table": table, "design": "equal models, paired"}
        labels |= {"any": stats.false_discovery_control(pvalues).min() <= 0.05}
        yield from (
            labels | {"feature": k, "alarm": p <= 0.05} for k, p in zip(X, pvalues, strict=True)
        )


def _separate_runs(table: str, seed: int) -> Iterator[dict]:
    """Score each segment by itself, with a seed of its own, as a monthly job would."""
    model, X_train, X, y = _fitted(table)
    order = np.random.default_rng([seed, 3]).permutation(len(y))

    def compared(method: Any, share: float, has_y: bool = True, **options: Any) -> Any:
        parts = np.split(order, [round(share * len(y))]) if share < 1 else [order] * 2
        results = {
            part: method(
                model,
                X.iloc[rows],
                y.iloc[rows] if has_y else None,
                random_state=2 * seed + part,
                **options | _QUIET,
            )
            for part, rows in enumerate(parts)
        }
        return compare(results, paired=share == 1)

    comparisons = {
        "separate runs": compared(conditional_importance, 0.5, X_train=X_train),
        "separate runs, 10%": compared(conditional_importance, 0.1, X_train=X_train),
        "separate runs, no X_train": compared(conditional_importance, 0.5),
        "one model, two seeds, paired": compared(conditional_importance, 1, X_train=X_train),
        "separate runs, explain": compared(explain, 0.5, X_train=X_train),
        "separate runs, explain without y": compared(explain, 0.5, False, X_train=X_train),
        "separate runs, explain without y or X_train": compared(explain, 0.5, False),
    }
    for design, comparison in comparisons.items():
        yield from _alarms(table, design, comparison)


def _rates(options: Options, name: str, records: pd.DataFrame) -> pd.DataFrame:
    features, by = records[records["feature"] != "loss"], ["design", "table"]
    each = features.groupby([*by, "feature"], sort=False)["alarm"].agg(["mean", "size"])
    # An explanation's rows can differ between runs, and a rare one has no rate to speak of.
    each = each[each["size"] >= each["size"].groupby(by).transform("max") / 2]["mean"]
    table = features.groupby(by, sort=False)[["alarm", "any"]].mean()
    table["worst feature"] = each.groupby(by).max()
    table["loss"] = records[records["feature"] == "loss"].groupby(by)["alarm"].mean()
    options.report(f"{name}-tables", table)
    return options.report(name, table.groupby("design", sort=False).agg(["mean", "max"]))


def segments(options: Options) -> pd.DataFrame:
    """False alarms at 5% in 400 random splits of each table (200 for explanations)."""
    cases = list(product(options.pick(_GROUPS, ["churn"]), [options.pick(400, 2)]))
    records = [repeat(options, run, cases) for run in (_segments, _equal_models)]
    return _rates(options, "compare-segments", pd.concat(records))


def separate(options: Options) -> pd.DataFrame:
    cases = product(options.pick(_GROUPS, ["churn"]), range(options.pick(40, 1)))
    return _rates(options, "compare-separate", repeat(options, _separate_runs, cases))


def _power_once(table: str, runs: int) -> Iterator[dict]:
    """Simulate y from the four most important numeric columns of the real model, and noise."""
    real, X_train, X, y = _fitted(table)
    X_all, rng = pd.concat([X_train, X]), np.random.default_rng(4)
    found = conditional_importance(real, X, y, X_train=X_train, random_state=0, **_QUIET)
    gains = pd.Series(found.importance, X.columns)
    columns = list(gains[X.select_dtypes("number").columns].nlargest(4).index)
    scores = X_all[columns].rank().fillna(len(X_all) / 2)
    scores = ((scores - scores.mean()) / scores.std()).to_numpy()

    def target(rows: np.ndarray, slope: float) -> np.ndarray:
        return scores[rows] @ [slope, 0.5, 0.5, 0.5] + rng.normal(size=len(rows))

    train = np.arange(len(X_train))
    model = LGBMRegressor(num_leaves=8, verbose=-1, n_jobs=1).fit(X_train, target(train, 1))
    weaker = LGBMRegressor(**model.get_params()).fit(X_train, target(train, 0.7))
    old, new = (SobolCPI(one, random_state=0, **_QUIET).fit(X_train) for one in (model, weaker))
    for run in range(runs):
        # With replacement, since some tables have too few rows. Each copy gets noise of its own.
        july, october = len(train) + rng.integers(len(X), size=(2, _PERIOD_ROWS))
        (X_july, y_july), (X_october, y_october) = (
            (X_all.iloc[rows], target(rows, slope)) for rows, slope in ((july, 1), (october, 0.5))
        )
        before = old.importance(X_july, y_july)
        models = {"old": before, "new": new.importance(X_july, y_july)}
        comparisons = {
            "effect halves": compare({0: before, 1: old.importance(X_october, y_october)}),
            "weaker model, paired": compare(models, paired=True),
            "weaker model, not paired": compare(models),
        }
        if run % 2 == 0:
            periods = enumerate([(X_july, y_july), (X_october, y_october)])
            options = {"X_train": X_train, "random_state": 0, **_QUIET}
            reports = {number: explain(model, *rows, **options) for number, rows in periods}
            comparisons["effect halves, explain"] = compare(reports)
        diagnostics = before.diagnostics["features"][columns[0]]
        yield {"table": table, "explained by the others": diagnostics["explained"]} | {
            k: float(any(columns[0] in name.split(" + ") for name in c.select(fdr=0.05)))
            for k, c in comparisons.items()
        }


def power(options: Options) -> pd.DataFrame:
    """How often the main driver is selected at a false discovery rate of 5%, in 50 runs (or 25)."""
    cases = product(options.pick(_GROUPS, ["churn"]), [options.pick(50, 1)])
    records = repeat(options, _power_once, cases)
    return options.report("compare-power", records.groupby("table", sort=False).mean())
