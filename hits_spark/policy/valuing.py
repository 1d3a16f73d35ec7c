"""A pruned tree's arms, from the patients it was learned on, and its value among the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.intervals import Normal
from hits_spark.policy.binning import Bins
from hits_spark.policy.leaves import LeafSums, Pruned
from hits_spark.policy.questions import Estimate, Fork, Leaf

_FEWEST_ON_AN_ARM = 10
_FEWEST_UNITS = 10


@dataclass(frozen=True, eq=False)
class Valuation:
    pruned: Pruned
    features: Sequence[Bins]
    learning: LeafSums
    unseen: LeafSums | None
    arms: Sequence[str]
    alpha: float

    @property
    def total(self) -> float:
        """Of the benefit, among the patients who were learned from."""
        return float((self.learning.totals[:, 1:] * self._given).sum())

    @property
    def held_out(self) -> int:
        return 0 if self.unseen is None else int(self.unseen.patients.sum())

    @property
    def can_be_valued(self) -> bool:
        return self._enough(self.pruned.leaves, list(range(len(self.arms))))

    def tree(self, part: Pruned | None = None) -> Fork | Leaf:
        part = part or self.pruned
        if part.branch is not None:
            question = self.features[part.branch.feature].question(part.branch.split)
            return Fork(question, *map(self.tree, part.sides))
        first, second = self.learning.ranking(part.leaves)[:2]
        weights, lead = self.learning.totals[:, 0], None
        if self.unseen is not None and self._enough(part.leaves, [first, second]):
            lead = self._estimate(self.unseen.lead(part.leaves, first, second))
        share = float(weights[list(part.leaves)].sum() / weights.sum())
        return Leaf(self.arms[first], share, self.arms[second], lead)

    def value(self, sign: int, costs: Array) -> Estimate | None:
        """On the outcome's own scale, with no cost."""
        if self.unseen is None or not self.can_be_valued:
            return None
        mean = self.unseen.mean(self.pruned.leaves, self._given, self._given @ costs)
        return self._estimate(Normal(sign * mean.value, mean.variance))

    def gains(self) -> dict[str, Estimate]:
        if self.unseen is None or not self.can_be_valued:
            return {}
        return {
            arm: self._estimate(self.unseen.mean(self.pruned.leaves, self._given - everyone))
            for arm, everyone in zip(self.arms, np.eye(len(self.arms)), strict=True)
        }

    @property
    def _given(self) -> Array:
        """(leaves, arms): 1 for the arm that each leaf gets."""
        arms = [self.learning.ranking(end)[0] for end in self.pruned.ends for _ in end]
        return np.eye(len(self.arms))[arms]

    def _enough(self, leaves: range, arms: list[int]) -> bool:
        if self.unseen is None or self.unseen.moments.count < _FEWEST_UNITS:
            return False
        return bool(self.unseen.known[np.ix_(leaves, arms)].sum(axis=0).min() >= _FEWEST_ON_AN_ARM)

    def _estimate(self, mean: Normal) -> Estimate:
        return Estimate(*map(float, (mean.value, mean.se, *mean.interval(self.alpha))))
