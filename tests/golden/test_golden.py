"""A seed keeps its numbers. If a change is meant to move them, run scripts/record-golden."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.golden.cases import CASES, numbers_of
from tests.golden.record import PATH

RECORDED = json.loads(PATH.read_text(encoding="utf-8"))
EXACT = ("route", "sampler", "doubtful", "members", "direction", "features", "support")
# These are found in single precision.
ROUGH = ("share", "share_std_error", "alone", "curve", "explained")


@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_recorded(name):
    found, recorded = numbers_of(name), RECORDED[name]
    assert list(found) == list(recorded)
    for key, values in recorded.items():
        if key in EXACT:
            assert found[key] == values, key
            continue
        is_pvalue = key.endswith(("pvalue", "wilcoxon", "sign", "rank", "z", "bootstrap"))
        actual, expected = np.array(found[key], float), np.array(values, float)
        is_rough = key in ROUGH or name == "segments of an explanation"
        floor = 1e-5 if is_rough and not is_pvalue else 0 if is_pvalue else 1e-10
        assert_allclose(actual, expected, rtol=1e-6, atol=floor, err_msg=key)


def test_the_cases_reach_every_sampler_family_and_route():
    def seen(key):
        return {value for numbers in RECORDED.values() for value in numbers.get(key, ())}

    assert list(RECORDED) == list(CASES)
    assert seen("route") == {"predict", "refit", "linear", "trees", "kernel", "network", "columns"}
    assert seen("sampler") >= {
        *("ridge", "lasso", "gaussian", "LinearRegression", "Shrinking", "marginal"),
        *("none", "look-up", "classes", "local", "nonlinear", "classes + nonlinear"),
    }
