"""Production sizes: a million rows, 100,000 columns, and a sparse table."""

import signal
import time
from collections.abc import Callable
from contextlib import redirect_stderr, suppress
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import large
from ..common import Options
from .clocks import in_new_process, timed
from .large_jobs import prepared

_LONG = ("all flights", "tall")
_REPEATS, _INTERRUPTS = 3, 7


def _job(name: str, share: float, threads: int, release: Path | None = None) -> Callable[[], dict]:
    return partial(in_new_process, "large_jobs", [name, share, threads], release)


def _in_turns(options: Options, jobs: dict[str, Callable[[], dict]]) -> dict[str, dict]:
    """For each job the run of median time, so that a slow spell falls on all alike."""
    turns = [
        {label: job() for label, job in jobs.items()} for _ in range(options.pick(_REPEATS, 1))
    ]
    by_time = partial(sorted, key=lambda run: run["seconds"])
    return {label: by_time(turn[label] for turn in turns)[len(turns) // 2] for label in jobs}


def study(options: Options) -> pd.DataFrame:
    rows, share = {}, options.pick(1.0, 0.02)
    for name in large.NAMES:
        jobs = {"two": _job(name, share, 2)}
        if name in _LONG:
            jobs["one"] = _job(name, share, 1)
        # An earlier release may refuse the sparse table, and takes very long over the widest.
        if options.release and name in (*_LONG, "wide"):
            jobs["other"] = _job(name, share, 2, options.release)
        runs = _in_turns(options, jobs)
        rows[name] = row = runs["two"]
        digest = row.pop("digest")
        if one := runs.get("one"):
            row["one thread / two"] = one["seconds"] / row["seconds"]
            row["same answer"] = one["digest"] == digest
        if other := runs.get("other"):
            row["other release / ours"] = other["seconds"] / row["seconds"]
            row["its peak GB"] = other["peak GB"]
    return options.report("sizes", pd.DataFrame(rows).T)


def rows(options: Options) -> pd.DataFrame:
    """What ten times the rows cost."""
    table, share = {}, options.pick(1.0, 0.02)
    for name in _LONG:
        jobs = {"short": _job(name, share / 10, 2), "long": _job(name, share, 2)}
        short, long = _in_turns(options, jobs).values()
        table[name] = {key: long[key] / short[key] for key in ("seconds", "added GB", "peak GB")}
    return options.report("rows", pd.DataFrame(table).T)


class _Clocked(StringIO):
    """Notes when the progress bar is drawn."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def write(self, text: str) -> int:
        self.times.append(time.perf_counter())
        return len(text)


def _delay(call: Callable[[], Any], after: float) -> float:
    """From an interrupt to the end of the call."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    start = time.perf_counter()
    with suppress(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, after)
        call()
        signal.setitimer(signal.ITIMER_REAL, 0)
    return max(time.perf_counter() - start - after, 0.0)


def interrupts(options: Options) -> pd.DataFrame:
    """In seconds: how long the progress bar stands still, and how long Ctrl-C waits."""
    table = {}
    for name in large.NAMES:
        call, start = prepared(name, options.pick(1.0, 0.02))[2], time.perf_counter()
        with redirect_stderr(_Clocked()) as shown:
            seconds = timed(partial(call, progress=True))[0]
        moments = seconds * (np.arange(_INTERRUPTS) + 0.5) / _INTERRUPTS
        delays = [_delay(call, moment) for moment in moments]
        table[name] = {
            "seconds": seconds,
            "until the first bar": shown.times[0] - start,
            "longest stand": np.diff(shown.times).max(),
            "Ctrl-C, median": np.median(delays),
            "Ctrl-C, longest": max(delays),
        }
    return options.report("interrupts", pd.DataFrame(table).T)
