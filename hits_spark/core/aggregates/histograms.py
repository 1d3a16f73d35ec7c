"""Fine histograms of many columns at once, as sparse matrices that add up."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.arrays import Array, Matrix

# Near the mean a bin is 0.008 standard deviations wide, and further out 0.8% of its distance.
# No edge is a patient's value. The count is odd, so that an imputed mean lies on none.
BINS = 2049
_REACH = 8.0


def lower_edges(columns: Columns, column: int, bins: Array) -> Array:
    return columns.mean[column] + columns.scale[column] * np.sinh((2 * bins / BINS - 1) * _REACH)


def histograms(
    design: Matrix, columns: Columns, chosen: Array, amounts: Sequence[Array]
) -> list[Matrix]:
    """For each amount, its sums by `chosen` column and bin. Runs on an executor."""
    mean, scale, shape = columns.mean[chosen], columns.scale[chosen], (len(chosen), BINS)
    values, each = design[:, chosen], np.arange(len(chosen))
    if not sparse.issparse(values):
        cells = (_bins((values - mean) / scale) + BINS * each).ravel()
        sums = (np.bincount(cells, np.repeat(a, len(each)), BINS * len(each)) for a in amounts)
        return [sparse.csr_matrix(part.reshape(shape)) for part in sums]
    entries = values.tocoo()
    rows, column = entries.row, entries.col
    bins = _bins(np.append((entries.data - mean[column]) / scale[column], -mean / scale))

    def histogram(amount: Array) -> Matrix:
        at_zero = amount.sum() - np.bincount(column, amount[rows], len(each))
        parts = np.append(amount[rows], at_zero)
        return sparse.csr_matrix((parts, (np.append(column, each), bins)), shape)

    return [histogram(amount) for amount in amounts]


def _bins(standard: Array) -> Array:
    return ((np.arcsinh(standard) / _REACH + 1) * (BINS / 2)).clip(0, BINS - 1).astype(np.int64)


def row_of(histogram: Matrix, row: int) -> Array:
    """One column's sums, for every bin."""
    entries = slice(*histogram.indptr[row : row + 2])
    return np.bincount(histogram.indices[entries], histogram.data[entries], BINS)
