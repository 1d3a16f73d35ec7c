"""The projection problem with the paper's bound on the weight of any one training row.

The third constraint is |Xu|_inf <= tau |x|. Training rows lie in the range of G, so X = AG for
A = X pinv(G), and the constraint reads |A Gu|_inf <= tau |x|: like the others, a bound on linear
functions of Gu. Each row that binds therefore joins the dual as one more Lasso variable, and the
active-set method solves the larger problem unchanged.
"""

from functools import partial

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.projection import active_set, direct, ladder
from hits_spark.core.projection.edge import solve_rung
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.projector import as_gram, as_matrix, as_number
from hits_spark.core.projection.results import INFEASIBLE, SOLVED, Attempt, Projection
from hits_spark.core.projection.schedule import Scheduler

_ROWS_A_ROUND = 50  # the worst violators join the problem, and it is solved again


def project_bounded(
    gram: Array,
    rows: Array,
    loadings: Array,
    lam: float,
    tau: float,
    *,
    tol: float = 1e-3,
    relaxation: ladder.Relaxation = ladder.USUAL,
) -> Projection:
    """`project` with the further constraint |rows @ u|_inf <= tau |x|.

    `rows` is (k, p): some or all of the centred training rows behind `gram`. One of the `loadings`
    that is infeasible is solved at a larger `lam`, as `relaxation` says; `tau` is never raised.
    `tol` is as in `project`.
    """
    shared = Gram(as_gram(gram))
    rows = as_matrix("rows", rows, len(shared.matrix))
    loadings = as_matrix("loadings", loadings, len(shared.matrix))
    lam, tol = as_number("lam", lam, zero_allowed=True), as_number("tol", tol)
    solve = partial(_solve_rung, Scheduler(shared), relaxation, rows, as_number("tau", tau), tol)
    return ladder.climb(solve, loadings, lam, relaxation)


def _solve_rung(
    scheduler: Scheduler,
    relaxation: ladder.Relaxation,
    rows: Array,
    tau: float,
    tol: float,
    loadings: Array,
    lam: Array,
    guess: Array,
) -> Attempt:
    attempt = solve_rung(scheduler, relaxation, tol, True, loadings, lam, guess)
    solved = np.flatnonzero(attempt.outcome == SOLVED)
    for group in np.array_split(solved, 1 + len(solved) * len(rows) // 2**22):
        weights = np.abs(attempt.directions[group] @ rows.T)
        for i in group[(weights > tau).any(axis=1)]:
            attempt.outcome[i], attempt.directions[i] = _solve_row(
                scheduler.gram, rows, tau, loadings[i], lam[i], attempt.directions[i]
            )
    return attempt


def _solve_row(
    gram: Gram, rows: Array, tau: float, x: Array, lam: float, direction: Array
) -> tuple[int, Array]:
    """Add the training rows that `direction` violates, and solve again, until none is left."""
    if lam == 0:
        return INFEASIBLE, direction  # Gu = x leaves no freedom
    p, joined = len(x), np.zeros(len(rows), dtype=bool)
    while True:
        weights = np.where(joined, 0.0, np.abs(rows @ direction))
        if weights.max() <= tau:
            return SOLVED, direction
        joined[np.argsort(-weights)[:_ROWS_A_ROUND]] = True
        # Scaled by lam / tau, a training row's bound is lam like the others', with target 0.
        extra = rows[joined] * (lam / tau)
        preimage = direct.solve(gram, extra).directions
        larger = Gram(np.block([[gram.matrix, extra.T], [extra, preimage @ extra.T]]))
        padded = np.append(x, np.zeros(len(extra)))
        attempt = active_set.solve(larger, padded[None], np.array([lam]), second_constraint=True)
        if attempt.outcome[0] != SOLVED:
            return attempt.outcome[0], direction
        direction = attempt.directions[0, :p] + attempt.directions[0, p:] @ preimage
