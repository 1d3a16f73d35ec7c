"""The best tree, by exhaustive search over sums in bins. Arrays in, a tree out.

A table has an axis for each of some features' bins. Its last axis holds the number of patients,
and then what each arm but the first gains over the first.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hits_spark.core.arrays import Array

Combination = tuple[int, ...]  # of features, rising
# Some questions' features, each with the sets of its bins that the answers may single out.
Path = Sequence[tuple[int, Array]]


@dataclass(frozen=True)
class Branch:
    """A tree is a branch, or None for a leaf."""

    feature: int
    split: int
    yes: "Branch | None"
    no: "Branch | None"


def combinations_up_to(features: int, depth: int) -> Iterator[Combination]:
    return (each for size in range(1, depth + 1) for each in combinations(range(features), size))


def sum_in_bins(
    bins: Sequence[Array], widths: Sequence[int], gains: Array, depth: int
) -> dict[Combination, Array]:
    """Every table that a search to `depth` needs, from a batch. Runs on an executor."""
    tables, amounts = {}, [None, *np.ascontiguousarray(gains.T)]
    for features in combinations_up_to(len(bins), depth):
        shape = [widths[feature] for feature in features]
        cell = np.ravel_multi_index([bins[feature] for feature in features], shape)
        sums = [np.bincount(cell, amount, int(np.prod(shape))) for amount in amounts]
        tables[features] = np.stack(sums, axis=-1).reshape(*shape, -1).astype(float)
    return tables


@dataclass(frozen=True, eq=False)
class Search:
    """Maximises the total gain less `penalty` for each split, with `min_leaf` patients a leaf."""

    tables: Mapping[Combination, Array]
    splits: Sequence[Array]  # by feature, a row for each split: the bins that answer yes
    min_leaf: int
    penalty: float = 0.0

    def best(self, depth: int, path: Path = ()) -> Branch | None:
        if not depth:
            return None
        values = [self._split(path, feature, depth).ravel() for feature in range(len(self.splits))]
        feature = _first_best(np.array([value.max() for value in values]))
        split = _first_best(values[feature])
        if values[feature][split] <= self._leaf(path).item():
            return None
        yes = self.splits[feature][[split]]
        sides = (self.best(depth - 1, [*path, (feature, side)]) for side in (yes, ~yes))
        return Branch(feature, split, *sides)

    def _value(self, path: Path, depth: int) -> Array:
        """Of the best tree, in each region that the path singles out."""
        value = self._leaf(path)
        for feature in range(len(self.splits) if depth else 0):
            value = np.maximum(value, self._split(path, feature, depth).max(axis=-1))
        return value

    def _split(self, path: Path, feature: int, depth: int) -> Array:
        yes = self.splits[feature]
        sides = self._value([*path, (feature, np.vstack([yes, ~yes]))], depth - 1)
        return sides[..., : len(yes)] + sides[..., len(yes) :] - self.penalty

    def _leaf(self, path: Path) -> Array:
        patients, *gains = self._sums(path or [(0, np.ones_like(self.splits[0][:1]))])
        value = np.where(patients >= self.min_leaf, 0.0, -np.inf)
        for gain in gains:
            np.maximum(value, gain, out=value, where=patients >= self.min_leaf)
        return value

    def _sums(self, path: Path) -> Array:
        """The table's last axis first, and then an axis for each step of the path."""
        features = [feature for feature, _ in path]
        distinct = sorted(set(features))
        table, axes = self.tables[tuple(distinct)], [distinct.index(each) for each in features]
        # A feature that is asked about twice gets two axes, with the table on their diagonal.
        sums = np.zeros([*(table.shape[axis] for axis in axes), table.shape[-1]])
        letters = "".join("abc"[axis] for axis in axes)
        np.einsum(f"{letters}z->{'abc'[: len(distinct)]}z", sums)[...] = table
        for _, sets in path:
            sums = np.tensordot(sums, sets.astype(float), (0, 1))
        return sums


def _first_best(values: Array) -> int:
    """Two orders of the same questions tie, and rounding must not choose between them."""
    return int(np.isclose(values, values.max(), rtol=1e-10, atol=0).argmax())


def leaves_of(tree: Branch | None) -> int:
    return 1 if tree is None else leaves_of(tree.yes) + leaves_of(tree.no)
