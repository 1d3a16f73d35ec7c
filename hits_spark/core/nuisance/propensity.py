"""The chance of one arm against another: a logistic Lasso, refitted. It sees no outcome."""

from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort, CohortMoments, Rows, Step, arm_moments
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.regression.linear import ArmProblem
from hits_spark.core.regression.logistic import fit_logistic
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.settings import Settings


def fit_propensity(cohort: Cohort, pair: tuple[int, int]) -> LinearPredictor | None:
    """The log odds of arm `pair[0]` against `pair[1]`. None if either has no patient."""
    assignments = _Assignments(cohort, pair)
    totals = assignments.total(arm_moments, "Summing moments for the propensity")
    if not any(0 < sums.mean[-1] < 1 for sums in section(totals, "moments").values()):
        return None
    moments = CohortMoments.of(totals)
    problem = ArmProblem(moments.overall, moments.columns, moments.overall.effective_count)
    (fit,) = fit_logistic(assignments, [problem], Settings(family="binomial"))
    return fit.predictor


@dataclass(frozen=True, eq=False)
class _Assignments:
    """The two arms as a cohort of one, whose outcome is to have been treated."""

    cohort: Cohort
    pair: tuple[int, int]

    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        # The step goes to executors, so it must not hold the cohort.
        pair = self.pair

        def relabelled(rows: Rows) -> Totals:
            rows = rows.where(np.isin(rows.arm, pair))
            treated = (rows.arm == pair[0]).astype(float)
            return step(replace(rows, outcome=treated, arm=np.zeros_like(rows.arm)))

        return self.cohort.total(relabelled, purpose, whole_clusters=whole_clusters)
