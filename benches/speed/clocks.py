"""Time and memory. Nothing here imports the package, so it serves any release."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = call()
    return time.perf_counter() - start, value


def in_new_process(module: str, arguments: list[Any], release: Path | None = None) -> dict:
    """What a module of this folder prints, under this release or another."""
    command = [sys.executable, "-m", f"{__package__}.{module}", *map(str, arguments)]
    environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    finished = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(finished.stdout)


def median_times(calls: dict[str, Callable[[], Any]], repeats: int = 7) -> dict[str, float]:
    """In turns, so that a slow spell of the machine falls on all alike."""
    times = [[timed(call)[0] for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, np.median(times, axis=0), strict=True))


@contextmanager
def added_memory() -> Iterator[list[float]]:
    """Yields a list that ends up holding the peak rise in MB of this process and its workers."""
    done, peak, process = threading.Event(), [0.0], psutil.Process()
    family = [process, *process.children(recursive=True)]

    def resident() -> float:
        total = 0
        for member in family:
            with suppress(psutil.Error):
                total += member.memory_info().rss
        return total / 1e6

    def watch(start: float) -> None:
        while not done.wait(0.05):
            peak[0] = max(peak[0], resident() - start)

    watcher = threading.Thread(target=watch, args=(resident(),))
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


@contextmanager
def inside_predict(model: Any) -> Iterator[Callable[[], float]]:
    """Yields a function giving the seconds for which at least one `predict` call was running."""
    spans, original = [], type(model).predict

    def predict(self: Any, X: Any) -> Any:
        start = time.perf_counter()
        try:
            return original(self, X)
        finally:
            spans.append((start, time.perf_counter()))

    def total() -> float:
        seconds = reached = 0.0
        for start, stop in sorted(spans):
            seconds, reached = seconds + max(stop - max(start, reached), 0), max(reached, stop)
        return seconds

    type(model).predict = predict
    try:
        yield total
    finally:
        type(model).predict = original
