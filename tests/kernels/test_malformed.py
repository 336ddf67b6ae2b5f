"""Malformed arrays raise ValueError: the native module never hangs, crashes or panics."""

from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sobol_cpi import _native
from sobol_cpi._data.columns import DesignTerms
from sobol_cpi._explaining.effects import CurveSums
from sobol_cpi._explaining.surrogate import BoostingRound, Calibration, Effort, Orderings
from sobol_cpi._inference.regressions import RegressionBatch
from sobol_cpi._losses.accumulators import LinearMoves, LossBaseline
from sobol_cpi._models.shortcuts.stages.network import Activation, HiddenLayer
from sobol_cpi._sampling.regressions.lasso import LassoRule
from sobol_cpi._types import Lists, Vectors

from tests.kernels.common import KERNELS, fresh_totals, random_layout
from tests.kernels.test_flexible import posed

# What Rust reads of a loss, as named tuples, so that each field can be damaged.
RowFields = namedtuple("RowFields", "formula parameter scales")
AucFields = namedtuple("AucFields", "predicted weights shares scales rounding")


def valid_calls():
    grid, ints, keys = np.ones((2, 6)), np.arange(2), np.ones(2, np.uint64)
    baseline, weights = LossBaseline(*[np.ones((6, 1))] * 3), np.ones(6)
    totals = fresh_totals(2, 6, 1)
    rule = LassoRule(6, 2, False, 0.0, 0.0)
    lists = Lists(np.arange(3), ints)
    moves, numbers = LinearMoves(grid, keys, np.ones(2)), Lists(np.arange(3), np.ones(2))
    layer = HiddenLayer(np.ones((2, 2)), np.ones((1, 2)), Activation.EXP, 1, -0.5)
    scaled = RowFields("tweedie", 1.5, np.ones((6, 1)))
    auc, labels = AucFields(grid.T, weights, np.ones(2), grid.T, 0.0), np.eye(2)[np.arange(6) % 2]
    stored = Lists(np.array([0, 0, 2]), np.array([1, 4]))
    vectors = Vectors(grid[:1], np.array([0, -1]), stored, np.ones(2), np.array([0, 0.5]))
    single = vectors.mapped(np.float32)
    narrow, long = grid.astype(np.float32), np.arange(120.0).reshape(2, 60)
    orderings = Orderings(np.eye(2, dtype=np.float32), narrow[:, 0], np.eye(2, dtype=int), 2)
    binned, effort = [long, ints > 0, ints, 16], Effort(2, 4, 0.5, 0.0, 0.0, 0.0, 2, True)
    return {
        "TreeTable": binned,
        "boosted_terms": [BoostingRound(_native.TreeTable(*binned), lists, long, effort)],
        "nested_gains": [orderings],
        "nested_slopes": [orderings],
        "calibrated_fits": [narrow.T, narrow, Calibration(narrow, weights, (0, 3), (0, 1))],
        "effect_sums": [CurveSums(narrow / 2, narrow[..., None], np.ones(2), ints, 2)],
        "summarise": [grid],
        "standardise": [grid, DesignTerms(ints, ints > 0, *np.ones((3, 2)))],
        "standardise_sparse": [
            lists,
            np.ones(2),
            np.zeros(2),
            DesignTerms(ints, ints > 0, *np.ones((3, 2))),
        ],
        "lasso_candidates": [ints[:, None], ints[::-1, None].copy(), 1, lists],
        "best_inputs": [lists, np.ones(2), lists, ints],
        "clustered_draw_ranks": [np.ones((2, 4, 6)), 3, np.arange(6) // 2],
        "pack": [grid, True],
        "hash_rows": [grid, ints],
        "sketch": [single, 8],
        "most_alike": [np.full((2, 8), 2**32 - 1, np.uint64), ints, ints > 0, 2],
        "listed_products": [single, ints, ints[:, None]],
        "permute_residuals": [grid, grid, keys, 0, 2],
        "local_donors": [ints, 1, 0, 2],
        "snap": [np.ones((2, 3, 6)), ints, grid, numbers],
        "write_columns": [np.ones((2, 6, 2)), ints, ints, grid],
        "DistinctRows": [grid, np.arange(3), np.ones((2, 3, 6))],
        "linear_scores": [np.ones((6, 1)), np.ones((2, 1)), grid, np.arange(3), np.ones((2, 3, 6))],
        "hidden_moves": [layer, grid.T, grid, np.arange(3), 2 * np.ones((2, 3, 6))],
        "accumulate_losses": [scaled, baseline, weights, np.ones((2, 3, 6, 1)), 0, totals],
        "accumulate_linear": [RowFields("brier", 0.0, None), baseline, weights, moves, 3, totals],
        "averaged_losses": [auc, labels, grid.T, np.ones((2, 6, 2)), 3],
        "add_auc_changes": [auc, labels, np.ones((2, 3, 6, 2)), np.zeros((2, 6))],
        "signed_ranks": [grid],
        "draw_ranks": [np.ones((2, 4, 6)), 3],
        "clustered_ranks": [grid, grid, np.arange(6) // 2],
        "count_levels": [vectors],
        "level_codes": [vectors, numbers],
        "level_numbers": [weights],
        "clustering_sums": [grid, np.arange(6) // 2],
        "combine_vectors": [vectors, lists, np.ones(2)],
        "find_lookups": [
            Vectors.of(np.arange(300.0).reshape(3, 100) % [[3], [6], [100]]),
            ints,
            2,
            np.arange(100),
        ],
        "lasso_shared": [np.eye(2) + 0.5, ints, lists, rule],
        "lasso_screened": [single, ints, lists, rule],
        "out_of_fold": [vectors, ints, lists, np.arange(6) % 2],
        "strongest": [grid.astype(np.float32), 2],
        "quantile_bins": [grid, 3],
        "chi_squares": [grid.astype(np.uint8), grid.astype(np.uint8), ints[:, None]],
        "average_linkage": [Lists(np.arange(3), ints[::-1].copy()), np.ones(2)],
        "RegressionTable": [grid.cumsum(axis=1), ints > 0],
        "regress": [
            RegressionBatch(
                _native.RegressionTable(grid.cumsum(axis=1), ints > 0),
                grid.cumsum(axis=0),
                lists,
                grid[:, :4] / 2,
                np.ones(2),
                np.arange(6) // 2,
                np.arange(6) % 2,
            )
        ],
        "remove_level_effects": [grid.cumsum(axis=1), np.arange(6) // [[2], [3]]],
        "has_atoms": [grid],
        "Distributions": list(
            posed(0, ["missing", "many labels", "few values"], 200, cross_fits=True)
        ),
    }


def filled(value):
    def fill(array):
        with np.errstate(invalid="ignore"):
            return np.full(array.shape, value).astype(array.dtype)

    return fill


SHAPE_DAMAGE = [lambda a: a[None], lambda a: a.astype(complex), lambda a: a.astype(str)]
DAMAGE = [
    *SHAPE_DAMAGE,
    *map(filled, [-1, 0, 7, 2**62, np.nan, np.inf]),
    lambda a: a[:0],
    lambda a: a[..., :0],
    lambda a: a[:-1].copy(),
    lambda a: a[..., :-1].copy(),
    lambda a: np.concatenate([a, a]),
    lambda a: a[::-1],
]


def damaged_calls(arguments, damage):
    """The arguments with each array in turn damaged, also within named tuples."""
    for position, argument in enumerate(arguments):
        if isinstance(argument, np.ndarray):
            variants = [damage(argument)]
        elif hasattr(argument, "_make"):
            variants = map(argument._make, damaged_calls(argument, damage))
        else:
            variants = []
        for variant in variants:
            yield [*arguments[:position], variant, *arguments[position + 1 :]]


def call(name, arguments):
    if name != "Distributions":
        return getattr(_native, name)(*arguments)
    problem, values, block = arguments
    return _native.Distributions(problem).bind(values).plan(block).donors.draw(0, 2)


def test_every_kernel_is_covered():
    assert set(valid_calls()) == {
        *KERNELS,
        "DistinctRows",
        "Distributions",
        "RegressionTable",
        "TreeTable",
    }


@pytest.mark.parametrize("name", valid_calls())
def test_damage_is_refused_or_harmless(name):
    call(name, valid_calls()[name])
    for damage in DAMAGE:
        for arguments in damaged_calls(valid_calls()[name], damage):
            try:
                call(name, arguments)
            except ValueError:
                continue
            assert damage not in SHAPE_DAMAGE


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("left", 0, "cycle"),
        ("right", 1, "reached twice"),
        ("left", 99, "out of range"),
        ("right", -5, "out of range"),
        ("column", 4, "column is out of range"),
        ("roots", 99, "out of range"),
        ("tree_outputs", 2, "tree_outputs"),
        ("category_offsets", 5, "category_offsets"),
    ],
)
def test_malformed_trees(field, value, message):
    layout = random_layout(np.random.default_rng(0), 3, 2, 4, 1)
    layout[field][0] = value
    with pytest.raises(ValueError, match=message):
        _native.Trees(layout, Vectors.of(np.zeros((4, 5))), 2)


@given(st.integers(0, 9), st.sampled_from(DAMAGE))
def test_damaged_trees(position, damage):
    layout = random_layout(np.random.default_rng(0), 3, 2, 4, 1)
    field = sorted(layout)[position]
    try:
        scores = _native.Trees(
            layout | {field: damage(layout[field])}, Vectors.of(np.zeros((4, 5))), 2
        ).scores()
    except ValueError:
        return
    assert scores.shape == (5, 2)
    assert damage not in SHAPE_DAMAGE


def test_an_output_is_never_silently_copied():
    locked = np.ones((2, 6, 2))
    locked.flags.writeable = False
    for buffer in (locked, np.ones((2, 6, 2), order="F")):
        with pytest.raises(ValueError, match="writeable, C-ordered"):
            call("write_columns", [buffer, *valid_calls()["write_columns"][1:]])


def test_an_impossible_size_raises():
    with pytest.raises((MemoryError, ValueError)):
        _native.local_donors(np.arange(1000), 1, 0, 2**50)


def test_a_foreign_pickle_is_refused():
    with pytest.raises(ValueError, match="another version"):
        _native.Distributions.restore(b"\xff" * 40)
