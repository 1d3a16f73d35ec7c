"""Sums of the benefit in each of a tree's leaves: enough to prune it, and to value what is left."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, sum_by
from hits_spark.core.estimators.intervals import Normal
from hits_spark.policy.binning import Bins
from hits_spark.policy.search import Branch, leaves_of

# The chance, at each depth, of keeping a split where the effect is the same for everyone.
SPLIT_LEVEL = 0.05
_FEWEST_ON_THE_ARM = 5


def leaf_numbers(tree: Branch | None, features: Sequence[Bins], bins: Sequence[Array]) -> Array:
    """Each patient's leaf, counted from the side that answers yes."""
    if tree is None:
        return np.zeros(len(bins[0]), int)
    yes, no = (leaf_numbers(side, features, bins) for side in (tree.yes, tree.no))
    answer = features[tree.feature].splits[tree.split, bins[tree.feature]]
    return np.where(answer, yes, no + leaves_of(tree.yes))


@dataclass(frozen=True, eq=False)
class LeafSums:
    moments: Moments  # over independent units: by leaf, the weight and then each arm's benefit
    patients: Array  # (leaves,)
    known: Array  # (leaves, arms): the patients who had the arm, and whose outcome is known

    @classmethod
    def of(
        cls, leaf: Array, benefit: Array, known: Array, weight: Array, cluster: Array | None
    ) -> "LeafSums":
        """`leaf` has a column for each. From whole clusters. Runs on an executor."""
        terms = np.column_stack([weight, weight[:, None] * benefit])
        units = (leaf[:, :, None] * terms[:, None]).reshape(len(terms), -1)
        units = units if cluster is None else sum_by(cluster, units)
        return cls(Moments.of(units), leaf.sum(axis=0), leaf.T.astype(int) @ known)

    def __add__(self, other: "LeafSums") -> "LeafSums":
        parts = self.moments + other.moments, self.patients + other.patients
        return LeafSums(*parts, self.known + other.known)

    @property
    def totals(self) -> Array:
        """(leaves, 1 + arms)."""
        return self.moments.count * self.moments.mean.reshape(len(self.patients), -1)

    def mean(self, leaves: range, mix: Array, plus: Array | float = 0.0) -> Normal:
        """Over some leaves, of the arms' benefits as `mix` weighs them: alike, or leaf by leaf."""
        terms, inside = np.zeros_like(self.totals), list(leaves)
        terms[inside, 0], terms[inside, 1:] = plus, mix
        weight = self.totals[inside, 0].sum()
        value = (terms * self.totals).sum() / weight
        terms[inside, 0] -= value
        variance = terms.ravel() @ self.moments.scatter @ terms.ravel() / weight**2
        units = self.moments.count
        return Normal(np.array(value), np.array(variance * units / max(units - 1, 1)))

    def ranking(self, leaves: range) -> list[int]:
        """The arms, from the best. One that hardly anyone there had comes last."""
        tried = self.known[list(leaves)].sum(axis=0) >= _FEWEST_ON_THE_ARM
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
