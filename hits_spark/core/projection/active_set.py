"""An exact solver for one loading at a time: Goldfarb and Idnani's dual active-set method.

With a unit loading x, the dual of the projection problem is a Lasso in p + 1 variables:

    minimise  w'Hw / 2 - b'w + lam |w|_1,   H = [I x]' G [I x],   b = (x, 1),

and the direction is u = w[:p] + w[p] x. Each variable belongs to one constraint, which reads
|b - Hw|_j <= lam. The method keeps its active constraints tight and adds violated ones until none
is left. It needs no set-up, and either ends at the optimum or proves that there is none. A
solution with k active constraints costs about k^3, so it suits sparse solutions and hard rows.

In float32 it is nearly twice as quick. A row that float32 cannot be sure of goes on in float64.
"""

from typing import Any

import numpy as np

from hits_spark.core.arrays import Array, row_dots
from hits_spark.core.jit import kernel
from hits_spark.core.projection import cholesky
from hits_spark.core.projection.ascent import DOUBTFUL, PRECISIONS, Active, Dual, ascend, start
from hits_spark.core.projection.gram import Gram, not_a_gram
from hits_spark.core.projection.results import INDEFINITE, UNFINISHED, Attempt


def solve(
    gram: Gram,
    loadings: Array,
    lam: Array,
    second_constraint: bool,
    *,
    dtype: Any = np.float64,
    guess: Array | None = None,
    limit: int | None = None,
    ceiling: Array | None = None,
) -> Attempt:
    """Solve (m, p) unit loadings at (m,) values of `lam`.

    `guess` holds the likely signs of the (m, p + 1) weights; it changes only the time taken. A row
    is left unfinished once it has more than `limit` active constraints, or its variance is sure to
    exceed its `ceiling`.
    """
    m, p = loadings.shape
    attempt = Attempt.blank(m, p)
    if guess is not None:
        attempt.signs[:] = guess
    ceiling = np.full(m, np.inf) if ceiling is None else ceiling
    rows, active = _duals(gram, loadings, dtype), Active.empty(p + second_constraint, dtype)
    _solve_rows(rows, active, lam, p + 1 if limit is None else limit, ceiling, attempt)
    if (attempt.outcome == INDEFINITE).any():
        raise not_a_gram()

    doubtful = attempt.outcome == DOUBTFUL
    attempt.outcome[doubtful] = UNFINISHED
    if doubtful.any() and dtype is np.float32:
        again = solve(
            gram,
            loadings[doubtful],
            lam[doubtful],
            second_constraint,
            guess=attempt.signs[doubtful],
            limit=limit,
            ceiling=ceiling[doubtful],
        )
        attempt.put(doubtful, again)
    return attempt


def _duals(gram: Gram, loadings: Array, dtype: Any) -> Dual:
    """With a row of `border` and of `target` for each loading."""
    m, p = loadings.shape
    matrix, (border, target) = gram.in_precision(dtype), np.empty((2, m, p + 1), dtype)
    target[:, :p], target[:, p] = loadings, 1.0
    np.matmul(target[:, :p], matrix, out=border[:, :p])
    border[:, p] = row_dots(border[:, :p], target[:, :p])
    scale = np.append(gram.scale, 0.0).astype(dtype)
    return Dual(matrix, border, target, scale, 0.0, PRECISIONS[dtype])


@kernel
def _solve_rows(
    rows: Dual, active: Active, lam: Array, limit: int, ceiling: Array, attempt: Attempt
) -> None:
    gram, borders, targets, scale, _, precision = rows
    p, size = len(gram), len(active.urgency)
    first: Any = np.int64(0)  # a literal 0 would compile `clear` twice
    for row in range(len(targets)):
        x, signs, direction = targets[row], attempt.signs[row], attempt.directions[row]
        variance = 0.0
        for j in range(p):
            variance += x[j] * scale[j] * x[j] * scale[j]
        scale[p] = np.sqrt(variance)
        dual = Dual(gram, borders[row], x[:size], scale, lam[row], precision)
        k, attempt.outcome[row], attempt.variance[row], attempt.needed[row] = ascend(
            dual, active, start(dual, active, signs), limit, ceiling[row]
        )

        for j in range(p + 1):
            signs[j] = 0
        for i in range(k):
            signs[active.variable[i]] = active.sign[i]
            if active.variable[i] < p:
                direction[active.variable[i]] += active.weight[i]
            else:
                for j in range(p):
                    direction[j] += active.weight[i] * x[j]
        cholesky.clear(active.factor, first, k)
