"""One large job in a process of its own, so that the peak memory is that job's.

`python -m benches.speed.large_jobs NAME SHARE THREADS` uses only the public interface, so that
it can time another release too.
"""

import ctypes
import json
import resource
import sys
import warnings
import zlib
from functools import partial
from typing import Any

import numpy as np
import psutil
from sklearn.model_selection import train_test_split
from sobol_cpi import conditional_importance

from .. import large
from .clocks import added_memory, timed


def prepared(name: str, share: float) -> tuple[large.Job, float, Any]:
    """The job, the seconds that its model took to train on 70% of it, and the call to time."""
    job = large.posed(name, share)
    X_train, X, y_train, y = train_test_split(job.X, job.y, test_size=0.3, random_state=0)
    training = timed(partial(job.model.fit, X_train, y_train))[0]
    call = partial(conditional_importance, job.model, X, y, X_train=X_train, random_state=0)
    return job, training, call


def _measure(name: str, share: float, threads: int) -> dict[str, Any]:
    job, training, call = prepared(name, share)
    # Or memory that training has freed would serve the call unseen, and flatter a small one.
    ctypes.CDLL(None).malloc_trim(0)
    held = psutil.Process().memory_info().rss
    with added_memory() as added:
        seconds, result = timed(partial(call, n_threads=threads))
    row = {
        "rows": job.X.shape[0],
        "columns": job.X.shape[1],
        "training": training,
        "seconds": seconds,
        "GB before": held / 1e9,
        "added GB": added[0] / 1e3,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }
    is_found = result.test("rank", adjust="bh") <= 0.1
    row["found"] = int(is_found.sum())
    if job.active is not None:
        row["of them active"] = int(is_found[job.active].sum())
    return row | {"digest": zlib.crc32(np.array([result.importance, result.pvalue]))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_measure(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))))
