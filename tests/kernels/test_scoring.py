"""The kernels of losses and ranks, against their numpy versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sobol_cpi import _native, reference
from sobol_cpi._backend import NUMPY
from sobol_cpi._losses.accumulators import LinearMoves, LossBaseline
from sobol_cpi._losses.loss import (
    AbsoluteError,
    Brier,
    LogLoss,
    Loss,
    Pinball,
    SquaredError,
    SquaredLogError,
    TweedieDeviance,
    ZeroOne,
)

from tests.kernels.common import (
    Source,
    assert_close,
    both,
    bound,
    bound_auc,
    few,
    fresh_totals,
    sizes,
    sources,
)

# Each kind of loss with its parameter.
OF_NUMBERS = [(SquaredError, 0.0), (AbsoluteError, 0.0), (Pinball, 0.8)]
OF_AMOUNTS = [(SquaredLogError, 0.0), *((TweedieDeviance, p) for p in (-1, 1, 1.5, 2, 3))]
OF_CLASSES = [(Brier, 0.0), (LogLoss, 1e-7), (ZeroOne, 0.0)]
KINDS = [*OF_NUMBERS, *OF_AMOUNTS, *OF_CLASSES]


def test_every_formula_of_rust_is_compared():
    kinds = {kind for family in Loss.__subclasses__() for kind in family.__subclasses__()}
    assert {kind for kind in kinds if kind.formula} == {kind for kind, _ in KINDS}


def scoring_inputs(source, loss, features, count, rows, outputs):
    shapes = (rows, outputs), (rows, outputs), (features, count, rows, outputs)
    if loss in OF_NUMBERS:
        return [source.floats(*shape) for shape in shapes]
    if loss in OF_AMOUNTS:
        return [source.rng.uniform(0.1, 5, shape) for shape in shapes]
    outputs += 1
    if source.values == "normal":
        shares = source.rng.dirichlet(np.ones(outputs), (features * count + 1, rows))
    else:
        shares = (
            source.rng.multinomial(4, np.ones(outputs) / outputs, (features * count + 1, rows)) / 4
        )
    shares = source.laid_out(shares.astype(source.dtype))
    target = np.eye(outputs)[source.rng.integers(0, outputs, rows)]
    return target, shares[0], shares[1:].reshape(features, count, rows, outputs)


def assert_same_totals(source, loss, target, old, new):
    features, count, rows, _ = new.shape
    baseline = LossBaseline(target, old, 0.1 * np.abs(old.astype(float)))
    weights = source.rng.random(rows)
    found, expected = (fresh_totals(features, *old.shape) for _ in range(2))
    NUMPY.accumulate_losses(loss, baseline, weights, new, 0, expected)
    for draw in range(count):
        _native.accumulate_losses(loss, baseline, weights, new[:, [draw]], draw, found)
    for part in range(2):
        assert_close(found[part], expected[part])
    for order in range(4):
        assert_close(found[2][:, order], expected[2][:, order])
    assert_close(*both("averaged_losses", loss, target, old, expected[0], count))
    assert_allclose(*both("draw_ranks", expected[2], count), rtol=1e-7, atol=1e-6)
    groups = source.rng.permutation(rows) // 3
    assert_allclose(*both("clustered_draw_ranks", expected[2], count, groups), rtol=1e-7, atol=1e-6)


@given(sources, few, few, sizes, few, st.sampled_from([0, 1e-14, 0.05]))
def test_the_auc(source, features, count, rows, outputs, rounding):
    target, old, new = scoring_inputs(source, OF_CLASSES[0], features, count, rows, outputs)
    shares = source.rng.random(outputs + 1) * np.ptp(target, axis=0)
    scales, weights = source.rng.random(old.shape), source.rng.random(rows)
    loss = bound_auc(target, old.astype(float), weights, shares, scales, rounding)
    found, expected = np.ones((2, features, rows))
    _native.add_auc_changes(loss, target, new, found)
    NUMPY.add_auc_changes(loss, target, new.astype(float), expected)
    assert_close(found, expected)
    assert_same_totals(source, loss, target, old, new)


@pytest.mark.parametrize("loss", KINDS, ids=lambda loss: f"{loss[0].__name__} {loss[1]}")
@given(sources, few, few, sizes, few, st.booleans())
def test_losses(loss, source, features, count, rows, outputs, is_scaled):
    target, old, new = scoring_inputs(source, loss, features, count, rows, outputs)
    loss = bound(loss[0], target, loss[1], source.rng.random(old.shape) if is_scaled else None)
    assert_same_totals(source, loss, target, old, new)


@pytest.mark.parametrize("loss", [*OF_NUMBERS[:2], OF_CLASSES[0], "scaled", "auc"], ids=str)
def test_losses_of_many_runs_of_rows(loss):
    source, rows = Source(0, "normal", np.float64, "C"), 40_000
    plain = OF_CLASSES[0] if isinstance(loss, str) else loss
    target, old, new = scoring_inputs(source, plain, 2, 3, rows, 1)
    scales = source.rng.random(old.shape)
    if loss == "auc":
        loss = bound_auc(target, old, source.rng.random(rows), np.array([0.3, 0.7]), scales, 0.0)
    else:
        loss = bound(plain[0], target, scales=scales if loss == "scaled" else None)
    assert_same_totals(source, loss, target, old, new)


@pytest.mark.parametrize("loss", [*OF_NUMBERS[:2], *OF_CLASSES], ids=lambda loss: loss[0].__name__)
@given(sources, few, sizes, few)
def test_the_reference_knows_five_losses_by_name(loss, source, features, rows, outputs):
    target, old, new = (
        part.astype(float) for part in scoring_inputs(source, loss, features, 1, rows, outputs)
    )
    rest = target, old, new[:, 0] - old, 1
    found = _native.averaged_losses(bound(loss[0], target, np.finfo(float).eps), *rest)
    assert_close(found, reference.averaged_losses(loss[0].formula, *rest))


@given(sources, st.sampled_from(OF_NUMBERS), few, few, st.sampled_from([1, 3, 64, 4100]))
def test_accumulate_linear(source, loss, features, count, rows):
    baseline = LossBaseline(source.floats(rows, 1), source.floats(rows, 1), np.zeros((rows, 1)))
    loss = bound(loss[0], baseline.target, loss[1])
    moves = LinearMoves(
        source.floats(features, rows), source.keys(features), source.rng.normal(size=features)
    )
    found, expected = (fresh_totals(features, rows, 1) for _ in range(2))
    _native.accumulate_linear(loss, baseline, np.ones(rows), moves, count, found)
    reference.accumulate_linear(loss, baseline, np.ones(rows), moves, count, expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs)


@given(sources, few, st.sampled_from([1, 2, 9, 50, 51, 300, 3000, 40_000]))
def test_signed_ranks(source, features, rows):
    assert_close(*both("signed_ranks", source.floats(features, rows)))


@given(sources, few, sizes, few)
def test_clustered_ranks(source, features, rows, size):
    directions = source.floats(features, rows).clip(-9, 9)
    magnitudes = np.abs(source.floats(features, rows))
    groups = source.rng.permutation(rows) // size
    for found, expected in zip(
        *both("clustered_ranks", directions, magnitudes, groups), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9 * np.abs(directions).max() * rows**2)
