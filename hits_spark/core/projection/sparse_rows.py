"""The active-set method for loadings that are a sparse row less a common centre.

Neither a loading nor its direction is ever stored in full, and Gx is a sum of a few rows of G.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.jit import kernel
from hits_spark.core.projection import cholesky
from hits_spark.core.projection.ascent import PRECISIONS, Active, Dual, ascend
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.ladder import Relaxation
from hits_spark.core.projection.results import SOLVED

_PILOT_ROWS = 16
_FULLEST = 0.3  # with a larger share of active constraints, the dense solvers are quicker


class SparseDirections(NamedTuple):
    """u = weights + multiple * x, for the rows that were solved."""

    weights: Matrix
    multiple: Array
    solved: Array


def solve(
    gram: Gram, rows: Matrix, centre: Array, lam: float, tol: float, relaxation: Relaxation
) -> SparseDirections:
    """Solve x = row - centre at `lam`. A row that is not plainly `ok` is left to `Projector`."""
    (m, p), dtype = rows.shape, gram.precision(np.array([lam]), tol / 4)
    limit, matrix = max(32, int(_FULLEST * p)), gram.in_precision(dtype)
    border, target = np.zeros((2, 1, p + 1), dtype)
    scale = np.append(gram.scale, 0.0).astype(dtype)
    dual = Dual(matrix, border[0], target[0], scale, lam, PRECISIONS[dtype])
    # Well inside the limit at which `edge` starts to doubt a row.
    inflation = 0.98 * relaxation.inflation
    shared = centre, gram.matrix @ centre, inflation, limit
    entries = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
    variables, weights = np.zeros((m, limit + 1), np.int32), np.zeros((m, limit + 1))
    counts = np.full(m, -1)
    _solve_rows(dual, Active.empty(p + 1, dtype), entries, shared, variables, weights, counts)
    used = np.arange(limit + 1) < counts[:, None]
    starts = np.append(0, np.cumsum(counts.clip(min=0)))
    both = sparse.csr_matrix((weights[used], variables[used], starts), (m, p + 1))
    return SparseDirections(both[:, :p], both[:, p].toarray().ravel(), counts >= 0)


@kernel
def _solve_rows(
    dual: Dual,
    active: Active,
    entries: tuple[Array, Array, Array],
    shared: tuple[Array, Array, float, int],
    variables: Array,
    weights: Array,
    counts: Array,
) -> None:
    gram, border, x, scale, _, _ = dual
    (starts, columns, values), (centre, pulled, inflation, limit) = entries, shared
    p, real, failures = len(gram), x.dtype.type, 0
    first: Any = np.int64(0)  # a literal 0 would compile the subroutines twice
    for row in range(len(counts)):
        if row >= _PILOT_ROWS and 2 * failures > row:
            return
        for j in range(p):
            x[j], border[j] = -centre[j], -pulled[j]
        for entry in range(starts[row], starts[row + 1]):
            column, value = columns[entry], real(values[entry])
            x[column] = values[entry] - centre[column]
            for j in range(p):
                border[j] += value * gram[column, j]
        length = np.sqrt(np.sum(x[:p] ** 2))
        if not 1e-3 < length < 1e6:
            continue
        spread, uncorrelated, curvature = real(0), real(0), real(0)
        for j in range(p):
            x[j], border[j] = x[j] / length, border[j] / length
            spread += (x[j] * scale[j]) ** 2
            uncorrelated += (x[j] / scale[j]) ** 2
            curvature += x[j] * border[j]
        x[p], border[p], scale[p] = 1.0, curvature, np.sqrt(spread)

        k, outcome, variance, _ = ascend(dual, active, first, limit, inflation * uncorrelated)
        if outcome == SOLVED and variance <= inflation * uncorrelated:
            counts[row] = k
            for i in range(k):
                variables[row, i] = active.variable[i]
                weights[row, i] = active.weight[i] * (length if active.variable[i] < p else 1.0)
        else:
            failures += 1
        cholesky.clear(active.factor, first, k)
