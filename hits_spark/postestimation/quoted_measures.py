"""The measures that clinicians quote: each arm's average, their ratio, and the number to treat."""

import numpy as np
import pandas as pd

from hits_spark.core.estimators.intervals import Effect, Normal, log_ratio

_MEASURES = ["treated", "control", "difference", "ratio", "number needed to treat"]


def measure_table(
    effect: Effect, alpha: float, binary: bool, higher_is_better: bool
) -> pd.DataFrame:
    """Of one population."""

    def figures(estimate: Normal | Effect) -> np.ndarray:
        return np.concatenate([estimate.value, *estimate.interval(alpha)])

    arms = [effect.family.mean(figures(arm)) for arm in (effect.treated, effect.control)]
    rows = [*(arm.clip(0, 1) if binary else arm for arm in arms), figures(effect)]
    rows.append(np.exp(figures(log_ratio(effect))))
    if binary:
        benefit = figures(effect if higher_is_better else -effect)
        with np.errstate(divide="ignore"):
            rows.append(1 / benefit[[0, 2, 1]])
    index = pd.Index(_MEASURES[: len(rows)], name="measure")
    return pd.DataFrame(rows, index, ["estimate", "lower", "upper"])
