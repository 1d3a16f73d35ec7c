"""Knots at the quantiles of each column, from a histogram that merges."""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array, dense

QUANTILES = np.array([0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95])
# In standard deviations from the mean, so no knot is a patient's value, and none needs a unit.
_EDGES = np.sinh(np.linspace(-3, 3, 240))


def find_knots(cohort: Cohort, columns: Columns, chosen: Array) -> list[Array]:
    """For each of the `chosen` columns. One that takes only two values has none."""
    mean, scale = columns.mean[chosen], columns.scale[chosen]
    counts = cohort.total(_Histograms(chosen, mean, scale), "Finding knots")["histograms"]
    return [
        centre + spread * _knots(histogram)
        for centre, spread, histogram in zip(mean, scale, counts, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Histograms:
    chosen: Array
    mean: Array
    scale: Array

    def __call__(self, rows: Rows) -> Totals:
        bins = np.searchsorted(
            _EDGES, (dense(rows.design[:, self.chosen]) - self.mean) / self.scale
        )
        counts = [np.bincount(column, minlength=len(_EDGES) + 1) for column in bins.T]
        return {"histograms": np.array(counts)}


def _knots(counts: Array) -> Array:
    occupied = np.flatnonzero(counts)
    bins = np.unique(np.searchsorted(np.cumsum(counts), QUANTILES * counts.sum()))
    # A knot at either end would only repeat the column.
    return _EDGES[bins[(bins > occupied[0]) & (bins < occupied[-1])]]
