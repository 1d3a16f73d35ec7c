"""The hazard of leaving follow-up in one arm: a Cox model on a grid of times, from sums.

A patient's `span` is the number of steps of the grid for which they were at risk of leaving.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.nuisance.selection import RIDGE, Inputs

STEPS = 4096
_SETTLED = 0.01  # a squared step, in standard errors
_LARGE_HAZARD = 0.02


@dataclass(frozen=True, eq=False)
class Dropout:
    """With no `inputs`, this is the Kaplan-Meier estimate."""

    hazard: Array  # by span, for a patient whose relative hazard is 1
    inputs: Inputs | None = None
    coefficients: Array | float = 0.0

    def relative(self, design: Matrix) -> Array:
        if self.inputs is None:
            return np.ones(design.shape[0])
        return np.exp((self.inputs(design) @ self.coefficients).clip(-20, 20))

    def stays(self, design: Matrix, span: Array) -> Array:
        """The chance of not having left within the span."""
        relative = self.relative(design)
        # Many patients can leave at one time, and only small hazards combine as powers.
        large = self.hazard > _LARGE_HAZARD
        chance = np.cumprod(1 - self.hazard * ~large)[span] ** relative
        for step in np.flatnonzero(large):
            chance *= np.maximum(1 - self.hazard[step] * relative * (span >= step), 0)
        return chance

    def expected(self, design: Matrix, span: Array) -> Array:
        """The cumulative hazard. Having left, less this, is the martingale residual."""
        return np.cumsum(self.hazard)[span] * self.relative(design)

    def sums(self, design: Matrix, span: Array, left: Array, weight: Array) -> Totals:
        """What `updated` needs of a batch. Runs on an executor."""
        risk = weight * self.relative(design)
        totals: Totals = {
            "left": np.bincount(span, weight * left, STEPS + 1),
            "risk": np.bincount(span, risk, STEPS + 1),
            "weights": np.array([weight.sum(), weight @ weight]),
        }
        exposure = weight * self.expected(design, span)
        if self.inputs is not None and exposure.any():
            x, rows = self.inputs(design), np.arange(len(span))
            totals["inputs at risk"] = (
                sparse.csr_matrix((risk, (span, rows)), (STEPS + 1, len(x))) @ x
            )
            totals["inputs that left"] = (weight * left) @ x
            totals["spread"] = Moments.of(x[exposure > 0], exposure[exposure > 0])
        return totals

    def updated(self, totals: Totals) -> tuple["Dropout", bool]:
        """Breslow's baseline and a step up the partial likelihood; and whether it has settled."""
        left, at_risk = totals["left"], _from_the_end(totals["risk"])
        hazard = np.divide(left, at_risk, out=np.zeros_like(left), where=left > 0)
        if self.inputs is None:
            return replace(self, hazard=hazard), True
        to_patients = np.divide(*totals["weights"])
        score = totals["inputs that left"] - hazard @ _from_the_end(totals["inputs at risk"])
        score = to_patients * score - RIDGE * self.coefficients
        # The spread over all risk sets at once bounds the information, so steps err on the short.
        information = totals["spread"].scatter * to_patients * left.sum() / totals["spread"].weight
        step = np.linalg.solve(information + RIDGE * np.eye(len(score)), score)
        if step @ score < _SETTLED:
            return replace(self, hazard=hazard), True
        step /= max(1.0, np.abs(step).max() / 2)
        return Dropout(hazard, self.inputs, self.coefficients + step), False


def _from_the_end(sums: Array) -> Array:
    return np.cumsum(sums[::-1], axis=0)[::-1]
