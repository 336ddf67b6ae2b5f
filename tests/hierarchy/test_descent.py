"""The adjusted p-values of a hierarchy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.cluster import hierarchy
from sobol_cpi._hierarchy.descent import Pvalues, descend
from sobol_cpi._hierarchy.tree import Tree
from statsmodels.stats.multitest import multipletests


def descended(tree, raw, fwer, floor=None):
    floor = 0 * raw if floor is None else floor
    return descend(tree, fwer, lambda nodes: Pvalues(raw[nodes], floor[nodes]))


def test_a_worked_example():
    tree = Tree.of(np.array([[0, 1, 1, 2], [2, 3, 2, 2], [4, 5, 3, 4]], dtype=float))
    raw = np.array([0.002, 0.5, 0.001, 0.001, 0.01, 0.2, 0.001])
    # Feature 0 hands on its share, so the later p-values count three features, not four.
    expected = {6: 0.001, 4: 0.02, 0: 0.02, 5: 0.3, 1: 1.0}
    assert descended(tree, raw, 0.05) == pytest.approx(expected)


def test_a_flat_tree_gives_holm_s_method():
    linkage = hierarchy.linkage(np.ones(12 * 11 // 2))
    raw = np.random.default_rng(0).random(23) ** 6 * (np.arange(23) < 12)
    found = descended(Tree.of(linkage), raw, 0.05)
    assert_allclose([found[leaf] for leaf in range(12)], multipletests(raw[:12], method="holm")[1])


def rejected_at(tree, raw, floor, level):
    rejected = set()
    while True:
        remaining = len(tree.order) - sum(tree.sizes[node] == 1 for node in rejected)
        reached = {tree.root, *(child for node in rejected for child in tree.children(node))}
        passing = {n for n in reached if max(raw[n] * remaining / tree.sizes[n], floor[n]) <= level}
        if passing <= rejected:
            return rejected
        rejected |= passing


@given(st.integers(0, 999), st.integers(2, 20), st.sampled_from([0.01, 0.05, 0.3]))
def test_the_p_values_give_the_rejections_at_every_lower_level(seed, count, fwer):
    rng = np.random.default_rng(seed)
    tree = Tree.of(hierarchy.linkage(rng.normal(size=(count, 2))))
    raw, floor = rng.random((2, 2 * count - 1)) ** 12
    found = descended(tree, raw, fwer, floor)
    for level in (fwer, fwer / 7):
        significant = {node for node, pvalue in found.items() if pvalue <= level}
        assert significant == rejected_at(tree, raw, floor, level)
    opened = rejected_at(tree, raw, floor, fwer)
    assert set(found) == {tree.root, *(child for node in opened for child in tree.children(node))}
