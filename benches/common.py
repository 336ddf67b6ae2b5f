"""What the studies share: their command line, repetitions, tables and real data."""

import argparse
import hashlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
import sobol_cpi
from sklearn.datasets import load_breast_cancer, load_diabetes
from sobol_cpi import ImportanceResult, SobolCPI
from sobol_cpi._api.conditional import Fitted, score_features
from sobol_cpi._api.inputs import read_test
from sobol_cpi._data.containers import open_table
from sobol_cpi._data.data import Data, RowArguments
from sobol_cpi._data.schema import Schema
from sobol_cpi._results.combine import combine
from sobol_cpi._runtime.parallel import using_threads
from sobol_cpi._runtime.seeds import resolve_seed
from sobol_cpi._sampling.sampler import make_sampler
from sobol_cpi._test_set import FittedModel

DATA_HELP = (
    "folder with winequality-red.csv and winequality-white.csv (UCI Machine Learning Repository, "
    "'Wine Quality') and california-housing.csv (housing.csv of Aurelien Geron's handson-ml2)"
)


@dataclass
class Options:
    output: Path = Path("benches/output")
    data: Path | None = None
    quick: bool = False
    # Seconds that a baseline may take before it is timed on a subset and scaled.
    budget: float = 600.0
    release: Path | None = None

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def report(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        self.output.mkdir(parents=True, exist_ok=True)
        table.to_csv(self.output / f"{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format=lambda value: f'{value:.4g}')}", flush=True)
        return table


def main(description: str | None, studies: Mapping[str, Callable[[Options], object]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    parser.add_argument("--output", type=Path, default=Options.output)
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--quick", action="store_true", help="a small run, to check the set-up")
    parser.add_argument("--budget", type=float, default=Options.budget, help="seconds a baseline")
    parser.add_argument(
        "--release", type=Path, help="a folder with another release to time (pip install --target)"
    )
    arguments = vars(parser.parse_args())
    names = arguments.pop("studies") or list(studies)
    if unknown := set(names) - set(studies):
        parser.error(f"unknown study {sorted(unknown)}; choose from {list(studies)}")
    warnings.simplefilter("ignore")
    for name in names:
        studies[name](Options(**arguments))


def _quietly(run: Callable[..., Iterable[dict]], arguments: tuple) -> list[dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(run(*arguments))


@cache
def _code_version() -> str:
    """A hash of the package and of the studies, so that a change to either starts them afresh."""
    package, digest = Path(sobol_cpi.__file__).parent, hashlib.sha256()
    files = [
        *package.rglob("*.py"),
        *package.glob("_native.*"),
        *Path(__file__).parent.rglob("*.py"),
    ]
    for path in sorted(files):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def repeat(
    options: Options, run: Callable[..., Iterable[dict]], cases: Iterable[tuple]
) -> pd.DataFrame:
    """Collect the records that `run` yields for each case, on every core.

    Each case is saved under `options.output` when it ends, so a stopped study resumes from there.
    """
    saved = joblib.Memory(options.output / "cells" / _code_version(), verbose=0).cache(_quietly)
    batches = joblib.Parallel(options.pick(-1, 1))(
        joblib.delayed(saved)(run, case) for case in cases
    )
    return pd.DataFrame([record for batch in batches for record in batch])


def split(X: Any, y: Any) -> tuple[Any, Any, Any, Any]:
    """70/30 by position, for rows that are already in random order."""
    cut = round(0.7 * len(y))
    return X[:cut], y[:cut], X[cut:], y[cut:]


def scorer(X_train: Any, **options: Any) -> Callable[..., ImportanceResult]:
    """Fit one sampler, and return a function that scores any model, y and loss with it."""
    checked, train = SobolCPI(np.mean, **options)._options(), open_table(X_train, "X_train")
    schema, seed = Schema.of(train, None, None), resolve_seed(checked.random_state)
    with using_threads(checked.settings.threads):
        sampler = make_sampler(checked.sampler, schema, seed).fit(Data.for_training(train, None))
        sampler = sampler.prepare(schema.features, checked.settings)

    def score(
        estimator: Any, X: Any, y: Any, loss: Any = "auto", **by_row: Any
    ) -> ImportanceResult:
        checked = SobolCPI(estimator, loss=loss, **options)._options()
        model = FittedModel(estimator, estimator, schema, seed)
        test = read_test(model, open_table(X, "X"), y, RowArguments(**by_row))
        with using_threads(checked.settings.threads):
            folds = score_features(checked, Fitted(model, sampler), test)
        return combine(folds, test, schema, seed, checked.method)

    return score


def with_errors(records: pd.DataFrame, by: list[str], columns: list[str]) -> pd.DataFrame:
    """Means over independent runs, each with its Monte Carlo error."""
    table = records.groupby(by, sort=False)[columns].agg(["mean", "sem"])
    table.columns = [name if kind == "mean" else f"{name} ±" for name, kind in table.columns]
    return table


def real_tables(folder: Path | None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Numeric columns and complete rows. Without `folder`, only scikit-learn's bundled tables."""
    tables = {
        "WDBC": load_breast_cancer(return_X_y=True),
        "diabetes": load_diabetes(return_X_y=True),
    }
    for name, file, separator, target in [
        ("red wine", "winequality-red.csv", ";", "quality"),
        ("white wine", "winequality-white.csv", ";", "quality"),
        ("California", "california-housing.csv", ",", "median_house_value"),
    ]:
        if folder:
            frame = pd.read_csv(folder / file, sep=separator).select_dtypes("number").dropna()
            tables[name] = frame.drop(columns=target).to_numpy(float), frame[target].to_numpy(float)
    return tables
