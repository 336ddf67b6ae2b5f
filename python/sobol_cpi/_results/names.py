"""Names that fit on a line, and stay apart."""

from collections import defaultdict
from collections.abc import Sequence

# Characters kept on each side of where two names differ.
_CONTEXT = 6


def short_names(names: Sequence[str], width: int = 40) -> dict[str, str]:
    """Long names mostly differ at their ends, so the middle goes. Where that makes two alike,
    the part that tells them apart is kept, even if they then exceed `width`."""
    lines = {name: " ".join(name.splitlines()) for name in names}
    alike = defaultdict(list)
    for name, line in lines.items():
        alike[_without_middle(line, width)].append(name)
    short = {}
    for label, own in alike.items():
        start = _shared([lines[name] for name in own])
        end = _shared([lines[name][::-1] for name in own])
        for name in own:
            short[name] = label if len(own) == 1 else _around(lines[name], start, end, width)
    return short


def _shared(lines: Sequence[str]) -> int:
    """The length of their common beginning."""
    first, last = min(lines), max(lines)
    return next((place for place, own in enumerate(first) if own != last[place]), len(first))


def _without_middle(line: str, width: int) -> str:
    if len(line) <= width:
        return line
    return f"{line[: width // 2 - 2]}...{line[-(width // 2 - 1) :]}"


def _around(line: str, start: int, end: int, width: int) -> str:
    """Shortens only the first `start` and the last `end` characters, which the others share."""
    kept = max(width // 4 - 2, 1)
    start, end = start - _CONTEXT, min(end, len(line) - start) - _CONTEXT
    if end > kept + 3:
        line = f"{line[:-end]}...{line[-kept:]}"
    return f"{line[:kept]}...{line[start:]}" if start > kept + 3 else line
