"""Give each row to the solver that is cheapest for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.projection import active_set, admm, costs
from hits_spark.core.projection.admm import Coordinates
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.results import INFEASIBLE, UNFINISHED, Attempt

_PILOT_ROWS = 5
_SINGLE_FROM = 200  # columns; with fewer, float32 saves the active-set method too little


@dataclass(frozen=True)
class Task:
    """m rows to solve.

    Attributes:
        loadings: (m, p), of unit length.
        lam: (m,), positive.
        guess: (m, p + 1), the signs from a solve at a nearby `lam`, or zeros.
        ceiling: (m,). A row may be left unfinished once its variance is sure to exceed this.
    """

    loadings: Array
    lam: Array
    guess: Array
    ceiling: Array
    tol: float
    second_constraint: bool

    def __getitem__(self, rows: Array) -> "Task":
        by_row = ("loadings", "lam", "guess", "ceiling")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})


class Scheduler:
    """Solves batches for one Gram matrix, and learns from them what the next will cost."""

    def __init__(self, gram: Gram) -> None:
        self.gram = gram
        # ADMM's set-up is bought once the active-set method has cost as much without it.
        self._setup = costs.admm_setup(len(gram.matrix))
        self._exact_cost: dict[tuple[float, bool], float] = {}  # of a typical recent row
        self._left_by_admm: dict[tuple[float, bool], float] = {}  # the share of its last batch

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.gram)

    def solve(self, task: Task) -> Attempt:
        # No direction moves the residual of a constant column.
        needed = np.abs(task.loadings[:, self.gram.constant]).max(axis=1, initial=0.0)
        hopeless = needed > task.lam * (1 + 1e-9)
        fresh = ~hopeless & ~task.guess.any(axis=1)
        if fresh.all():
            attempt = self._start(task)
        else:
            attempt = Attempt.blank(*task.loadings.shape)
            attempt.signs[:], attempt.needed[:] = task.guess, needed
            attempt.outcome[hopeless] = INFEASIBLE
            if fresh.any():
                attempt.put(fresh, self._start(task[fresh]))

        rows = (attempt.outcome == UNFINISHED) & (attempt.variance <= task.ceiling)
        if rows.any():
            attempt.put(rows, self._exactly(replace(task, guess=attempt.signs)[rows]))
        return attempt

    def _start(self, task: Task) -> Attempt:
        """Run whichever solver is cheaper for the batch. ADMM may leave rows unfinished."""
        (m, p), lam, tol = task.loadings.shape, task.lam, task.tol
        # A tighter tolerance takes more iterations, in float64.
        single = self.gram.precision(lam, tol) is np.float32
        effort = 1.0 if single else -np.log10(min(tol, 1e-3)) / 3
        batched = effort * costs.admm(p, m) + self._setup / m
        key = (round(float(np.log(lam.min())), 1), task.second_constraint)

        exact = self._exact_cost.get(key)
        if exact is None:
            # Try a few rows, and stop each when it has become dearer than ADMM.
            limit = int(np.searchsorted(costs.active_set(p, np.arange(p + 1)), 1.5 * batched))
            pilot = self._exactly(
                task[np.arange(0, m, -(-m // min(_PILOT_ROWS, 1 + m // 8)))], limit
            )
            exact = _mean_cost(pilot)
            if m == 1 and exact <= batched:
                self._exact_cost[key] = exact
                return pilot

        if exact <= batched + costs.FINISH * exact * self._left_by_admm.get(key, 0.0):
            attempt = self._exactly(task)
            self._setup = max(self._setup - m * _mean_cost(attempt), 0.0)
        else:
            attempt = admm.solve(self._coordinates, task.loadings, lam, tol, task.second_constraint)
            self._setup, self._left_by_admm[key] = 0.0, (attempt.outcome == UNFINISHED).mean()
        self._exact_cost[key] = (exact + m * _mean_cost(attempt)) / (1 + m)
        return attempt

    def _exactly(self, task: Task, limit: int | None = None) -> Attempt:
        # Unlike ADMM, this method meets the conditioning of its active set, so it needs more room.
        dtype = self.gram.precision(task.lam, task.tol / 4)
        return active_set.solve(
            self.gram,
            task.loadings,
            task.lam,
            task.second_constraint,
            dtype=dtype if task.loadings.shape[1] >= _SINGLE_FROM else np.float64,
            guess=task.guess,
            limit=limit,
            ceiling=task.ceiling,
        )


def _mean_cost(attempt: Attempt) -> float:
    support = np.count_nonzero(attempt.signs, axis=1)
    return float(costs.active_set(attempt.directions.shape[1], support).mean())
