"""What the studies share: their command line, repetitions, tables and real data."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes
from sobol_cpi import ImportanceResult, SobolCPI
from sobol_cpi._methods.base import procedure_of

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


def repeat(
    options: Options, run: Callable[..., Iterable[dict]], cases: Iterable[tuple]
) -> pd.DataFrame:
    """The records that `run` yields for each case, on every core."""
    tasks = (joblib.delayed(_quietly)(run, case) for case in cases)
    batches = joblib.Parallel(options.pick(-1, 1))(tasks)
    return pd.DataFrame([record for batch in batches for record in batch])


def split(X: Any, y: Any) -> tuple[Any, Any, Any, Any]:
    """70/30 by position, for rows that are already in random order."""
    cut = round(0.7 * len(y))
    return X[:cut], y[:cut], X[cut:], y[cut:]


def scorer(X_train: Any, **options: Any) -> Callable[..., ImportanceResult]:
    """A function of a model, X, y and a loss. The sampler depends on X alone, so one fit serves
    many."""
    fitted = procedure_of(SobolCPI(np.mean, **options)).fit_on(X_train, None, None)

    def score(model: Any, X: Any, y: Any, loss: Any = "auto") -> ImportanceResult:
        procedure = procedure_of(SobolCPI(np.mean, loss=loss, **options))
        return procedure.importance(replace(fitted, estimator=model, users_model=model), X, y)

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
