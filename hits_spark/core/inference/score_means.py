"""Each arm's mean outcome from doubly robust scores, and how the two vary together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, sum_by
from hits_spark.core.estimators.intervals import Effect, Normal
from hits_spark.core.family import FAMILIES
from hits_spark.core.nuisance.doubly_robust import ArmScores
from hits_spark.core.status import Status

Key = TypeVar("Key")

_FEWEST_UNITS = 10  # in each arm of a group
_MOST_CLIPPED = 0.05


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """Over one group. A unit is a patient or a cluster."""

    # Of a unit's weight, its two arms' expected outcomes, and the corrections to those two.
    moments: Moments
    patients: int
    clipped: int
    informative: Array  # by arm, the units with a known outcome

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @classmethod
    def by_group(
        cls,
        groups: Mapping[Key, Array],
        scores: ArmScores,
        rows: Rows,
        pair: tuple[int, int],
        over: str,
    ) -> dict[Key, "ScoreSums"]:
        """From a batch of whole clusters, and each group's row mask. Runs on an executor."""
        tilt, weight = (
            part * rows.sampling_weight for part in scores.population_weights(pair, over)
        )
        expected, corrected = scores.expected[:, pair], scores.scores[:, pair]
        known = scores.received[:, pair] * (scores.seen > 0)[:, None]
        terms = np.column_stack(
            [weight, weight[:, None] * expected, tilt[:, None] * (corrected - expected), known]
        )
        clipped = (scores.propensity < scores.floor)[:, pair].any(axis=1) & (weight > 0)

        def sums(members: Array) -> "ScoreSums":
            units = terms[members]
            units = units if rows.cluster is None else sum_by(rows.cluster[members], units)
            return cls(
                Moments.of(units[:, :5]),
                patients=int(np.count_nonzero(weight[members])),
                clipped=int(clipped[members].sum()),
                informative=np.count_nonzero(units[:, 5:], axis=0),
            )

        return {key: sums(members) for key, members in groups.items()}

    @property
    def estimable(self) -> bool:
        return self.informative.min() > 1

    @property
    def status(self) -> Status:
        few = self.informative.min() < _FEWEST_UNITS
        extrapolated = self.clipped > _MOST_CLIPPED * self.patients
        return Status.UNSUPPORTED if few or extrapolated else Status.OK

    def means(self, target: str) -> tuple[Array, Array]:
        """The two arms' means, and their covariance."""
        if not self.estimable:
            return np.full(2, np.nan), np.full((2, 2), np.nan)
        mean, units = self.moments.mean, self.moments.count
        value = (mean[1:3] + mean[3:]) / mean[0]
        # For these very patients only the outcomes are random, and not the features.
        drawn = float(target == "population")
        influence = np.column_stack([-drawn * value, drawn * np.eye(2), np.eye(2)]) / mean[0]
        return value, influence @ self.moments.scatter @ influence.T / (units * (units - 1))


def mean_effects(groups: Sequence[ScoreSums], target: str) -> Effect:
    value, covariance = map(np.array, zip(*(group.means(target) for group in groups), strict=True))
    treated, control = (Normal(value[:, arm], covariance[:, arm, arm]) for arm in (0, 1))
    return Effect(treated, control, covariance[:, 0, 1], FAMILIES["gaussian"])
