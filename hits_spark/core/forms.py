"""Products of sparse rows with themselves and with a dense matrix.

Each loop goes column by column, so that the row of the dense matrix that it needs stays in the
processor's cache. A symmetric product visits each pair of a row's entries once.
"""

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.jit import kernel

# Unsigned, so that numba does not check for a negative index.
Entries = tuple[Array, Array, Array]  # where each row starts, and the entries' columns and values
_ENTRIES_AT_ONCE = 2**19  # the rows are read in no order, so they too must fit in a cache


def cross_product(matrix: Matrix) -> Array:
    """`matrix.T @ matrix`, dense. scipy would first build it sparse, at several times the cost."""
    if not sparse.issparse(matrix):
        return matrix.T @ matrix
    product = np.zeros((matrix.shape[1],) * 2)
    for block in _blocks(matrix):
        _add_upper(block, *_carriers(block, len(product)), product)
    mirror_upper(product)
    return product


def quadratic_forms(rows: Matrix, matrix: Array) -> Array:
    """x'Mx for each sparse row x. Only the upper triangle of M is read."""
    parts = [_quadratic(block, *_carriers(block, len(matrix)), matrix) for block in _blocks(rows)]
    return np.concatenate([np.empty(0), *parts])


def bilinear_forms(left: Matrix, matrix: Array, right: Matrix) -> Array:
    """x'My for each pair of sparse rows."""
    entries = _entries(left)
    return _bilinear(entries, *_carriers(entries, len(matrix)), matrix, _entries(right))


def _entries(matrix: Matrix) -> Entries:
    rows = matrix.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), rows.data.astype(float)


def _blocks(matrix: Matrix) -> list[Entries]:
    starts, columns, values = _entries(matrix)
    step = max(1, _ENTRIES_AT_ONCE * matrix.shape[0] // max(len(values), 1))
    return [(starts[at : at + step + 1], columns, values) for at in range(0, matrix.shape[0], step)]


@kernel
def _carriers(entries: Entries, width: int) -> tuple[Array, Array]:
    """Where each column starts among its carriers, and for each the row and the entry."""
    starts, columns, _ = entries
    bounds = np.zeros(width + 2, np.int64)
    for entry in range(starts[0], starts[-1]):
        bounds[columns[entry] + 2] += 1
    for column in range(2, width + 2):
        bounds[column] += bounds[column - 1]
    carriers = np.empty((bounds[-1], 2), np.uint32)
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            place = bounds[columns[entry] + 1]
            carriers[place, 0], carriers[place, 1] = row, entry
            bounds[columns[entry] + 1] += 1
    return bounds, carriers


@kernel
def _add_upper(entries: Entries, bounds: Array, carriers: Array, product: Array) -> None:
    starts, columns, values = entries
    for j in range(len(product)):
        for carrier in range(bounds[j], bounds[j + 1]):
            row, first = carriers[carrier, 0], np.uint64(carriers[carrier, 1])
            amount = values[first]
            for entry in range(first, starts[row + 1]):
                product[j, columns[entry]] += amount * values[entry]


@kernel
def mirror_upper(product: Array) -> None:
    """Copy the upper triangle onto the lower."""
    for start in range(0, len(product), 16):
        for j in range(start, len(product)):
            for i in range(start, min(start + 16, j)):
                product[j, i] = product[i, j]


@kernel
def _quadratic(entries: Entries, bounds: Array, carriers: Array, matrix: Array) -> Array:
    starts, columns, values = entries
    forms = np.zeros(len(starts) - 1)
    for j in range(len(matrix)):
        for carrier in range(bounds[j], bounds[j + 1]):
            row, first = carriers[carrier, 0], np.uint64(carriers[carrier, 1])
            total = -0.5 * matrix[j, j] * values[first]
            for entry in range(first, starts[row + 1]):
                total += matrix[j, columns[entry]] * values[entry]
            forms[row] += 2 * values[first] * total
    return forms


@kernel
def _bilinear(
    left: Entries, bounds: Array, carriers: Array, matrix: Array, right: Entries
) -> Array:
    (_, _, amounts), (starts, columns, values) = left, right
    forms = np.zeros(len(starts) - 1)
    for j in range(len(matrix)):
        for carrier in range(bounds[j], bounds[j + 1]):
            row, total = carriers[carrier, 0], 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += matrix[j, columns[entry]] * values[entry]
            forms[row] += amounts[carriers[carrier, 1]] * total
    return forms
