"""The projection of loadings that are a sparse row less a common centre, with lam > 0.

Neither a loading nor its direction is ever stored in full.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.projection.descent import Problem, Row, solve_rows
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.ladder import Relaxation

_FULLEST = 0.4  # with a larger share of active constraints, the dense solvers are quicker
_DENSE_ROW = 0.2  # the share of non-zeros from which a row is quicker to subtract whole
_FINEST = 2e-6  # a smaller defect is lost in float32


class SparseDirections(NamedTuple):
    """u = weights + multiple * x, for the rows that were solved."""

    weights: Matrix
    multiple: Array
    variance: Array  # u'Gu
    solved: Array


class SparseProjector:
    """Solves x = row - `centre`. A row that is not plainly `ok` is left for `Projector`."""

    def __init__(
        self, gram: Gram, centre: Array, lam: float, tol: float, relaxation: Relaxation
    ) -> None:
        # As in ADMM, the error is about the defect over the root of the least curvature.
        defect = tol * gram.basis.factor.diagonal().min() / 8
        leeway = np.minimum(defect * np.append(gram.scale, 1.0), min(0.01, 10 * tol) * lam)
        self._problem: Problem | None = None
        if leeway.min() < _FINEST or gram.precision(np.array([lam]), tol) is not np.float32:
            return
        second = gram.matrix + np.outer(centre, centre)
        filled = np.abs(second) > 1e-10
        filled[filled.mean(axis=1) > _DENSE_ROW] = False
        self._problem = Problem(
            gram=gram.in_precision(np.float32),
            centre=np.append(centre, 0).astype(np.float32),
            pulled=(gram.matrix @ centre).astype(np.float32),
            leeway=leeway.astype(np.float32),
            least_leeway=float(leeway.min()),
            lam=lam,
            inflation=0.98 * relaxation.inflation,  # clear of where `edge` doubts a row
            starts=np.cumsum([0, *filled.sum(axis=1), 0]).astype(np.uint64),
            # The steps wait on memory, so the smaller type is the quicker.
            columns=filled.nonzero()[1].astype(np.uint16 if len(centre) <= 2**16 else np.uint32),
            values=second[filled].astype(np.float32),
        )

    def solve(self, rows: Matrix) -> SparseDirections:
        m, p = rows.shape
        room, counts = min(p + 1, max(64, int(_FULLEST * p))), np.full(m, -1)
        variables, weights = np.zeros((m, room), np.int32), np.zeros((m, room), np.float32)
        variances = np.zeros(m)
        if self._problem is not None:
            entries = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data
            solve_rows(self._problem, Row.empty(p), entries, variables, weights, counts, variances)
        used, starts = np.arange(room) < counts[:, None], np.cumsum(np.append(0, counts.clip(0)))
        both = sparse.csr_matrix((weights[used], variables[used], starts), (m, p + 1), float)
        return SparseDirections(both[:, :p], both @ np.eye(1, p + 1, p)[0], variances, counts >= 0)
