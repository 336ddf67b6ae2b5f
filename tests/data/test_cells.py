"""Decimals, dates and periods are scored like the numbers that they stand for."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sobol_cpi import conditional_importance

from tests.helpers import linear_halves

_, _, X, y = linear_halves(600, 2)
STEPS = np.round(100 * X[:, 1]).astype(int) + 500
DAY = np.timedelta64(1, "D")
DAYS = np.datetime64("2020-01-01") + STEPS * DAY
COLUMNS = {
    "decimals": lambda: [Decimal(int(step)) / 100 for step in STEPS],
    "dates": DAYS.tolist,
    "datetime objects": lambda: pd.Series(DAYS.astype("M8[s]").tolist(), dtype=object),
    "times of day": lambda: [datetime.time(step // 60, step % 60) for step in STEPS],
    "span objects": lambda: pd.Series([datetime.timedelta(int(s)) for s in STEPS], dtype=object),
    "periods": lambda: pd.PeriodIndex.from_ordinals(STEPS, freq="M"),
    "far dates": lambda: (np.datetime64("9990-01-01") + STEPS * DAY).astype("M8[us]"),
    "far zoned dates": lambda: pd.Series((DAYS + 10**6 * DAY).astype("M8[s]")).dt.tz_localize(
        "UTC"
    ),
    "arrow dates": lambda: pd.Series(DAYS.tolist(), dtype=pd.ArrowDtype(pa.date32())),
    "arrow decimals": lambda: pd.Series(
        COLUMNS["decimals"](), dtype=pd.ArrowDtype(pa.decimal128(6, 2))
    ),
}


def scored(frame, cells):
    steps = dict(zip(cells, STEPS, strict=True))

    def model(X):
        column = X["d"].to_pylist() if isinstance(X, pa.Table) else X["d"].to_list()
        return np.asarray(X["a"]) + np.array([steps[cell] for cell in column]) / 50 - 10

    return conditional_importance(model, frame, y, random_state=0)


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_is_scored_and_conditioned_on_like_its_steps(kind):
    frame = pd.DataFrame({"a": X[:, 0], "d": COLUMNS[kind]()})
    expected = scored(frame.assign(d=STEPS), STEPS.tolist())
    assert_allclose(scored(frame, frame["d"].to_list()).importance, expected.importance, rtol=1e-3)


@pytest.mark.parametrize("container", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("kind", ["decimals", "dates", "times of day"])
def test_other_frames_agree(kind, container):
    cells = COLUMNS[kind]()
    columns = {"a": X[:, 0], "d": cells}
    assert_allclose(
        scored(container(columns), cells).importance,
        scored(pd.DataFrame(columns), cells).importance,
    )


def test_the_unit_of_a_date_may_differ_between_tables():
    def table(unit, rows):
        return np.c_[DAYS, np.datetime64("2020-01-01") + np.round(99 * X[:, 0]).astype(int) * DAY][
            rows
        ].astype(f"M8[{unit}]")

    def model(X):
        return (X[:, 0] - DAYS[0]) / np.timedelta64(50, "D") + (STEPS[0] - 500) / 50

    first, second = (
        conditional_importance(
            model,
            table("s", slice(150)),
            y[:150],
            X_train=table(unit, slice(150, None)),
            random_state=0,
        )
        for unit in ("s", "D")
    )
    assert_allclose(first.importance, second.importance)


TEXTS = {
    "decimal commas": lambda step: f"{step / 7:.1f}".replace(".", ","),
    "question marks": lambda step: "?" if step == 0 else str(step),
    "ISO dates": lambda step: str(np.datetime64("2020-01-01") + step * DAY),
    "prices": lambda step: f"${1000 * step:,}",
}


def with_text(spelling, **options):
    frame = pd.DataFrame({"x": X[:, 1], "text": [spelling(step) for step in np.arange(300) % 40]})
    return conditional_importance(lambda X: 2 * X["x"], frame, y, random_state=0, **options)


@pytest.mark.parametrize("kind", TEXTS)
def test_numbers_and_dates_in_text_get_a_warning_unless_they_are_called_labels(kind):
    with pytest.warns(UserWarning, match="Column 'text' holds numbers or dates as text.*Convert"):
        with_text(TEXTS[kind])
    assert with_text(TEXTS[kind], feature_types={"text": "categorical"}).pvalue[0] < 1e-6


@pytest.mark.parametrize("spelling", [str, "{:05}".format, "shop {}".format])
def test_codes_and_names_are_labels(spelling):
    assert with_text(spelling).diagnostics["features"]["text"]["kind"] == "categorical"
