"""The individual effects, as sums: one pass over a few columns of the scores."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.histograms import Grid, quantile_bins
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.status import SUPPORTED
from hits_spark.display.disclosure import merged_bars, runs_of_at_least
from hits_spark.engines import as_table
from hits_spark.postestimation.averages import effect_grid
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes

BARS = 40
STEPS = 25
_TAILS = np.array([0.005, 0.995])


@dataclass(frozen=True, eq=False)
class Spread:
    """Of one kind of estimate. No row of either table stands for under `min_count` patients."""

    histogram: pd.DataFrame  # left, right, patients; the end bars take in the tails
    intervals: pd.DataFrame  # percentile, patients, and their mean estimate, lower and upper

    @staticmethod
    def sums(grid: Grid, estimate: Array, lower: Array, upper: Array) -> Array:
        """Runs on an executor."""
        return grid.sums(estimate, np.ones(len(estimate)), estimate, lower, upper)

    @staticmethod
    def of(sums: Array | None, grid: Grid, min_count: int) -> "Spread":
        if sums is None or sums[:, 0].sum() < min_count:
            return Spread(pd.DataFrame(), pd.DataFrame())
        bins = sums[sums[:, 0] > 0]
        return Spread(_histogram(bins, grid, min_count), _intervals(bins, min_count))


@dataclass(frozen=True, eq=False)
class Effects(Spread):
    """The tables are of supported rows."""

    statuses: dict[str, int]
    recommendations: dict[str, int]
    choices: dict[str, int]  # empty, as `pooled` is None, unless the scores have those columns
    pooled: Spread | None


def summarise_effects(
    model: HITSModel, scores: Any, *, prefix: str = "ite", min_count: int = 5
) -> Effects:
    table, grid, status = (
        as_table(scores),
        effect_grid(model.fitted, model.compared),
        f"{prefix}_status",
    )
    counted = [status, f"{prefix}_recommendation"] if model.arms[1:] else [status]
    estimates = [prefix]
    if model.arms[1:] and f"{prefix}_choice" in table.schema:
        counted, estimates = [*counted, f"{prefix}_choice"], [prefix, f"{prefix}_pooled"]
    numbers = {name: [name, f"{name}_lower", f"{name}_upper"] for name in estimates}

    def step(batch: Batch) -> Totals:
        totals: Totals = {name: _counted(batch, name) for name in counted}
        supported = batch.labels(status).map(SUPPORTED.__contains__, bool)
        for name, columns in numbers.items():
            totals[name] = Spread.sums(grid, *batch.numbers(columns)[supported].T)
        return totals

    inputs = [{"labels": counted}, *({"numbers": columns} for columns in numbers.values())]
    totals = Passes(table).run("Summarising the effects", inputs, step)
    statuses, recommendations, choices = (
        dict(totals.get(f"{prefix}_{end}", Counter()).most_common())
        for end in ("status", "recommendation", "choice")
    )
    debiased, *pooled = (Spread.of(totals.get(name), grid, min_count) for name in estimates)
    tables = debiased.histogram, debiased.intervals
    return Effects(*tables, statuses, recommendations, choices, pooled[0] if pooled else None)


def _counted(batch: Batch, name: str) -> Counter[str]:
    counts = batch.labels(name).counts(among=np.ones(len(batch), bool)).counts or {}
    return Counter({label: count for label, count in counts.items() if label})


def _histogram(bins: Array, grid: Grid, least: int) -> pd.DataFrame:
    patients, values = bins[:, 0], bins[:, 1] / bins[:, 0]
    low, high = values[quantile_bins(patients, _TAILS)]
    # The edges are round numbers, and not the effect of the patient at either end.
    width = float(f"{max(high - low, 6 * grid.unit) / BARS:.1g}")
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
