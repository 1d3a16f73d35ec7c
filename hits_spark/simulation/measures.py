"""What one replication records, and how replications are summarised."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.intervals import Effect, Normal
from hits_spark.core.status import Status

ALPHA = 0.05
KEYS = ["design", "target", "method"]
MEASURES = [
    "coverage",
    "length",
    "rejection",
    "bias",
    "mse",
    "unsupported",
    "warned",
    "error_rate",
    "power",
    "loss",
]

Record: TypeAlias = dict[str, Any]


def judge(
    estimate: Normal | Effect,
    truth: Array | float,
    targets: Sequence[str],
    status: Array | None = None,
) -> Iterator[Record]:
    """A record for each target: the mean over its loadings, whatever their status."""
    (lower, upper), error = estimate.interval(ALPHA), estimate.value - truth
    measures: dict[str, Array] = {"bias": error, "mse": error**2}
    if not np.isnan(lower).all():
        measures["coverage"] = (lower <= truth) & (truth <= upper)
        measures["length"] = upper - lower
        measures["rejection"] = estimate.p_above(0) < ALPHA
    if status is not None:
        measures["unsupported"] = status >= Status.UNSUPPORTED
    for target in dict.fromkeys(targets):
        in_target = np.array(targets) == target
        yield {"target": target} | {
            name: float(v[in_target].mean()) for name, v in measures.items()
        }


def judge_choices(estimate: Array, limits: Any, truth: Array) -> Iterator[Record]:
    """The `loss` is the outcome forgone by giving each patient the arm that looks better."""
    lower, upper = limits
    measures = {
        "bias": estimate - truth,
        "mse": (estimate - truth) ** 2,
        "coverage": (lower <= truth) & (truth <= upper),
        "length": upper - lower,
        "loss": np.abs(truth) * ((estimate > 0) != (truth > 0)),
    }
    yield {"target": "patient"} | {name: float(np.mean(v)) for name, v in measures.items()}


def summarise(records: pd.DataFrame) -> pd.DataFrame:
    """Means over replications. Each has its Monte Carlo standard error in a column `..._mc`."""
    # Only a study of choices has the column `loss`.
    measures = [m for m in MEASURES if m != "loss" or (m in records and records[m].notna().any())]
    groups = records.groupby(KEYS, sort=False)[measures]
    means, errors = groups.mean(), groups.sem()
    means["mse"] = np.sqrt(means["mse"])
    errors["mse"] /= 2 * means["mse"]
    means, errors = (table.rename(columns={"mse": "rmse"}) for table in (means, errors))
    order = [name + end for name in means.columns for end in ("", "_mc")]
    table = means.join(errors.add_suffix("_mc"))[order]
    table.insert(0, "replications", groups.size())
    return table.reset_index()
