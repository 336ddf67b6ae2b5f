"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_AUTO_DELAY_SECONDS = 2.0


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextmanager
def progress_bar(
    setting: bool | str, total: int | None, label: str, unit: str = "feature"
) -> Iterator[Callable[[int], object]]:
    """Yields the function that advances the bar."""
    automatic = setting == "auto"
    if not setting or total == 0 or (automatic and not _is_watched()):
        yield lambda _: None
        return
    delay = _AUTO_DELAY_SECONDS if automatic else 0
    with tqdm(total=total, desc=label, unit=unit, delay=delay, leave=not automatic) as bar:
        yield bar.update
