"""The paper's experiments in quick mode."""

import pytest

from benches.common import Options
from benches.paper import (
    convergence,
    corrections,
    double_robustness,
    n_cal_and_rho,
    real_data,
    relevance,
)


@pytest.fixture
def quick(tmp_path):
    yield Options(output=tmp_path, quick=True)
    assert list(tmp_path.glob("*.csv"))
    assert list(tmp_path.glob("*.png"))


def test_the_null_error_falls_faster_than_locos(quick):
    slopes = double_robustness.run(quick)["absolute error"]
    assert slopes["Sobol-CPI(1)"] < slopes["LOCO"] < -0.8


def test_refitting_leaves_more_on_the_nulls(quick):
    table = convergence.run(quick).droplevel("rows")
    assert (
        table.loc["Sobol-CPI(1)", "null bias"]
        < table.loc["LOCO", "null bias"]
        < table.loc["LOCO-W", "null bias"]
    )
    assert table.loc["Sobol-CPI(1)", "AUC"] > 0.9


def test_the_index_falls_with_the_correlation_and_nulls_grow_with_n_cal(quick):
    table = n_cal_and_rho.run(quick)
    assert table.loc[("Sobol-CPI(10)", 0.9), "x0"] < 0.5 * table.loc[("Sobol-CPI(10)", 0.0), "x0"]
    assert (table.loc["Sobol-CPI(1)", "null bias"] < table.loc["Sobol-CPI(100)", "null bias"]).all()


def test_stronger_corrections_cost_power(quick):
    table = corrections.run(quick).loc["linear"].droplevel("rows")
    none, linear, root = (table.loc[f"Sobol-CPI(1), {name}"] for name in ("none", "linear", "sqrt"))
    assert none["power"] >= linear["power"] > 0.5 > root["power"]
    assert root["5%"] == 0


def test_trees_ignore_a_correlated_null_and_neighbours_do_not(quick):
    null = relevance.run(quick).droplevel("rho")["PFI of the null"]
    assert null["boosting"] < 0.05 < null["neighbours"]


def test_real_features_are_found_and_the_null_gets_nothing(quick):
    table = real_data.run(quick)
    assert (table["discoveries"] >= 1).all()
    assert (table["null importance"].abs() < 0.02).all()
