"""Sums of the benefit in a tree's leaves, which prune it and value what is left."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hits_spark.checks.thresholds import FEWEST_TO_ADVISE, FEWEST_TO_AVERAGE
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.intervals import Estimate, Normal
from hits_spark.core.inference.influence import InfluenceSums
from hits_spark.policy.questions import Fork, Leaf
from hits_spark.policy.screening import Bins
from hits_spark.policy.search import Branch, leaves_of

# The chance, at each depth, of keeping a split where the effect is the same for everyone.
SPLIT_LEVEL = 0.05


def leaf_numbers(tree: Branch | None, features: Sequence[Bins], bins: Sequence[Array]) -> Array:
    """Each patient's leaf, counted from the side that answers yes."""
    if tree is None:
        return np.zeros(len(bins[0]), int)
    yes, no = (leaf_numbers(side, features, bins) for side in (tree.yes, tree.no))
    answer = features[tree.feature].splits[tree.split, bins[tree.feature]]
    return np.where(answer, yes, no + leaves_of(tree.yes))


@dataclass(frozen=True, eq=False)
class LeafSums:
    sums: InfluenceSums  # by leaf: of being in it, and then of each arm's benefit there
    patients: Array  # (leaves,)
    known: Array  # (leaves, arms): the patients who had the arm, and whose outcome is known

    @classmethod
    def of(
        cls, leaf: Array, benefit: Array, known: Array, weight: Array, cluster: Array | None
    ) -> "LeafSums":
        """`leaf` has a column for each. From whole clusters. Runs on an executor."""
        terms = np.column_stack([np.ones(len(benefit)), benefit])
        by_leaf = (leaf[:, :, None] * terms[:, None]).reshape(len(terms), -1)
        return cls(
            InfluenceSums.of({"leaves": by_leaf}, weight, cluster),
            leaf.sum(axis=0),
            leaf.T.astype(int) @ known,
        )

    def __add__(self, other: "LeafSums") -> "LeafSums":
        parts = self.sums + other.sums, self.patients + other.patients
        return LeafSums(*parts, self.known + other.known)

    @property
    def totals(self) -> Array:
        """(leaves, 1 + arms)."""
        return self.sums.total(self.sums["leaves"]).reshape(len(self.patients), -1)

    def mean(self, leaves: range, mix: Array, plus: Array | float = 0.0) -> Normal:
        """Over some leaves, of the arms' benefits as `mix` weighs them: alike, or leaf by leaf."""
        (terms, members), inside = np.zeros((2, *self.totals.shape)), list(leaves)
        terms[inside, 0], terms[inside, 1:], members[inside, 0] = plus, mix, 1
        ratio = self.sums.ratio(
            *(each.reshape(1, -1) @ self.sums["leaves"] for each in (terms, members))
        )
        mean = self.sums.estimate(ratio, unbiased=True)
        return Normal(mean.value.squeeze(), mean.variance.squeeze())

    def ranking(self, leaves: range) -> list[int]:
        """The arms, from the best. One that hardly anyone there had comes last."""
        tried = self.known[list(leaves)].sum(axis=0) >= FEWEST_TO_ADVISE
        return np.lexsort([-self.totals[list(leaves), 1:].sum(axis=0), ~tried]).tolist()

    def lead(self, leaves: range, first: int, second: int) -> Normal:
        """A few patients can all have the same outcome, so it is no surer than their number."""
        mix = np.subtract(*np.eye(self.known.shape[1])[[first, second]])
        inside, overall = self.mean(leaves, mix), self.mean(range(len(self.patients)), mix)
        floor = overall.variance * self.patients.sum() / self.patients[list(leaves)].sum()
        return Normal(inside.value, np.maximum(inside.variance, floor / 2))


@dataclass(frozen=True)
class Pruned:
    """A part of a tree. It covers some `leaves` of the tree as it was searched."""

    leaves: range
    branch: Branch | None = None
    sides: Sequence["Pruned"] = ()

    @property
    def ends(self) -> list[range]:
        return [end for side in self.sides for end in side.ends] or [self.leaves]


@dataclass(frozen=True, eq=False)
class Pruner:
    """Keeps a last split if its sides truly differ, and each does better on an arm of its own."""

    sums: LeafSums
    features: Sequence[Bins]
    candidates: int  # how many features there were to choose from

    def __call__(self, tree: Branch | None, start: int = 0, chances: float = 1) -> Pruned:
        """`chances` counts the ways in which the unproven splits above could have been chosen."""
        leaves = range(start, start + leaves_of(tree))
        if tree is None:
            return Pruned(leaves)
        middle = start + leaves_of(tree.yes)
        yes, no = range(start, middle), range(middle, leaves.stop)
        pairs = list(combinations(range(self.sums.known.shape[1]), 2))
        chances *= self.candidates * self.features[tree.feature].chances * len(pairs)
        differs = min(self._difference(yes, no, pair).p_value for pair in pairs) * chances
        below = 1 if differs < SPLIT_LEVEL else chances
        sides = self(tree.yes, start, below), self(tree.no, middle, below)
        if any(side.sides for side in sides) or (differs < SPLIT_LEVEL and self._pays(yes, no)):
            return Pruned(leaves, tree, sides)
        return Pruned(leaves)

    def _difference(self, yes: range, no: range, pair: tuple[int, int]) -> Normal:
        first, second = (self.sums.lead(side, *pair) for side in (yes, no))
        return Normal(first.value - second.value, first.variance + second.variance)

    def _pays(self, yes: range, no: range) -> bool:
        first, second = (self.sums.ranking(side)[0] for side in (yes, no))
        leads = self.sums.lead(yes, first, second), self.sums.lead(no, second, first)
        return first != second and all(lead.p_above(0) < SPLIT_LEVEL for lead in leads)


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
        if self.unseen is None or self.unseen.sums.units < FEWEST_TO_AVERAGE:
            return False
        return bool(self.unseen.known[np.ix_(leaves, arms)].sum(axis=0).min() >= FEWEST_TO_AVERAGE)

    def _estimate(self, mean: Normal) -> Estimate:
        return Estimate.of(mean, self.alpha)
