"""Random streams keyed by seed, feature and draw, so that no schedule can change a result."""

from collections.abc import Iterable
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from .._types import Keys

_WORD = 2**64 - 1
# The rand_sfc crate discards this many outputs when it is seeded.
_WARM_UP = 18


def resolve_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    is_integer = isinstance(random_state, Integral) and not isinstance(random_state, bool)
    if random_state is None or (is_integer and random_state >= 0):
        return int(np.random.SeedSequence(random_state).generate_state(1, np.uint64)[0])
    raise ValueError(
        "random_state must be a non-negative integer, a numpy Generator or RandomState, or None; "
        f"got {random_state!r}."
    )


def _mix(value: int) -> int:
    """SplitMix64, as in rust/random.rs."""
    z = (value + 0x9E3779B97F4A7C15) & _WORD
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _WORD
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _WORD
    return z ^ (z >> 31)


def derive(seed: int, path: str | Iterable[int]) -> int:
    """The key of a named purpose, or of a feature given by its columns."""
    for step in (_WORD, *path.encode()) if isinstance(path, str) else path:
        seed = _mix(seed + step * 0xD1342543DE82EF95)
    return seed


def small_seed(seed: int, purpose: str) -> int:
    """A seed in the range that every estimator library accepts."""
    return derive(seed, purpose) % 2**31


def random_words(keys: Iterable[int], first: int, count: int, size: int) -> Keys:
    """Keys by draws by `size` words: the start of each stream of the Rust core."""
    # One generator is rewound, as making one is slow.
    generator, words = np.random.SFC64(0), []
    for key, draw in product(map(int, keys), range(first, first + count)):
        start = _mix(key ^ _mix(draw))
        state = np.array([start, _mix(start), _mix(_mix(start) ^ key), 1], dtype=np.uint64)
        generator.state = generator.state | {"state": {"state": state}}
        words.append(generator.random_raw(_WARM_UP + size)[_WARM_UP:])
    return np.reshape(words, (-1, count, size))
