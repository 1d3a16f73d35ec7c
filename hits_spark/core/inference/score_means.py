"""Each arm's mean outcome from doubly robust scores, and how the two vary together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from hits_spark.checks.thresholds import FEWEST_TO_AVERAGE
from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.arrays import Array, sum_by
from hits_spark.core.estimators.intervals import Effect, Normal
from hits_spark.core.inference.influence import InfluenceSums
from hits_spark.core.nuisance.doubly_robust import ArmScores
from hits_spark.core.outcomes.gaussian import GAUSSIAN
from hits_spark.core.status import Status

Key = TypeVar("Key")


_MOST_CLIPPED = 0.05


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """Over one group. A unit is a patient or a cluster."""

    sums: InfluenceSums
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
        given_features, share = scores.population_weights(pair, over)
        expected, corrected = scores.expected[:, pair], scores.scores[:, pair]
        terms = {
            "share": share,
            "expected": share[:, None] * expected,
            "correction": given_features[:, None] * (corrected - expected),
        }
        clipped = scores.clipped[:, pair].any(axis=1) & (share > 0)

        def sums(members: Array) -> "ScoreSums":
            cluster = None if rows.cluster is None else rows.cluster[members]
            known = scores.known[:, pair][members]
            chosen = {name: term[members] for name, term in terms.items()}
            return cls(
                InfluenceSums.of(chosen, rows.sampling_weight[members], cluster),
                patients=int(np.count_nonzero(share[members])),
                clipped=int(clipped[members].sum()),
                informative=np.count_nonzero(
                    known if cluster is None else sum_by(cluster, known), axis=0
                ),
            )

        return {key: sums(members) for key, members in groups.items()}

    @property
    def estimable(self) -> bool:
        return self.informative.min() > 1

    @property
    def status(self) -> Status:
        few = self.informative.min() < FEWEST_TO_AVERAGE
        extrapolated = self.clipped > _MOST_CLIPPED * self.patients
        return Status.UNSUPPORTED if few or extrapolated else Status.OK

    def means(self, target: str) -> tuple[Array, Array]:
        """The two arms' means, and their covariance."""
        if not self.estimable:
            return np.full(2, np.nan), np.full((2, 2), np.nan)
        sums = self.sums
        means = sums.ratio(sums["expected"] + sums["correction"], sums["share"])
        # For these very patients only the outcomes are random, and not the features.
        errors = means if target == "population" else sums["correction"] / sums.mean(sums["share"])
        return sums.mean(means)[:, 0], sums.covariance(errors, unbiased=True)


def mean_effects(groups: Sequence[ScoreSums], target: str) -> Effect:
    value, covariance = map(np.array, zip(*(group.means(target) for group in groups), strict=True))
    treated, control = (Normal(value[:, arm], covariance[:, arm, arm]) for arm in (0, 1))
    return Effect(treated, control, covariance[:, 0, 1], GAUSSIAN)
