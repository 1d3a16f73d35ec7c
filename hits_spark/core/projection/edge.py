"""Refuse the rows that are too near the edge of feasibility, at as little cost as possible."""

from dataclasses import replace

import numpy as np

from hits_spark.core.arrays import Array, row_dots
from hits_spark.core.projection import direct
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.ladder import Relaxation
from hits_spark.core.projection.results import INFEASIBLE, SOLVED, UNFINISHED, Attempt
from hits_spark.core.projection.schedule import Scheduler, Task

_SHARPENINGS = 8
_EXACT = 1e-9  # the tol for a row whose variance is so near its limit that rounding would decide


def solve_rung(
    scheduler: Scheduler,
    relaxation: Relaxation,
    tol: float,
    second_constraint: bool,
    loadings: Array,
    lam: Array,
    guess: Array,
) -> Attempt:
    """Solve unit loadings, and call those infeasible that are too near the edge."""
    gram = scheduler.gram
    if not lam.any():
        return direct.solve(gram, loadings)
    limit = relaxation.inflation * np.einsum("ij,ij,j->i", loadings, loadings, gram.scale**-2.0)
    doubt = 1 + 5 * max(tol, 1e-3)  # a solver's variance is off by less than this factor
    task = Task(loadings, lam, guess, limit * doubt, tol, second_constraint)
    attempt = scheduler.solve(task)
    inflated = np.flatnonzero((attempt.outcome != INFEASIBLE) & (attempt.variance > limit / doubt))
    if not len(inflated):
        return attempt

    # The part of x that G cannot reach gives a feasible lam, which clears most rows.
    tighter = lam / relaxation.margin
    missed = np.linalg.norm(direct.unreachable(gram, loadings[inflated]), axis=1)
    suspects = inflated[missed > tighter[inflated]]
    whole = replace(task, guess=attempt.signs, ceiling=np.full(len(lam), np.inf))
    rows = suspects[attempt.variance[suspects] <= task.ceiling[suspects]]
    if len(rows):
        attempt.put(rows, scheduler.solve(replace(whole, tol=_EXACT)[rows]))
    suspects = suspects[attempt.variance[suspects] > limit[suspects]]
    if len(suspects):
        bound = least_lam(gram, loadings[suspects], attempt.directions[suspects], tighter[suspects])
        attempt.needed[suspects] = bound
        attempt.outcome[suspects[bound > tighter[suspects]]] = INFEASIBLE

    rows = inflated[attempt.outcome[inflated] == UNFINISHED]
    if len(rows):
        attempt.put(rows, scheduler.solve(whole[rows]))
    rows = suspects[attempt.outcome[suspects] == SOLVED]
    if len(rows):
        again = scheduler.solve(replace(whole, lam=tighter)[rows])
        attempt.outcome[rows[again.outcome != SOLVED]] = INFEASIBLE
    return attempt


def least_lam(gram: Gram, loadings: Array, directions: Array, enough: Array) -> Array:
    """A lower bound on each row's feasible `lam`: x'd / |d|_1, for any d with Gd = 0.

    Near the edge a direction runs off along the best such d. Its part in the null space is a good
    one, and gets better if its small entries are shrunk and it is projected again. A row stops
    when its bound is above `enough`.
    """
    null, best, rows = _null_part(gram, directions), np.zeros(len(enough)), np.arange(len(enough))
    for _ in range(_SHARPENINGS):
        small = 0.5 * np.abs(null).mean(axis=1, keepdims=True)
        shrunk = null - null.clip(-small, small)
        null = _null_part(gram, shrunk)
        # The added length covers a projection that has left nothing but rounding.
        length = np.abs(null).sum(axis=1) + 1e-8 * np.abs(shrunk).sum(axis=1) + 1e-300
        best[rows] = np.maximum(best[rows], row_dots(loadings[rows], null) / length)
        unproven = best[rows] <= enough[rows]
        rows, null = rows[unproven], null[unproven]
    return best


def _null_part(gram: Gram, vectors: Array) -> Array:
    return vectors - vectors @ gram.range @ gram.range.T
