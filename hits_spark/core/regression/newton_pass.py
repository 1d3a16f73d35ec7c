"""What one pass sums for a Newton step of the logistic fit. Runs on an executor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.family import FAMILIES
from hits_spark.core.regression.predictor import LinearPredictor

_BINOMIAL = FAMILIES["binomial"]
# Along a rare code a full step can overshoot, so each pass also tries these shares of it.
SHARES = 0.5 ** np.arange(8)


@dataclass(frozen=True, eq=False)
class Trial:
    """One arm's step, on outcomes that are drawn toward their `rate` by the share `prior`."""

    start: LinearPredictor
    goal: LinearPredictor
    rate: float
    prior: float


@dataclass(frozen=True, eq=False)
class NewtonPass:
    """The loss along each step, and the gradient and the working problem at its end.

    The working problem is summed for `columns` alone, as its cost is the square of their number.
    """

    trials: Sequence[Trial]
    columns: Array | None  # None for all

    def __call__(self, rows: Rows) -> Totals:
        totals: Totals = {}
        for arm, members in rows.by_arm():
            trial, design = self.trials[arm], members.design
            outcome = members.outcome + trial.prior * (trial.rate - members.outcome)
            start, eta = trial.start(design), trial.goal(design)
            along = start + np.outer(SHARES, eta - start)
            totals["losses", arm] = (np.logaddexp(0, along) - outcome * along) @ members.weight

            slope, residual = _BINOMIAL.slope(eta), outcome - _BINOMIAL.mean(eta)
            score = members.weight * residual
            totals["gradient", arm] = np.append(design.T @ score, score.sum())
            totals["moments", arm] = replace(
                members,
                design=design if self.columns is None else design[:, self.columns],
                outcome=eta + residual / slope,
                weight=members.weight * slope,
            ).moments()
        return totals

    def moments(self, totals: Totals, arm: int) -> Moments:
        """Over the whole design, in which the columns that were left out look constant."""
        summed, width = totals["moments", arm], len(totals["gradient", arm])
        if self.columns is None:
            return summed  # type: ignore[no-any-return]
        places = np.append(self.columns, -1)
        mean, scatter = np.zeros(width), np.zeros((width, width))
        mean[places], scatter[np.ix_(places, places)] = summed.mean, summed.scatter
        return replace(summed, mean=mean, scatter=scatter)  # type: ignore[no-any-return]
