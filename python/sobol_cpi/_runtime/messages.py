"""Warnings and error messages for the user, and the checks of scalar options that raise them."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

MAX_DRAWS = 10_000


def warn(message: str) -> None:
    """Give a warning that points at the user's own line of code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sobol_cpi."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def noting(note: str) -> Iterator[None]:
    """Add a note to any exception, to say what was being done."""
    try:
        yield
    except Exception as error:
        error.add_note(note)
        raise


def listing(names: Iterable[object], limit: int = 10) -> str:
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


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


def check_size(name: str, value: Any) -> float:
    if not is_number(value) or not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number of 0 or more; got {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
