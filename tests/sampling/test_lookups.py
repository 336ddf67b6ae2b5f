"""Columns that are a function of one or two keys."""

import numpy as np
import pandas as pd
import pytest
from sobol_cpi import conditional_importance

from tests.helpers import Spy, by_name, halves, run


def routes(rows=4000, seed=0):
    """`distance` follows from the airports. Two of them lie equally far from each origin."""
    rng = np.random.default_rng(seed)
    origin, dest = rng.integers(0, 3, rows), rng.integers(0, 12, rows)
    distance = rng.uniform(100, 3000, (3, 6))[origin, dest // 2]
    frame = pd.DataFrame(
        {"origin": origin.astype(str), "dest": dest.astype(str), "distance": distance}
    )
    return frame.assign(delay=rng.normal(size=rows))


def flown(X):
    return X["distance"] / 1000 + X["delay"] + X["dest"].astype(int) % 2


@pytest.mark.parametrize("sampler", ["auto", "ridge"])
@pytest.mark.parametrize("cross_fitted", [False, True])
def test_a_function_of_two_keys_gets_zero_and_no_draw_breaks_it(sampler, cross_fitted):
    frame = routes()
    train, _, test, y = halves(frame, flown(frame))
    spy, options = Spy(flown), {"X_train": None if cross_fitted else train, "sampler": sampler}
    result = conditional_importance(spy, test, y, random_state=0, **options)
    assert by_name(result) == pytest.approx(
        {"origin": 0, "dest": 0.25, "distance": 0, "delay": 1}, rel=0.1
    )
    assert by_name(result, "pvalue")["distance"] == 1
    notes = {name: found["note"] for name, found in result.diagnostics["features"].items()}
    assert "a function of 'origin', 'dest'" in notes["distance"]
    assert "'origin', 'distance'" in notes["dest"]
    assert pd.concat(spy.inputs).groupby(["origin", "dest"])["distance"].nunique().max() == 1


@pytest.mark.parametrize("numbered", [False, True])
def test_a_store_settles_its_size_and_region(numbered):
    rng = np.random.default_rng(0)
    store = np.minimum(rng.zipf(1.1, 20_000) % 173, 172)
    size, region = rng.lognormal(size=173)[store], rng.choice(list("nsew"), 173)[store]
    frame = pd.DataFrame(
        {"store": store if numbered else store.astype(str), "size": size, "region": region}
    )
    frame["price"] = rng.normal(size=len(frame))

    def model(X):
        return np.log(X["size"]) + (X["region"] == "n") + X["price"]

    train, _, test, y = halves(frame, model(frame))
    features = {name: [name] for name in frame} | {"all three": ["store", "size", "region"]}
    result = run(model, train, test, y, features=features)
    assert set(result.select(fwer=0.05)) == {"price", "all three"}
    assert not result.importance[:3].any()
    assert all(
        "'store'" in result.diagnostics["features"][name]["note"] for name in ("size", "region")
    )


@pytest.mark.parametrize("share", [0.003, 0.3])
def test_a_relation_that_many_test_rows_break_is_given_up(share):
    frame = routes()
    broken = np.random.default_rng(0).permutation(frame.index[-2000:])[: int(2000 * share)]
    frame.loc[broken, "distance"] += 500
    train, _, test, y = halves(frame, flown(frame))
    result = run(flown, train, test, y, features=["distance"])
    found = result.diagnostics["features"]["distance"]
    assert (found["sampler"] == "look-up") == (share < 0.05) and not found["doubtful"]
    assert (result.pvalue[0] < 1e-10) == (share > 0.05)


@pytest.mark.filterwarnings("ignore:The sampler's fit", "ignore:Neighbouring rows")
def test_copies_of_rows_and_rare_values_make_no_relation():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 30, (300, 4)), columns=list("abcd")).astype(
        {"a": str, "b": str}
    )
    frame["rare"] = np.arange(300) == 7
    frame = frame.loc[np.repeat(frame.index, 10)]
    train, _, test, y = halves(frame, frame["c"])
    features = run(lambda X: X["c"], train, test, y, features=["a", "b", "c", "d"]).diagnostics[
        "features"
    ]
    for found in features.values():
        assert found["sampler"] not in ("none", "look-up") and abs(found["explained"]) < 0.1
