"""Doubly robust average effects, in a population and its groups."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.estimators.intervals import Effect, equality_p_value
from hits_spark.core.inference.score_means import ScoreSums, mean_effects
from hits_spark.core.nuisance.doubly_robust import POPULATIONS
from hits_spark.core.status import Status, status_names
from hits_spark.engines import as_table
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.postestimation.eligible import Eligible, EligibleCohort
from hits_spark.postestimation.grouping import Grouping, too_many_groups
from hits_spark.postestimation.groups import DIFFERENCE
from hits_spark.postestimation.robust_scorer import Propensity, RobustScorer, Study, cross_fitted
from hits_spark.validation import require_choice, require_number

ESTIMATORS = ("outcome_model", "doubly_robust")


def is_doubly_robust(estimator: str, over: str, propensity: Propensity, trim: float) -> bool:
    """Checks the options that say how to average."""
    require_choice("estimator", estimator, ESTIMATORS)
    require_choice("over", over, POPULATIONS)
    require_number("trim", trim, 0, 0.5)
    if estimator != "doubly_robust" and (propensity is not None or trim or over == "overlap"):
        raise HITSError("`propensity`, `trim` and over='overlap' need estimator='doubly_robust'.")
    return estimator == "doubly_robust"


def robust_averages(
    study: Study,
    patients: Any,
    over: str,
    by: Sequence[str],
    target: str,
    propensity: Propensity,
    trim: float,
    quantiles: int | None = None,
) -> "RobustAverages":
    if patients is None:
        raise HITSError("The model keeps no rows: for a doubly robust average, pass the cohort.")
    grouping = Grouping.of(as_table(patients), by, study.encoding, quantiles)
    cohort, scorer = cross_fitted(study, patients, propensity, [grouping.inputs])
    averages = RobustAverages.of(cohort, GroupScores(scorer, over, grouping, trim), target)
    for caution in averages.warnings:
        warnings.warn(caution, HITSWarning, stacklevel=3)
    return averages


@dataclass(frozen=True, eq=False)
class RobustAverages:
    labels: pd.DataFrame  # one row a group, one column for each of the grouping's
    sums: list[ScoreSums]
    target: str
    warnings: list[str]

    @classmethod
    def of(cls, cohort: EligibleCohort, step: "GroupScores", target: str) -> "RobustAverages":
        """One pass."""
        return cls.summed(cohort.run(step, "Averaging", whole_clusters=True), cohort, step, target)

    @classmethod
    def summed(
        cls, totals: Totals, cohort: EligibleCohort, step: "GroupScores", target: str
    ) -> "RobustAverages":
        sums = section(totals, "scores")
        ordered = step.by.sorted(list(sums), totals, cohort.passes.table.schema)
        if ordered is None:
            raise too_many_groups(step.by.columns)
        if not sums:
            raise HITSError(f"`trim` = {step.trim:g} leaves no patient. Lower it.")
        # Who is in any other population is itself a matter of chance.
        target = target if step.over == "all" else "population"
        cautions = list(_cautions(totals, step.over))
        return cls(ordered[1], [sums[key] for key in ordered[0]], target, cautions)

    @property
    def effect(self) -> Effect:
        return mean_effects(self.sums, self.target)

    def table(self, alpha: float) -> pd.DataFrame:
        """A row for each group, without its labels."""
        status = np.array([sums.status for sums in self.sums])
        table = interval_table(self.effect, alpha)
        patients = [sums.patients for sums in self.sums]
        table = table.assign(patients=patients, target=self.target, status=status_names(status))
        if len(table) > 1:
            # As if the groups were independent, which they are unless clusters span them.
            tested = table[status == Status.OK]
            estimates, variances = tested["estimate"].to_numpy(), tested["se"].to_numpy() ** 2
            table.attrs[DIFFERENCE] = equality_p_value(estimates, np.diag(variances))
        return table


@dataclass(frozen=True, eq=False)
class GroupScores:
    """Runs on an executor, on whole clusters."""

    scorer: RobustScorer
    over: str = "all"
    by: Grouping = field(default_factory=Grouping)
    trim: float = 0.0

    def __call__(self, eligible: Eligible) -> Totals:
        scores, pair = self.scorer(eligible), self.scorer.pair
        chances = scores.propensity[:, pair]
        kept = eligible.kept.copy()
        kept[eligible.kept] = chances.min(axis=1) >= self.trim * chances.sum(axis=1)
        members, totals = self.by.members(eligible.batch, kept)
        groups = {key: rows[eligible.kept] for key, rows in members.items()}
        for key, sums in ScoreSums.by_group(groups, scores, eligible.rows, pair, self.over).items():
            totals["scores", key] = sums
        return totals


def _cautions(totals: Totals, over: str) -> Iterator[str]:
    groups = section(totals, "scores").values()
    if unreadable := totals["unreadable"]:
        yield f"{unreadable:,} rows with an unreadable feature are left out of the average."
    clipped = sum(sums.clipped for sums in groups)
    if over != "overlap" and clipped > 0.01 * sum(sums.patients for sums in groups):
        yield (
            f"{clipped:,} patients have almost no chance of one arm, so for them the doubly robust "
            "average rests on the outcome model alone. Use `trim`, or over='overlap'."
        )
