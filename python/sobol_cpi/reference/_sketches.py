"""Bit sketches of columns: see rust/sketches.rs."""

import numpy as np

from .._records import Vectors
from .._types import Bools, Floats, Ints, Keys
from ._levels import mixed

_BLOCK = 256


def sketch(design: Vectors, words: int) -> Keys:
    """Vectors by `words`: each block's upper half, after flips and a Hadamard transform."""
    values, bits = design.expanded(), 64 * words
    is_flipped = mixed(np.arange(design.rows, dtype=np.uint64)) % np.uint64(2) == 1
    values, cells = np.where(is_flipped, -values, values), np.zeros((len(values), bits), np.float32)
    for start in range(0, design.rows, bits):
        run = values[:, start : start + bits]
        cells[:, : run.shape[1]] += run
    for _ in range(bits.bit_length() - 1):
        even, odd = cells[:, ::2], cells[:, 1::2]
        cells = np.hstack([even + odd, even - odd])
    order = np.argsort(cells.reshape(-1, _BLOCK), axis=1, kind="stable")
    is_upper = np.argsort(order, axis=1) >= _BLOCK // 2
    return np.packbits(is_upper.reshape(cells.shape), axis=1, bitorder="little").view("<u8")


def most_alike(sketches: Keys, targets: Ints, is_hidden: Bools, count: int) -> Ints:
    """For each target, the `count` sketches that agree or disagree with its own most.

    Each has half its bits set. Of equals the earlier comes first, and those that `is_hidden` marks
    count as unrelated.
    """
    bits = np.unpackbits(np.ascontiguousarray(sketches).view(np.uint8), axis=1).astype(np.float32)
    strengths = np.abs(bits[targets] @ bits.T - bits.shape[1] / 4) * ~is_hidden
    return np.argsort(-strengths, axis=1, kind="stable")[:, :count]


def listed_products(design: Vectors, targets: Ints, others: Ints) -> Floats:
    """The mean product of each target with each vector in its row of `others`."""
    own = design.expanded(targets).astype(float)
    sums = [design.expanded(listed) @ one for listed, one in zip(others, own, strict=True)]
    return np.array(sums) / design.rows
