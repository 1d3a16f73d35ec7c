"""A censored time to event, turned into a weighted outcome at a fixed horizon.

The weights assume that leaving follow-up is independent of the time to the event: within an arm,
or else among an arm's patients with the same features.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort, CohortMoments, Rows, Step, arm_moments
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.nuisance.dropout import STEPS, Dropout
from hits_spark.core.nuisance.selection import Inputs, predictive_columns
from hits_spark.errors import HITSError

CENSORED, EVENT = 0, 1  # in `Rows.observed`; any other value is a competing event
_LEAST_FOLLOWED = 0.05
# No patient stands for more than 100.
LEAST_CHANCE = 0.01
_MOST_PASSES = 25


@dataclass(frozen=True)
class FollowUp:
    """The outcome is the event by `horizon` if `binary`. Otherwise it is the time up to there:
    that before the event, or with `competing` events, that lost to it."""

    horizon: float
    binary: bool
    competing: bool = False
    by_features: bool = False

    def outcome(self, rows: Rows) -> Array:
        event = (rows.observed == EVENT) & (rows.outcome <= self.horizon)
        if self.binary:
            return event.astype(float)
        time = np.minimum(rows.outcome, self.horizon)
        return event * (self.horizon - time) if self.competing else time

    def left(self, rows: Rows) -> Array:
        """Who was censored before their outcome was known."""
        return (rows.observed == CENSORED) & (rows.outcome < self.horizon)

    def span(self, rows: Rows) -> Array:
        """Steps at risk of leaving. At a tie, an event comes first."""
        return (np.minimum(rows.outcome / self.horizon, 1) * STEPS).astype(int) + self.left(rows)


@dataclass(frozen=True, eq=False)
class Censoring:
    follow_up: FollowUp
    dropouts: Sequence[Dropout]  # by arm

    @classmethod
    def of(cls, cohort: Cohort, arms: int, follow_up: FollowUp) -> "Censoring":
        blind = cls(follow_up, [Dropout(np.zeros(STEPS + 1))] * arms)._fitted(cohort)
        least = min(np.prod(1 - dropout.hazard) for dropout in blind.dropouts)
        if least < _LEAST_FOLLOWED:
            raise HITSError(
                f"In one arm, follow-up reaches {follow_up.horizon:g} for only {least:.0%} of "
                "patients, so a few of them would stand for all. Choose an earlier `horizon`."
            )
        return blind._with_inputs(cohort)._fitted(cohort) if follow_up.by_features else blind

    def __call__(self, rows: Rows) -> Rows:
        """Runs on an executor. A patient whose outcome is unknown gets no weight."""
        factor = ~self.follow_up.left(rows) / np.maximum(self.stays(rows), LEAST_CHANCE)
        return replace(rows, outcome=self.follow_up.outcome(rows), weight=rows.weight * factor)

    def stays(self, rows: Rows) -> Array:
        """Each patient's chance of being followed for as long as they were."""
        return self._by_arm(rows, Dropout.stays)

    def residuals(self, rows: Rows) -> Array:
        """Of leaving. If the model holds, no feature predicts them."""
        return self.follow_up.left(rows) - self._by_arm(rows, Dropout.expected)

    def _by_arm(self, rows: Rows, measure: Callable[[Dropout, Matrix, Array], Array]) -> Array:
        values, span = np.zeros(len(rows.arm)), self.follow_up.span(rows)
        for arm, dropout in enumerate(self.dropouts):
            members = rows.arm == arm
            design = rows.design[:, :0] if dropout.inputs is None else rows.design
            values[members] = measure(dropout, design[members], span[members])
        return values

    def _with_inputs(self, cohort: Cohort) -> "Censoring":
        totals = cohort.total(
            lambda rows: arm_moments(replace(rows, outcome=self.residuals(rows))),
            "Choosing the features of the censoring",
        )
        moments, present = CohortMoments.of(totals), {a for a, _ in section(totals, "moments")}
        width, dropouts = len(moments.columns.mean), list(self.dropouts)
        chosen = [predictive_columns(s, width, -1, s.effective_count) for s in moments.arms]
        inputs = Inputs(moments.columns, np.unique(np.concatenate(chosen)))
        for arm in present:
            if inputs.chosen.size and dropouts[arm].hazard.any():
                dropouts[arm] = Dropout(dropouts[arm].hazard, inputs, np.zeros(len(inputs.chosen)))
        return replace(self, dropouts=dropouts)

    def _fitted(self, cohort: Cohort) -> "Censoring":
        censoring = self
        for _ in range(_MOST_PASSES):
            totals = cohort.total(censoring._sums, "Estimating the censoring")
            updates = [
                dropout.updated(sums) if (sums := section(totals, arm)) else (dropout, True)
                for arm, dropout in enumerate(censoring.dropouts)
            ]
            censoring = replace(censoring, dropouts=[dropout for dropout, _ in updates])
            if all(settled for _, settled in updates):
                return censoring
        raise HITSError(
            f"The model of the censoring did not settle in {_MOST_PASSES} passes. Most likely a "
            "feature, such as the date of entry, fixes how long a patient was followed. Exclude "
            "it, or choose an earlier `horizon`."
        )

    def _sums(self, rows: Rows) -> Totals:
        totals: Totals = {}
        for arm, members in rows.by_arm():
            span, left = self.follow_up.span(members), self.follow_up.left(members)
            sums = self.dropouts[arm].sums(members.design, span, left, members.weight)
            totals |= {(arm, name): value for name, value in sums.items()}
        return totals


@dataclass(frozen=True, eq=False)
class Censored:
    """A cohort of times to an event, seen at the horizon."""

    cohort: Cohort
    censoring: Censoring

    @classmethod
    def of(cls, cohort: Cohort, arms: int, horizon: float, binary: bool) -> "Censored":
        return cls(cohort, Censoring.of(cohort, arms, FollowUp(horizon, binary)))

    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        censoring = self.censoring  # the step goes to executors, so it must not hold the cohort
        return self.cohort.total(
            lambda rows: step(censoring(rows)), purpose, whole_clusters=whole_clusters
        )
