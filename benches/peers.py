"""One adapter for each rival. Each returns importances on the scale of the total Sobol index
(half of CFI) and the rival's default p-values. Options left out keep the rival's defaults."""

from collections.abc import Sequence
from contextlib import redirect_stderr
from io import StringIO
from typing import Any

import numpy as np
import pandas as pd

Data = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def hidimstat(
    model: Any, data: Data, features: Sequence[int], **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    from hidimstat import CFI

    X_train, y_train, X, y = data
    method = CFI(model, features_groups={j: [j] for j in features}, random_state=0, **options)
    return method.fit(X_train, y_train).importance(X, y) / 2, method.pvalues_


def fippy(
    model: Any, data: Data, features: Sequence[int], **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    from fippy import Explainer
    from fippy.losses import squared_error
    from fippy.samplers import GaussianSampler
    from scipy.stats import ttest_1samp

    names = [f"x{j}" for j in range(data[0].shape[1])]
    train, test = (pd.DataFrame(part, columns=names) for part in (data[0], data[2]))
    explainer = Explainer(
        lambda X: model.predict(np.asarray(X)),
        train,
        loss=squared_error,
        sampler=GaussianSampler(train),
    )
    with redirect_stderr(StringIO()):  # Its progress bar has no switch.
        rows = explainer.cfi(
            test, data[3], features=[names[j] for j in features], **options
        ).obs_importance()
    # fippy's own t test, which refuses the whole result if the model ignores one feature.
    return rows.mean(axis=0) / 2, np.nan_to_num(
        ttest_1samp(rows, 0, alternative="greater").pvalue, nan=1.0
    )
