"""Array types, and the few operations that dense and sparse designs spell differently."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hits_spark.core.jit import kernel

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional Array, or a scipy CSR matrix


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def side_by_side(blocks: Sequence[Matrix]) -> Matrix:
    """Join blocks of columns. The result is sparse if any block is."""
    if len(blocks) == 1:
        return blocks[0]
    if any(sparse.issparse(block) for block in blocks):
        return sparse.hstack([sparse.csr_matrix(block) for block in blocks], format="csr")
    return np.hstack(blocks)


def kept_entries(values: Array, columns: Array, starts: Array, kept: Array, width: int) -> Matrix:
    """A new CSR matrix of the `kept` entries of rows that lie end to end and begin at `starts`."""
    starts = starts - np.searchsorted(np.flatnonzero(~kept), starts)
    return sparse.csr_matrix((values[kept], columns[kept], starts), (len(starts) - 1, width))


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if sparse.issparse(matrix):
        rows = matrix.tocsr(copy=True)
        rows.data = rows.data * np.repeat(factors, np.diff(rows.indptr))
        return rows
    return matrix * factors[:, None]


def subtract_row(matrix: Matrix, row: Array) -> Matrix:
    """Subtract `row` from every row. A sparse matrix fills in only where `row` is not zero."""
    if sparse.issparse(matrix):
        return matrix - sparse.csr_matrix(np.ones((matrix.shape[0], 1))) @ sparse.csr_matrix(row)
    return matrix - row


def sparse_origin(mean: Array, spread: Array) -> Array:
    """The mean, but zero where that loses no digits, so that sparse columns stay sparse."""
    return np.where(np.abs(mean) > spread, mean, 0.0)


def sum_by(labels: Array, matrix: Matrix) -> Matrix:
    """One row for each distinct label, in sorted order: the sum of the rows that carry it."""
    distinct, group = np.unique(labels, return_inverse=True)
    rows = np.arange(len(group))
    membership = sparse.csr_matrix(
        (np.ones(len(group)), (group, rows)), shape=(len(distinct), len(group))
    )
    return membership @ matrix


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def cross_product(matrix: Matrix) -> Array:
    """`matrix.T @ matrix`, dense. scipy would first build it sparse, at several times the cost."""
    if not sparse.issparse(matrix):
        return matrix.T @ matrix
    product = np.zeros((matrix.shape[1],) * 2)
    _add_rows(_entries(matrix.tocsc()), _entries(matrix.tocsr()), product)
    return product


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    # Unsigned, so that numba does not check for a negative index.
    return (
        matrix.indptr.astype(np.uint64),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(float),
    )


@kernel
def _add_rows(by_column: tuple[Array, ...], by_row: tuple[Array, ...], product: Array) -> None:
    """Row j of the product is the sum of the rows that have column j, each times that entry."""
    (column_starts, rows, amounts), (row_starts, columns, values) = by_column, by_row
    for j in range(len(product)):
        for carrier in range(column_starts[j], column_starts[j + 1]):
            row, amount = rows[carrier], amounts[carrier]
            for entry in range(row_starts[row], row_starts[row + 1]):
                product[j, columns[entry]] += amount * values[entry]
