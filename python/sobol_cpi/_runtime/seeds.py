"""Random streams keyed by seed, feature and draw, so that no schedule can change a result."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

_WORD = 2**64 - 1
_PCG_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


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


class Streams:
    """numpy's view of the Rust core's streams. One generator is rewound, as making one is slow."""

    def __init__(self) -> None:
        self._bits = np.random.PCG64(0)
        self._generator = np.random.RandomState(self._bits)

    def start(self, key: int, draw: int) -> np.random.RandomState:
        high, increment = _mix(key ^ _mix(draw)), 2 * key + 1
        state = ((high << 64 | _mix(high)) + increment) * _PCG_MULTIPLIER + increment
        self._bits.state = {
            "bit_generator": "PCG64",
            "state": {"state": state % 2**128, "inc": increment},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._generator
