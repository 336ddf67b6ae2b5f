"""Names that fit on a line, and stay apart."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

# Characters kept on each side of where two names differ.
_CONTEXT = 6


def short_names(names: Sequence[str], width: int = 40) -> dict[str, str]:
    """Long names mostly differ at their ends, so the middle goes. Where that makes two alike,
    the part that tells them apart is kept, even if they then exceed `width`."""
    lines = {name: " ".join(name.splitlines()) for name in names}
    head, tail, alike = width // 2 - 2, width // 2 - 1, defaultdict(list)
    for name, line in lines.items():
        alike[line if len(line) <= width else f"{line[:head]}...{line[-tail:]}"].append(name)
    short = {own[0]: label for label, own in alike.items() if len(own) == 1}
    clashing = [{name: lines[name] for name in own} for own in alike.values() if len(own) > 1]
    # Less of their two ends will do, unless that is what tells them from the other names.
    for ends in ((head // 2, tail // 2), (head, tail)):
        for own in clashing:
            short |= _told_apart(own, *ends)
        if len(set(short.values())) == len(lines):
            return short
    return lines


def _told_apart(lines: Mapping[str, str], head: int, tail: int) -> dict[str, str]:
    """Shortens only the beginning and the end that all of them share."""
    start = _shared(list(lines.values()))
    end = _shared([line[start:][::-1] for line in lines.values()])
    start, end, short = start - _CONTEXT, end - _CONTEXT, {}
    for name, line in lines.items():
        line = f"{line[:-end]}...{line[-tail:]}" if end > tail + 3 else line
        short[name] = f"{line[:head]}...{line[start:]}" if start > head + 3 else line
    return short


def _shared(lines: Sequence[str]) -> int:
    """The length of their common beginning."""
    first, last = min(lines), max(lines)
    return next((place for place, own in enumerate(first) if own != last[place]), len(first))
