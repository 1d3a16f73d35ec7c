"""The individual effects, as sums: one pass over five columns of the scores."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.status import SUPPORTED
from hits_spark.diagnostics.grid import Grid, quantile_bins
from hits_spark.display.disclosure import merged_bars, runs_of_at_least
from hits_spark.engines import as_table
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes

BARS = 40
STEPS = 25
_TAILS = np.array([0.005, 0.995])


@dataclass(frozen=True, eq=False)
class Effects:
    """The tables are of supported rows. No row of either stands for under `min_count` patients."""

    statuses: dict[str, int]
    recommendations: dict[str, int]
    histogram: pd.DataFrame  # left, right, patients; the end bars take in the tails
    intervals: pd.DataFrame  # percentile, patients, and their mean estimate, lower and upper


def summarise_effects(
    model: HITSModel, scores: Any, *, prefix: str = "ite", min_count: int = 5
) -> Effects:
    grid, status = Grid.of(model), f"{prefix}_status"
    numbers = [prefix, f"{prefix}_lower", f"{prefix}_upper"]
    counted = [status, f"{prefix}_recommendation"] if model.arms[1:] else [status]

    def step(batch: Batch) -> Totals:
        labels = {name: batch.labels(name).map(str, object) for name in counted}
        supported = batch.numbers(numbers)[np.isin(labels[status], SUPPORTED)]
        totals: Totals = {
            name: Counter(texts[texts != ""].tolist()) for name, texts in labels.items()
        }
        return totals | {"bins": grid.sums(supported[:, 0], np.ones(len(supported)), *supported.T)}

    inputs = [{"numbers": numbers, "labels": counted}]
    totals = Passes(as_table(scores)).run("Summarising the effects", inputs, step)
    bins = totals.get("bins", np.zeros((0, 4)))
    bins = bins[bins[:, 0] > 0]
    statuses, recommendations = (
        dict(totals.get(name, Counter()).most_common())
        for name in (status, f"{prefix}_recommendation")
    )
    if bins[:, 0].sum() < min_count:
        return Effects(statuses, recommendations, pd.DataFrame(), pd.DataFrame())
    histogram = _histogram(bins, grid, min_count)
    return Effects(statuses, recommendations, histogram, _intervals(bins, min_count))


def _histogram(bins: Array, grid: Grid, least: int) -> pd.DataFrame:
    patients, values = bins[:, 0], bins[:, 1] / bins[:, 0]
    low, high = values[quantile_bins(patients, _TAILS)]
    # The edges are round numbers, and not the effect of the patient at either end.
    width = float(f"{max(high - low, grid.unit) / BARS:.1g}")
    edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)
    bars = np.histogram(values.clip(edges[0], edges[-1]), edges, weights=patients)[0]
    return merged_bars(edges, bars, least)


def _intervals(bins: Array, least: int) -> pd.DataFrame:
    total = bins[:, 0].sum()
    sums = np.add.reduceat(bins, runs_of_at_least(bins[:, 0], max(least, total // STEPS)))
    patients = sums[:, 0]
    means = pd.DataFrame(sums[:, 1:] / patients[:, None], columns=["estimate", "lower", "upper"])
    percentile = 100 * (np.cumsum(patients) - patients / 2) / total
    return means.assign(percentile=percentile.round(1), patients=patients.astype(int))
