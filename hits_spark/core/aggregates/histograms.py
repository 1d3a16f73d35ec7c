"""Quantiles in one mergeable pass, from fine histograms whose edges are no patient's value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.moments import Columns
from hits_spark.core.arrays import Array, Matrix


@dataclass(frozen=True)
class Grid:
    """Bins that are even near the centre, and further out grow with their distance from it."""

    centre: Any
    unit: Any
    # By default a bin is a thousandth of its distance wide, and they reach 80,000 units.
    size: int = 24_000
    reach: float = 12.0

    def bins(self, values: Array) -> Array:
        """The two at the ends also hold whatever is beyond them."""
        place = np.arcsinh((values - self.centre) / self.unit) / self.reach + 1
        return (place * (self.size / 2)).clip(0, self.size - 1).astype(np.int64)

    def lower_edges(self, bins: Array) -> Array:
        return self.centre + self.unit * np.sinh((2 * bins / self.size - 1) * self.reach)

    def sums(self, values: Array, *amounts: Array) -> Array:
        """(bins, amounts): each amount, summed over the rows whose value is in the bin."""
        bins = self.bins(values)
        return np.column_stack([np.bincount(bins, amount, self.size) for amount in amounts])


def quantile_bins(weights: Array, shares: Array, side: Literal["left", "right"] = "left") -> Array:
    """The bin that holds each quantile. Of two bins that it lies between, that on this `side`."""
    return np.searchsorted(np.cumsum(weights), shares * weights.sum(), side)


def runs_of_at_least(counts: Array, least: float) -> Array:
    """Where to start each run of neighbouring bins, so that every run holds `least` or more."""
    starts, held = [0], 0
    for position in np.flatnonzero(counts).tolist():
        held += counts[position]
        if held >= least:
            starts.append(position + 1)
            held = 0
    # What is left over joins the last full run.
    return np.array(starts[:-1], int)


# Near the mean a bin is 0.008 standard deviations wide, and further out 0.8% of its distance.
# The count is odd, so that an imputed mean lies on no edge.
BINS = 2049


def grid_of(columns: Columns, chosen: int | Array) -> Grid:
    return Grid(columns.mean[chosen], columns.scale[chosen], BINS, 8.0)


def histograms(
    design: Matrix, columns: Columns, chosen: Array, amounts: Sequence[Array]
) -> list[Matrix]:
    """For each amount, its sums by `chosen` column and bin. Runs on an executor."""
    grid, shape = grid_of(columns, chosen), (len(chosen), BINS)
    values, each = design[:, chosen], np.arange(len(chosen))
    if not sparse.issparse(values):
        cells = (grid.bins(values) + BINS * each).ravel()
        sums = (np.bincount(cells, np.repeat(a, len(each)), BINS * len(each)) for a in amounts)
        return [sparse.csr_matrix(part.reshape(shape)) for part in sums]
    entries = values.tocoo()
    rows, column = entries.row, entries.col
    bins = np.append(grid_of(columns, chosen[column]).bins(entries.data), grid.bins(0 * each))

    def histogram(amount: Array) -> Matrix:
        at_zero = amount.sum() - np.bincount(column, amount[rows], len(each))
        parts = np.append(amount[rows], at_zero)
        return sparse.csr_matrix((parts, (np.append(column, each), bins)), shape)

    return [histogram(amount) for amount in amounts]


def row_of(histogram: Matrix, row: int) -> Array:
    """One column's sums, for every bin."""
    entries = slice(*histogram.indptr[row : row + 2])
    return np.bincount(histogram.indices[entries], histogram.data[entries], BINS)
