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
_TURNS, _INTERRUPTS = 5, 7
# A ratio near 1 needs more turns to stand out from a machine's noise.
_THREAD_TURNS = 9


def _job(name: str, share: float, threads: int, release: Path | None = None) -> Callable[[], dict]:
    return partial(in_new_process, "large_jobs", [name, share, threads], release)


def _in_turns(options: Options, jobs: list[Callable[[], dict]], turns: int = _TURNS) -> list[dict]:
    """For each job the run of median time, so that a slow spell falls on all alike."""
    runs = [[job() for job in jobs] for _ in range(options.pick(turns, 1))]
    by_time = partial(sorted, key=lambda run: run["seconds"])
    return [by_time(own)[len(own) // 2] for own in zip(*runs, strict=True)]


def study(options: Options) -> pd.DataFrame:
    rows, share = {}, options.pick(1.0, 0.02)
    for name in large.NAMES:
        jobs = [_job(name, share, 2)]
        # An earlier release takes very long over the others.
        if options.release and name in (*_LONG, "wide", "words"):
            jobs.append(_job(name, share, 2, options.release))
        row, *others = _in_turns(options, jobs)
        for other in others:
            row["other release / ours"] = other["seconds"] / row["seconds"]
            row["its peak GB"] = other["peak GB"]
        rows[name] = row
    return options.report("sizes", pd.DataFrame(rows).T.drop(columns="digest"))


def threads(options: Options) -> pd.DataFrame:
    """What a second thread gains. The model's own `predict` has both cores either way."""
    table, share = {}, options.pick(1.0, 0.02)
    for name in _LONG:
        one, two = _in_turns(options, [_job(name, share, 1), _job(name, share, 2)], _THREAD_TURNS)
        table[name] = {
            "one": one["seconds"],
            "two": two["seconds"],
            "ratio": one["seconds"] / two["seconds"],
            "same answer": one["digest"] == two["digest"],
        }
    return options.report("threads", pd.DataFrame(table).T)


def rows(options: Options) -> pd.DataFrame:
    """What ten times the rows cost."""
    table, share = {}, options.pick(1.0, 0.02)
    for name in _LONG:
        short, long = _in_turns(options, [_job(name, share / 10, 2), _job(name, share, 2)])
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
