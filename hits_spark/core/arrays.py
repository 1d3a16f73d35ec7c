"""Array types, and the few operations that dense and sparse designs spell differently."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional Array, or a scipy CSR matrix

_CELLS_AT_ONCE = 1_000_000


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def dense_chunks(matrix: Matrix, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Some of `rows` at a time, and those rows of `matrix` as an array of bounded size."""
    size = max(256, _CELLS_AT_ONCE // max(matrix.shape[1], 1))
    for start in range(0, len(rows), size):
        chunk = rows[start : start + size]
        yield chunk, dense(matrix if len(chunk) == matrix.shape[0] else matrix[chunk])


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
        return matrix - sparse.csr_matrix(row)[np.zeros(matrix.shape[0], int)]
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


def centred_squares(scores: Matrix, residual: Array, centre: Array) -> Array:
    """Column sums of (scores - residual centre')^2, without filling a sparse matrix in."""
    squares = scores.multiply(scores) if sparse.issparse(scores) else scores**2
    raw = np.asarray(dense(squares.sum(axis=0))).ravel()
    return raw - 2 * centre * (scores.T @ residual) + centre**2 * (residual @ residual)


def share_of(part: Array, whole: Array) -> Array:
    """Zero where the whole is."""
    return np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole > 0)


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def add_outer(matrix: Array, left: Array, right: Array) -> None:
    """In place, a strip at a time: a temporary of the matrix's size costs more than the sum."""
    for start in range(0, len(left), 16):
        matrix[start : start + 16] += left[start : start + 16, None] * right
