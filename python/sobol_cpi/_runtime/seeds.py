"""Random streams keyed by seed, feature and draw, so that no schedule can change a result."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

_WORD = 2**64 - 1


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


def mix(value: int) -> int:
    """Scramble 64 bits by SplitMix64, as rust/random.rs does."""
    z = (value + 0x9E3779B97F4A7C15) & _WORD
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _WORD
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _WORD
    return z ^ (z >> 31)


def derive(seed: int, path: str | Iterable[int]) -> int:
    """Derive the key of a random stream from a seed, and a purpose or a feature's columns."""
    for step in (_WORD, *path.encode()) if isinstance(path, str) else path:
        seed = mix(seed + step * 0xD1342543DE82EF95)
    return seed


def small_seed(seed: int, purpose: str) -> int:
    """Derive a seed in the range that every estimator library accepts."""
    return derive(seed, purpose) % 2**31
