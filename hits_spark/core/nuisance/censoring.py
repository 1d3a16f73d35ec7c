"""A censored time to event, turned into a weighted outcome at a fixed horizon.

The weights assume that leaving follow-up is independent of the time to the event: within an arm,
or else among an arm's patients with the same features.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.cohort import (
    Cohort,
    CohortMoments,
    Rows,
    Totals,
    View,
    arm_moments,
    section,
)
from hits_spark.core.aggregates.follow_up import STEPS, FollowUp, RiskSets, from_the_end
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.nuisance.ridge import RIDGE
from hits_spark.core.nuisance.selection import Inputs, predictive_columns
from hits_spark.core.regression.newton import MOST_PASSES
from hits_spark.errors import HITSError

_SETTLED = 0.01  # a squared step, in standard errors
_LARGE_HAZARD = 0.02


@dataclass(frozen=True, eq=False)
class Dropout:
    """The hazard of leaving follow-up in one arm: a Cox model on a grid of times, from sums.

    With no `inputs`, it is the Kaplan-Meier estimate. Ties are Breslow's, and not Efron's as in
    `CoxStep`, since a weight needs the chance of leaving on a day when many do. A patient's `span`
    is the number of steps of the grid for which they were at risk of leaving.
    """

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

    def sums(self, rows: Rows, span: Array, left: Array) -> Totals:
        """What `updated` needs of a batch. Runs on an executor."""
        design, weight, relative = rows.design, rows.weight, self.relative(rows.design)
        totals: Totals = {
            "risk sets": RiskSets.of(replace(rows, outcome=left, time=span / STEPS), relative),
            "weights": np.array([weight.sum(), weight @ weight]),
        }
        exposure = weight * self.expected(design, span)
        if self.inputs is not None and exposure.any():
            x, each = self.inputs(design), np.arange(len(span))
            totals["inputs at risk"] = (
                sparse.csr_matrix((weight * relative, (span, each)), (STEPS + 1, len(x))) @ x
            )
            totals["inputs that left"] = (weight * left) @ x
            totals["spread"] = Moments.of(x[exposure > 0], exposure[exposure > 0])
        return totals

    def updated(self, totals: Totals) -> tuple["Dropout", bool]:
        """Breslow's baseline and a step up the partial likelihood; and whether it has settled."""
        left = totals["risk sets"].events
        hazard = totals["risk sets"].per_risk(left)
        if self.inputs is None:
            return replace(self, hazard=hazard), True
        to_patients = np.divide(*totals["weights"])
        score = totals["inputs that left"] - hazard @ from_the_end(totals["inputs at risk"])
        score = to_patients * score - RIDGE * self.coefficients
        # The spread over all risk sets at once bounds the information, so steps err on the short.
        information = totals["spread"].scatter * to_patients * left.sum() / totals["spread"].weight
        step = np.linalg.solve(information + RIDGE * np.eye(len(score)), score)
        if step @ score < _SETTLED:
            return replace(self, hazard=hazard), True
        step /= max(1.0, np.abs(step).max() / 2)
        return Dropout(hazard, self.inputs, self.coefficients + step), False


_LEAST_FOLLOWED = 0.05
# No patient stands for more than 100.
LEAST_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class Censoring:
    follow_up: FollowUp
    dropouts: Sequence[Dropout]  # by arm

    @classmethod
    def of(cls, cohort: Cohort, arms: int, follow_up: FollowUp) -> "Censoring":
        """By arm alone."""
        return cls(follow_up, [Dropout(np.zeros(STEPS + 1))] * arms)._fitted(cohort)

    def require_enough_followed(self) -> None:
        """For the weights to carry a fit on their own."""
        least = min(np.prod(1 - dropout.hazard) for dropout in self.dropouts)
        if least < _LEAST_FOLLOWED:
            raise HITSError(
                f"In one arm, follow-up reaches {self.follow_up.horizon:g} for only {least:.0%} of "
                "patients, so a few of them would stand for all. Choose an earlier `horizon`, or "
                "use family='hazard'."
            )

    def by_features(self, cohort: Cohort) -> "Censoring":
        return self._with_inputs(cohort)._fitted(cohort)

    def __call__(self, rows: Rows) -> Rows:
        """Runs on an executor. A patient whose outcome is unknown gets no weight."""
        factor = ~self.follow_up.left(rows) / np.maximum(self.stays(rows), LEAST_CHANCE)
        return replace(rows, outcome=self.follow_up.outcome(rows), weight=rows.weight * factor)

    def stays(self, rows: Rows) -> Array:
        """Each patient's chance of being followed for as long as they were."""
        return self._by_arm(rows, Dropout.stays)

    def reaches(self, rows: Rows) -> Array:
        """Each patient's chance of being followed to the horizon."""
        return self.stays(replace(rows, outcome=np.full(len(rows.arm), self.follow_up.horizon)))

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
        for _ in range(MOST_PASSES):
            totals = cohort.total(censoring._sums, "Estimating the censoring")
            updates = [
                dropout.updated(sums) if (sums := section(totals, arm)) else (dropout, True)
                for arm, dropout in enumerate(censoring.dropouts)
            ]
            censoring = replace(censoring, dropouts=[dropout for dropout, _ in updates])
            if all(settled for _, settled in updates):
                return censoring
        raise HITSError(
            f"The model of the censoring did not settle in {MOST_PASSES} passes. Most likely a "
            "feature, such as the date of entry, fixes how long a patient was followed. Use "
            "family='hazard' with censoring='arm', or choose an earlier `horizon`."
        )

    def _sums(self, rows: Rows) -> Totals:
        totals: Totals = {}
        for arm, members in rows.by_arm():
            span, left = self.follow_up.span(members), self.follow_up.left(members)
            sums = self.dropouts[arm].sums(members, span, left)
            totals |= {(arm, name): value for name, value in sums.items()}
        return totals


@dataclass(frozen=True, eq=False)
class Censored(View):
    """A cohort of times to an event, seen at the horizon under weights."""

    seen: Censoring
