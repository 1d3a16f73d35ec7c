"""Raise `lam` for the rows that need it, by a rule that looks at one row alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array, row_dots
from hits_spark.core.projection.results import SOLVED, UNFINISHED, Attempt, Projection


@dataclass(frozen=True)
class Relaxation:
    """When a row's `lam` is raised, and to what. A model stores these, as they move its scores.

    Attributes:
        step: The ratio of one rung to the one below.
        lowest_rung: A smaller `lam`, or zero, is raised to this first.
        inflation: A row is too near the edge of feasibility when its variance is this many times
            what uncorrelated columns would give,
        margin: and it would be infeasible at `lam` / this.
    """

    step: float = 1.25
    lowest_rung: float = 1e-3
    inflation: float = 4.0
    margin: float = 1.1


USUAL = Relaxation()

_BATCH_CELLS = 2**19  # loadings are solved this many numbers at a time, to bound the memory,
_BATCH_ROWS = 256  # but matrix products need this many rows to reach their speed

# (unit loadings, one lam for each, the signs left by the rung below) -> what is accepted
Rung = Callable[[Array, Array, Array], Attempt]


def climb(solve: Rung, loadings: Array, lam: float, relaxation: Relaxation = USUAL) -> Projection:
    """Solve each of (m, p) loadings at the first rung of the ladder that `solve` accepts.

    The ladder ends at 1, where the zero direction is feasible.
    """
    m, p = loadings.shape
    result = Projection(np.zeros((m, p)), np.full(m, lam), np.full(m, "ok", dtype="U7"))
    if lam >= 1 or p == 0:
        return result
    step = relaxation.step
    first = max(lam * step, relaxation.lowest_rung)
    count = max(int(np.ceil(-np.log(first) / np.log(step))), 0)
    rungs = np.append(first * step ** np.arange(count), 1.0)

    size = max(_BATCH_ROWS, _BATCH_CELLS // p)
    for start in range(0, m, size):
        rows = start + np.flatnonzero(loadings[start : start + size].any(axis=1))
        guess = np.zeros((len(rows), p + 1), dtype=np.int8)
        while len(rows):
            unit, length = _normalise(loadings[rows])
            attempt = solve(unit, result.lam[rows], guess)
            refused = attempt.outcome != SOLVED
            attempt.directions[refused] = 0.0
            result.directions[rows] = np.multiply(attempt.directions, length, out=unit)

            rows = rows[refused]
            # Rungs that are proven infeasible are skipped; the margin allows for rounding.
            proven = np.minimum(attempt.needed[refused], 1.0) * (1 - 1e-6)
            above = np.maximum(result.lam[rows], proven)
            result.lam[rows] = rungs[np.searchsorted(rungs, above, side="right")]
            top = result.lam[rows] >= 1
            stuck = top & (attempt.outcome[refused] == UNFINISHED)
            result.status[rows] = np.where(stuck, "failed", "relaxed")
            rows, guess = rows[~top], attempt.signs[refused][~top]
    return result


def _normalise(loadings: Array) -> tuple[Array, Array]:
    """Scale non-zero rows to unit length in place, and return them with their (m, 1) lengths."""
    with np.errstate(over="ignore"):
        length = np.sqrt(row_dots(loadings, loadings))
    extreme = (length < 1e-140) | (length > 1e140)  # the squares underflow or overflow
    length[extreme] = np.hypot.reduce(loadings[extreme], axis=1, initial=0.0)
    loadings /= length[:, None]
    return loadings, length[:, None]
