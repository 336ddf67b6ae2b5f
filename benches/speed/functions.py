"""The real tables with the model hidden in a function, as a served one is: no shortcut applies.

`python -m benches.speed.functions NAME REPEATS [FOLDER]` times one in a process of its own. It uses
only the public interface, so that it can time another release too.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sobol_cpi import conditional_importance

from .clocks import timed
from .jobs import posed

_DRAWS = 10


def _measure(name: str, repeats: int, folder: Path | None) -> dict[str, Any]:
    model, (X_train, X, y_train, y) = posed(name, folder)
    model.fit(X_train, y_train)
    predict, loss, sent = model.predict, "auto", []
    if hasattr(model, "predict_proba"):
        predict, loss, y = model.predict_proba, "brier", np.asarray(y)

    def function(rows: Any) -> np.ndarray:
        sent.append(len(rows))
        return predict(rows)

    call = partial(conditional_importance, X=X, y=y, X_train=X_train, loss=loss, random_state=0)
    runs = [timed(partial(call, function)) for _ in range(repeats)]
    return {
        "seconds": float(np.median([seconds for seconds, _ in runs])),
        "share of the draws sent": sum(sent) / (repeats * _DRAWS * X.size),
        "largest difference from the shortcut": float(
            np.abs(runs[0][1].normalized - call(model).normalized).max()
        ),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[3]) if len(sys.argv) > 3 else None
    print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]), folder)))
