"""From linear predictors to each arm's expected outcome."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hits_spark.core.aggregates.follow_up import FollowUp, RiskSets, from_the_end
from hits_spark.core.arrays import Array, Matrix, share_of
from hits_spark.core.outcomes.family import Family
from hits_spark.core.outcomes.poisson import POISSON
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.predictor import LinearPredictor


@dataclass(frozen=True, eq=False)
class Curve:
    """One arm's course to the horizon, period by period. The first cause is the event itself."""

    hazards: Array  # (causes, periods), for linear predictors of zero
    if_struck: Array  # the mean outcome of those who have the event in each period
    if_spared: float  # that of everyone else

    @classmethod
    def of(cls, causes: Sequence[RiskSets], follow_up: FollowUp) -> "Curve":
        """A period for each step. With no features it is Kaplan-Meier's, or Aalen-Johansen's."""
        struck = sum(sets.per_risk(sets.struck) for sets in causes)
        # If all who remain have an event, the hazard would be infinite for every patient.
        struck = np.where(struck < 1 - 1e-9, struck, 1 - 1e-4)
        limit = np.where(struck > 0, share_of(-np.log1p(-struck), struck), 1)
        hazards = np.array([sets.per_risk(sets.events) for sets in causes]) * limit
        times = follow_up.horizon * share_of(causes[0].times, causes[0].events)
        return cls(hazards, follow_up.if_struck(times), follow_up.if_spared)

    def merged(self, periods: Array) -> "Curve":
        """With fewer periods, and the same incidences at their ends for predictors of zero."""
        incidence = np.add.reduceat(self.incidence, periods, axis=1)
        total = np.add.reduceat(self.hazards.sum(axis=0), periods)
        outcomes = np.add.reduceat(self.incidence[0] * self.if_struck, periods)
        hazards = total * share_of(incidence, incidence.sum(axis=0))
        return Curve(hazards, share_of(outcomes, incidence[0]), self.if_spared)

    @property
    def sensitivity(self) -> Array:
        """(causes, periods): how the expected outcome moves with each hazard."""
        gains = self.if_struck - self.if_spared
        later = np.append(from_the_end(self.incidence[0] * gains)[1:], 0)
        survival = np.exp(-np.cumsum(self.hazards.sum(axis=0)))
        return np.array([survival * gains - later, -later])[: len(self.hazards)]

    def __call__(self, etas: Iterable[Array]) -> Array:
        """The expected outcome, given each cause's linear predictor."""
        *_, at_the_start = self.backward(etas)
        return at_the_start

    def backward(self, etas: Iterable[Array]) -> Iterator[Array]:
        """That of one who is still free of any event: at the horizon, and each period back."""
        relative = [POISSON.mean(eta) for eta in etas]
        expected = np.full_like(relative[0], self.if_spared)
        yield expected
        for hazards, struck in zip(
            self.hazards.T[::-1].tolist(), self.if_struck[::-1].tolist(), strict=True
        ):
            own, *rivals = (each * hazard for each, hazard in zip(relative, hazards, strict=True))
            total = sum(rivals, own)
            gain = (struck - self.if_spared) * (share_of(own, total) if rivals else 1)
            expected = expected - np.expm1(-total) * (self.if_spared + gain - expected)
            yield expected

    @property
    def incidence(self) -> Array:
        """(causes, periods): the chance of each event in each."""
        total = self.hazards.sum(axis=0)
        ending = -np.exp(total - np.cumsum(total)) * np.expm1(-total)
        return share_of(self.hazards, total) * ending


_NUDGE = 1e-4
# The event's own hazard. As in Cox's model, a patient counts for as long as they would last.
HAZARD = -1


@dataclass(frozen=True, eq=False)
class Surface:
    """All that a pass needs of a fit. Without `curves`, the family gives the mean."""

    family: Family
    predictors: Sequence[Sequence[LinearPredictor]]  # by arm, and then by cause
    curves: Sequence[Curve] = ()

    @classmethod
    def of(
        cls, family: Family, causes: Sequence[Sequence[Arm]], curves: Sequence[Curve] = ()
    ) -> "Surface":
        return cls(
            family, [[arm.predictor for arm in each] for each in zip(*causes, strict=True)], curves
        )

    def etas(self, arm: int, design: Matrix) -> Array:
        """(causes, m)."""
        return np.array([predictor(design) for predictor in self.predictors[arm]])

    def mean(self, arm: int, etas: Array) -> Array:
        return self.curves[arm](etas) if self.curves else self.family.mean(etas[0])

    def slopes(self, arm: int, etas: Array) -> Array:
        """(causes, m): of the mean, in each linear predictor."""
        if not self.curves:
            return self.family.slope(etas)
        nudges = _NUDGE * np.eye(len(etas))[..., None]
        rises = [self.mean(arm, etas + nudge) - self.mean(arm, etas - nudge) for nudge in nudges]
        return np.array(rises) / (2 * _NUDGE)

    def pulls(self, etas: Sequence[Array]) -> Array:
        """(pulls, m, K), from each arm's `etas`: the `slopes` by cause, and last any `HAZARD`."""
        slopes = np.stack([self.slopes(arm, each) for arm, each in enumerate(etas)], axis=2)
        if not self.family.is_timed:
            return slopes
        hazards = POISSON.mean(np.column_stack([each[0] for each in etas]))
        usual = hazards.mean(axis=1, keepdims=True)
        return np.concatenate([slopes, [hazards * -np.expm1(-usual) / usual]])
