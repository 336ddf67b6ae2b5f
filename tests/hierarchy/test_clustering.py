"""Association, relations and the tree."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from sobol_cpi import _native
from sobol_cpi._data import association
from sobol_cpi._data.containers import open_table
from sobol_cpi._data.facts import describe_columns
from sobol_cpi._data.schema import Schema
from sobol_cpi._hierarchy import clustering
from sobol_cpi._hierarchy.tree import Tree
from sobol_cpi._runtime.parallel import Settings
from sobol_cpi._types import Lists

from tests.kernels.common import assert_same_fields, both

ROWS = 1000


def linkage_of(X, features=None):
    table = open_table(X, "X")
    schema = Schema.of(table, features, None)
    return clustering.cluster(table.columns, schema, Settings("auto", 2, 1, False))


def clusters(X, features=None):
    """Each group that could be tested, with its height."""
    tree, names = Tree.of(linkage_of(X, features)), np.array(list(features or X.columns))
    nodes = [tree.root]
    for node in nodes:
        nodes += tree.children(node)
    return {frozenset(names[tree.features(n)]): tree.height(n) for n in nodes if tree.sizes[n] > 1}


def noise(rng, count=4):
    return pd.DataFrame(rng.normal(size=(ROWS, count))).add_prefix("noise")


def graph_of(similarities):
    neighbours = Lists.of([np.flatnonzero(row) for row in similarities])
    return neighbours, similarities[similarities > 0].astype(float)


@given(st.integers(0, 999), st.integers(1, 30), st.sampled_from([2, 5, 10**6]), st.floats(0, 1))
def test_the_merges_are_those_of_a_naive_search_even_on_ties(seed, nodes, levels, density):
    rng = np.random.default_rng(seed)
    upper = np.triu(
        rng.integers(1, levels, (nodes, nodes)) * (rng.random((nodes, nodes)) < density), 1
    )
    graph = graph_of(upper + upper.T)
    assert_same_fields(*both("average_linkage", *graph))


def test_the_merges_are_those_of_scipy():
    similarities = squareform(np.random.default_rng(0).integers(1, 10**6, 40 * 39 // 2))
    expected = hierarchy.linkage(10**6 - squareform(similarities), "average")
    merges = _native.average_linkage(*graph_of(similarities))
    assert_array_equal(np.sort([merges["left"], merges["right"]], axis=0).T, expected[:, :2])
    assert_allclose(10**6 - merges["similarity"], expected[:, 2])


def test_association_is_the_usual_measure_for_each_pair_of_kinds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS) + rng.normal(size=(4, ROWS))
    X = pd.DataFrame({"a": np.exp(x[0]), "b": x[1].round()})
    X = X.assign(c=pd.cut(x[2], 4, labels=list("pqrs")), d=pd.qcut(x[3], 3, labels=list("uvw")))
    table = open_table(X, "X")
    facts = describe_columns(table.columns, Schema.of(table, None, None).kinds)
    parts = association.Parts.of(table.columns, facts, np.arange(4))
    found, ranks = parts.associations(parts), X["a"].rank()
    ratio = ranks.groupby(X["c"], observed=True).transform("mean").var() / ranks.var()
    cramer = stats.contingency.association(pd.crosstab(X["c"], X["d"]).to_numpy())
    expected = [stats.spearmanr(X["a"], X["b"])[0] ** 2, ratio, cramer**2]
    chance = np.array([1, 3, 6 / 2]) / ROWS
    assert_allclose(found[[0, 0, 2], [1, 2, 3]], expected - chance, atol=2e-3)


def test_curves_labels_and_missing_values_find_their_partners():
    rng = np.random.default_rng(0)
    x, z, is_gap = rng.normal(size=ROWS), rng.normal(size=ROWS), rng.random(ROWS) < 0.3
    X = noise(rng).assign(
        x=x,
        curve=x**2 + rng.normal(0, 0.3, ROWS),
        z=z,
        label=np.array(list("badc"))[np.digitize(z + rng.normal(0, 0.3, ROWS), [-1, 0, 1])],
        first=np.where(is_gap, np.nan, rng.normal(size=ROWS)),
        second=np.where(is_gap, np.nan, rng.normal(size=ROWS)),
        constant=1.0,
    )
    pairs = [{"x", "curve"}, {"z", "label"}, {"first", "second"}]
    assert set(clusters(X)) == {frozenset(one) for one in [*pairs, X.columns]}
    assert hierarchy.is_valid_linkage(linkage_of(X)) and hierarchy.is_monotonic(linkage_of(X))


def test_one_empty_row_does_not_tie_the_columns():
    X = noise(np.random.default_rng(0))
    X.iloc[:2] = np.nan
    assert list(clusters(X)) == [frozenset(X.columns)]


RELATIONS = {
    "product": lambda a, b, rng: a * b,
    "rounded product": lambda a, b, rng: (a * b).round(2),
    "product with missing": lambda a, b, rng: np.where(rng.random(ROWS) < 0.2, np.nan, a * b),
    "ratio": lambda a, b, rng: b / a,
    "sum": lambda a, b, rng: a + b,
    "noisy sum": lambda a, b, rng: a + b + rng.normal(0, 0.05, ROWS),
}


@pytest.mark.parametrize("relation", RELATIONS)
def test_a_relation_joins_before_a_closer_associate(relation):
    rng = np.random.default_rng(0)
    price, quantity = rng.lognormal(size=ROWS), rng.poisson(3, ROWS)
    X = noise(rng).assign(price=price, quantity=quantity, cost=price * rng.lognormal(0, 0.2, ROWS))
    X["total"] = RELATIONS[relation](price, quantity, rng)
    assert clusters(X)[frozenset(["price", "quantity", "total"])] <= 0.01


def test_a_one_hot_set_and_a_look_up_are_single_groups():
    rng = np.random.default_rng(0)
    dummies = pd.get_dummies(rng.integers(25, size=ROWS), prefix="is")
    store = rng.integers(30, size=ROWS)
    X = noise(rng).join(dummies).assign(store=pd.Categorical(store), area=rng.random(30)[store])
    assert clusters(X) == {
        frozenset(X.columns): 1.0,
        frozenset(dummies): 0.0,
        frozenset(["store", "area"]): 0.0,
    }


def test_groups_are_leaves_and_join_through_any_of_their_columns():
    rng = np.random.default_rng(0)
    X = noise(rng, 7)
    X["noise2"] += 2 * X["noise1"]
    leaves = {"a": [0, 1], "b": [2, 3], "c": [4, 5], "d": [5], "e": [6]}
    assert set(clusters(X, leaves)) == set(map(frozenset, ["ab", "cd", "abcde"]))


def test_blocks_of_columns_and_few_associates_find_the_same_clusters(monkeypatch):
    rng = np.random.default_rng(0)
    X = noise(rng, 24) + np.repeat(rng.normal(size=(ROWS, 6)), 4, axis=1)
    expected = linkage_of(X)
    monkeypatch.setattr(association, "_BLOCK_CELLS", 300)
    monkeypatch.setattr(association, "_ASSOCIATES", 3)
    monkeypatch.setattr(clustering, "_MAX_SEARCHED", 10)
    assert_array_equal(linkage_of(X), expected)
    assert sorted(map(len, clusters(X)))[-7:] == [4] * 6 + [24]


def test_a_tree_that_sheds_one_feature_at_a_time_is_cut_short():
    count = 3000
    chain = [[count + k - 1 if k else 0, k + 1, k + 1.0, k + 2] for k in range(count - 1)]
    tree = Tree.of(np.array(chain))
    nodes = [tree.root]
    for node in nodes:
        children = tree.children(node)
        assert not children or tree.sizes[children].sum() == tree.sizes[node]
        nodes += children
    assert tree.sizes[nodes].sum() < 5 * count
