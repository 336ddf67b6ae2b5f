"""The progress bar."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from .._types import Ints

_AUTO_DELAY_SECONDS = 2.0

# Called with the number of pieces that have just been done.
Advance = Callable[[int], object]


def _is_watched() -> bool:
    """Tell whether a person is likely to see a bar: in a notebook or a terminal."""
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextmanager
def _opened(setting: bool | str, total: int | None, label: str, **style: Any) -> Iterator[Any]:
    """Yield a tqdm bar, or None if none is to be shown."""
    automatic = setting == "auto"
    if not setting or total == 0 or (automatic and not _is_watched()):
        yield None
        return
    delay = _AUTO_DELAY_SECONDS if automatic else 0
    with tqdm(
        total=total, desc=label, delay=delay, leave=not automatic, miniters=0, **style
    ) as bar:
        yield bar


@contextmanager
def progress_bar(
    setting: bool | str, total: int | None, label: str, unit: str = "feature"
) -> Iterator[Advance]:
    with _opened(setting, total, label, unit=unit) as bar:
        yield (lambda _: None) if bar is None else bar.update


class Stages:
    """One bar for several stages, which each have an equal share of it."""

    def __init__(self, bar: Any, names: Sequence[str]) -> None:
        self._bar, self._names = bar, names

    def begin(self, name: str, pieces: int = 1) -> Advance:
        if (bar := self._bar) is None:
            return lambda _: None
        start = self._names.index(name)
        bar.set_postfix_str(name, refresh=False)
        bar.update(max(start - bar.n, 0))
        return lambda done: bar.update(min(done / pieces, max(start + 1 - bar.n, 0)))

    def runs(self, name: str, pieces: int, step: int) -> Iterator[Ints]:
        """Begin a stage, and yield the numbers of its `pieces`, `step` at a time."""
        advance = self.begin(name, pieces)
        for start in range(0, pieces, step):
            yield (run := np.arange(start, min(start + step, pieces)))
            advance(len(run))


SILENT = Stages(None, ())


@contextmanager
def staged_bar(setting: bool | str, label: str, names: Sequence[str]) -> Iterator[Stages]:
    with _opened(
        setting, len(names), label, bar_format="{l_bar}{bar}| [{elapsed}{postfix}]"
    ) as bar:
        yield Stages(bar, names)
        if bar is not None:
            bar.update(len(names) - bar.n)
