"""Checks of scalar options."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

MAX_DRAWS = 10_000


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_choice(name: str, value: Any, allowed: Collection[str], also: str = "") -> str:
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed)) + (f", or {also}" if also else "")
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")
    return value


def check_count(name: str, value: Any, limit: int) -> int:
    if not is_integer(value) or not 1 <= value <= limit:
        raise ValueError(f"{name} must be an integer from 1 to {limit:,}; got {value!r}.")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
