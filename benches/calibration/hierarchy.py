"""Groups and hierarchies, in the real-X and mixed designs and on real targets."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sobol_cpi import (
    HierarchicalCPI,
    HierarchyResult,
    SobolCPI,
    conditional_importance,
    cross_importance,
    hierarchical_importance,
)
from sobol_cpi._api.conditional import Fitted
from sobol_cpi._api.folds import Folds
from sobol_cpi._api.hierarchical import HierarchyOptions, search_hierarchy
from sobol_cpi._api.inputs import Training, fit_model, read_training
from sobol_cpi._data.containers import open_table
from sobol_cpi._data.data import Data, RowArguments
from sobol_cpi._hierarchy.descent import group_of
from sobol_cpi._hierarchy.tree import Tree
from sobol_cpi._inference.covariance import LabelledRows
from sobol_cpi._sampling.sampler import BaseSampler, make_sampler

from .. import tables
from ..common import Options, real_tables, repeat, split
from . import mixed, real_x

# Saratoga, attrition, schooling and the flights took no part in the tuning of the tests.
_MIXED = ("credit", "churn", "saratoga", "attrition", "schooling", "ames", "flights")
# Tables with many clusters of five or more columns.
_WIDE = ("ames", "loans", "caravan", "cells", "mortgages", "attrition")
_MAX_ROWS, _FLIGHT_ROWS, _SPLITS, _TARGETS = 8000, 30_000, 10, 20
_LARGE = 5


def _table(design: str, table: str, folder: Path | None, rng: np.random.Generator) -> pd.DataFrame:
    if design == "mixed":
        return mixed.sampled(table, folder, _FLIGHT_ROWS if table == "flights" else _MAX_ROWS, rng)
    if table in real_tables(folder):
        X = real_tables(folder)[table][0]
    else:
        X = tables.load(table, folder)[0].to_numpy(float)
    return pd.DataFrame(real_x.sampled(np.unique(X, axis=0), rng)).add_prefix("x")


def _target(design: str, X: pd.DataFrame, rng: np.random.Generator) -> tuple[set[str], np.ndarray]:
    if design == "mixed":
        active, y = mixed.simulate(X, rng)
    else:
        active, (_, y_train, _, y_test) = real_x.simulate(X.to_numpy(), rng)
        y = np.concatenate([y_train, y_test])
    return set(X.columns[active]), y


def _models(design: str) -> dict[str, Any]:
    return {
        "linear": mixed.encoded(Ridge()) if design == "mixed" else LinearRegression(),
        "boosted": LGBMRegressor(verbose=-1, n_jobs=1),
    }


def _linkage(X: pd.DataFrame) -> np.ndarray:
    return hierarchical_importance(lambda X: np.zeros(len(X)), X, np.ones(len(X))).linkage


def _nodes(tree: Tree) -> list[int]:
    nodes = [tree.root]
    for node in nodes:
        nodes += tree.children(node)
    return nodes


class _SharedSamplers:
    """Runs hierarchies on one tree. Samplers depend on X alone, so each split's is fitted once."""

    def __init__(self, linkage: np.ndarray, seed: int) -> None:
        self._linkage, self._seed = linkage, seed
        # By the seed of the split.
        self._samplers: dict[int, BaseSampler] = {}

    def held_out(self, model: Any, X_train: Any, y_train: Any, X: Any, y: Any) -> HierarchyResult:
        options = self._options(model)
        training = read_training(options, open_table(X_train, "X_train"), y_train, None)
        test = Data.for_testing(open_table(X, "X"), y, RowArguments())
        fits = [self._fit(options, training, test)]
        return search_hierarchy(options, self._linkage, fits, test, training.seed)

    def crossed(self, model: Any, X: Any, y: Any) -> HierarchyResult:
        options = self._options(model)
        folds = Folds.read(options, X, y, cv=5, by_row=RowArguments(), fit_params=None)
        fits = folds.map(self._fit, options)
        return search_hierarchy(options, self._linkage, fits, folds.tested, folds.seed)

    def _options(self, model: Any) -> HierarchyOptions:
        return HierarchicalCPI(model, random_state=self._seed, n_threads=1)._options()

    def _fit(
        self, options: HierarchyOptions, training: Training, test: Data
    ) -> tuple[Fitted, Data]:
        (data, schema, seed, *_), tree = training, Tree.of(self._linkage)
        if seed not in self._samplers:
            groups = [group_of(schema, tree.features(node)) for node in _nodes(tree)]
            sampler = make_sampler(options.sampler, schema, seed).fit(data)
            self._samplers[seed] = sampler.prepare(groups, options.settings).detach()
        return Fitted(
            fit_model(options, training), self._samplers[seed], LabelledRows.of(data)
        ), test


def _errors_once(
    design: str, table: str, folder: Path | None, seed: int, targets: int
) -> Iterator[dict]:
    rng = np.random.default_rng([seed, 2, *table.encode()])
    X = _table(design, table, folder, rng)
    of_training, of_all = (_SharedSamplers(_linkage(rows), seed) for rows in (split(X, X)[0], X))
    for _ in range(targets):
        active, y = _target(design, X, rng)
        X_train, y_train, X_test, y_test = split(X, y)
        for name, model in _models(design).items():
            results = {"cross": of_all.crossed(model, X, y)}
            model.fit(X_train, y_train)
            for way, known in (("y_train", y_train), ("X_train", None)):
                results[way] = of_training.held_out(model, X_train, known, X_test, y_test)
            for way, result in results.items():
                groups = result.select()
                yield {"design": design, "table": table, "model": name, "way": way} | {
                    "error": any(active.isdisjoint(group) for group in groups),
                    "held": len(active.intersection(sum(groups, ()))) / len(active),
                    "alone": sum((column,) in groups for column in active) / len(active),
                }


def error_rates(options: Options) -> pd.DataFrame:
    """How often any group is reported that holds no active column: 200 runs a cell."""
    numeric = [*real_tables(options.data), "cells"]
    chosen = [*product(["real-x"], numeric), *product(["mixed"], _MIXED)]
    cases = [
        (*case, options.data, seed, options.pick(_TARGETS, 1))
        for case in options.pick(chosen, [("real-x", "WDBC"), ("mixed", "attrition")])
        for seed in range(options.pick(_SPLITS, 1))
    ]
    records = repeat(options, _errors_once, cases)
    values = ["error", "held", "alone"]
    options.report("hierarchy-pooled", records.groupby(["design", "model", "way"])[values].mean())
    cells = records.pivot_table("error", ["design", "table"], ["model", "way"], sort=False)
    return options.report("hierarchy", cells)


def _level_once(
    design: str, table: str, folder: Path | None, seed: int, targets: int
) -> Iterator[dict]:
    rng = np.random.default_rng([seed, 3, *table.encode()])
    X = _table(design, table, folder, rng)
    tree = Tree.of(_linkage(split(X, X)[0]))
    large = [X.columns[tree.features(n)] for n in _nodes(tree) if tree.sizes[n] >= _LARGE]
    for _ in range(targets):
        active, y = _target(design, X, rng)
        X_train, y_train, X_test, y_test = split(X, y)
        nulls = {
            place: list(group) for place, group in enumerate(large) if active.isdisjoint(group)
        }
        for name, model in _models(design).items() if nulls else ():
            method = SobolCPI(
                model.fit(X_train, y_train), features=nulls, random_state=seed, n_threads=1
            )
            for way, known in (("y_train", y_train), ("X_train", None)):
                result = method.fit(X_train, known).importance(X_test, y_test)
                pvalues = {
                    "wilcoxon": result.pvalue,
                    "rank": result.test("rank"),
                    "rank alone": result._pooled.draw_pvalues["rank"],
                }
                labels = {"table": f"{design}, {table}", "model": name, "way": way}
                yield from (pd.DataFrame(pvalues) <= 0.05).assign(**labels).to_dict("records")


def group_level(options: Options) -> pd.DataFrame:
    """Null clusters of five or more columns, passed as `features`."""
    chosen = [("real-x", "WDBC"), ("real-x", "cells"), *product(["mixed"], _WIDE)]
    cases = [
        (*case, options.data, seed, options.pick(5, 1))
        for case in options.pick(chosen, chosen[:1])
        for seed in range(options.pick(40 if case[1] == "WDBC" else 8, 1))
    ]
    records, tests = repeat(options, _level_once, cases), ["wilcoxon", "rank", "rank alone"]
    for name, by in (("groups", ["table", "model", "way"]), ("groups-pooled", ["model", "way"])):
        cells = records.groupby(by, sort=False)
        table = options.report(name, cells[tests].mean().assign(nulls=cells.size()))
    return table


def _power_once(table: str, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng([seed, 4])
    if table == "WDBC":
        X = _table("real-x", table, None, rng)
        active, y = _target("real-x", X, rng)
    else:
        X = pd.DataFrame(rng.normal(size=(1500, 50))).add_prefix("x")
        active = set(X.columns[:10])
        y = X.iloc[:, :10] @ np.linspace(0.1, 0.4, 10) + rng.normal(size=1500)
    X_train, y_train, X_test, y_test = split(X, y)
    for name, model in _models("real-x").items():
        arguments = model.fit(X_train, y_train), X_test, y_test
        flat = conditional_importance(*arguments, X_train=X_train, random_state=seed, n_threads=1)
        groups = hierarchical_importance(
            *arguments, X_train=X_train, random_state=seed, n_threads=1
        ).select()
        yield {
            "table": table,
            "model": name,
            "Holm": len(active.intersection(flat.select(fwer=0.05))),
            "Holm, rank": len(active.intersection(flat.select(fwer=0.05, test="rank"))),
            "in groups": len(active.intersection(sum(groups, ()))),
            "alone": sum((column,) in groups for column in active),
            "sizes": [len(group) for group in groups],
        }


def power(options: Options) -> pd.DataFrame:
    """Active columns found in a run: of 3 on WDBC, and of 10 among 50 independent ones."""
    cases = product(("WDBC", "independent"), range(options.pick(200, 2)))
    cells = repeat(options, _power_once, cases).groupby(["table", "model"], sort=False)
    sizes = cells["sizes"].agg(lambda lists: np.median(np.concatenate(lists.tolist())))
    return options.report(
        "hierarchy-power", cells.mean(numeric_only=True).assign(median_size=sizes)
    )


def _real_target_once(table: str, seed: int) -> Iterator[dict]:
    X, y = tables.load(table)
    order = np.random.default_rng([seed, 5]).permutation(len(y))
    X_train, y_train, X_test, y_test = split(X.iloc[order], y.iloc[order])
    model = LGBMClassifier(verbose=-1, n_jobs=1).fit(X_train, y_train)
    method = HierarchicalCPI(model, random_state=seed, n_threads=1)
    results = {
        "X_train": method.fit(X_train).importance(X_test, y_test),
        "y_train": method.fit(X_train, y_train).importance(X_test, y_test),
        "cross": cross_importance(method, X, y),
    }
    for way, result in results.items():
        sizes = [len(group) for group in result.select()]
        is_small = any(size < X.shape[1] / 4 for size in sizes)
        yield {"table": table, "way": way, "groups": len(sizes), "under a quarter": is_small}


def real_targets(options: Options) -> pd.DataFrame:
    """LightGBM on two tables whose single columns add nothing: how often a small group is found."""
    cases = product(options.pick(("WDBC", "cells"), ["WDBC"]), range(options.pick(30, 1)))
    records = repeat(options, _real_target_once, cases)
    return options.report("hierarchy-targets", records.groupby(["table", "way"], sort=False).mean())
