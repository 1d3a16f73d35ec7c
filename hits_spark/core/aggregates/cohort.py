"""What the statistics see of a table: batches of rows, and passes that add them up."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol, TypeAlias

import numpy as np

from hits_spark.core.aggregates.moments import Columns, Moments, pool
from hits_spark.core.arrays import Array, Matrix, side_by_side

Totals: TypeAlias = dict[Hashable, Any]


def merge(parts: Iterable[Totals]) -> Totals:
    """Add up the values that share a key, holding one part at a time."""
    merged: Totals = {}
    for part in parts:
        for key, value in part.items():
            merged[key] = merged[key] + value if key in merged else value
    return merged


def section(totals: Totals, name: Hashable) -> dict[Any, Any]:
    """The entries keyed `(name, item)`, by item."""
    return {
        key[1]: value for key, value in totals.items() if isinstance(key, tuple) and key[0] == name
    }


@dataclass(frozen=True, eq=False)
class WeightedSquares:
    """Sums of 1, a value and its square: under the weights, and under the sampling weight again.

    Kish's effective size takes the weights to say nothing of the residuals. Where controls were
    sampled, the heavy weights go with small residuals, and the variance is far less than that.
    """

    sums: Array  # (2, 3)

    @classmethod
    def of(cls, values: Array, weight: Array, sampling_weight: Array) -> "WeightedSquares":
        return cls(np.array([weight, weight * sampling_weight]) @ np.vander(values, 3, True))

    def __add__(self, other: "WeightedSquares") -> "WeightedSquares":
        return WeightedSquares(self.sums + other.sums)

    @property
    def share(self) -> float:
        """The variance of the values' weighted mean, over what Kish's size implies."""
        mean = self.sums[0, 1] / self.sums[0, 0]
        plain, weighted = self.sums @ [mean**2, -2 * mean, 1] / self.sums[:, 0]
        return round(float(weighted / plain), 9) if plain > 0 else 1.0


FOLDS = 5


@dataclass(frozen=True, eq=False)
class Rows:
    """A batch of usable patients."""

    design: Matrix  # (m, p)
    outcome: Array
    arm: Array  # 0, 1, ...
    weight: Array  # in the fit: the sampling weight, times any censoring weight or exposure
    sampling_weight: Array
    cluster: Array | None = None  # integer labels
    observed: Array | None = None  # for a time to event: true if it was not censored
    fold: Array | None = None
    time: Array | None = None  # for a hazard model: when follow-up ended, as a share of the horizon

    @classmethod
    def plain(cls, design: Matrix, outcome: Array, arm: Array) -> "Rows":
        ones = np.ones(len(arm))
        return cls(design, outcome, arm, ones, ones)

    def where(self, chosen: Array) -> "Rows":
        if chosen.all():
            return self
        values = (getattr(self, field.name) for field in fields(self))
        return Rows(*(None if value is None else value[chosen] for value in values))  # type: ignore[arg-type]

    def by_arm(self) -> Iterator[tuple[int, "Rows"]]:
        """Each arm's rows that carry weight in the fit."""
        counted = self.weight > 0
        for arm in np.unique(self.arm[counted]):
            yield int(arm), self.where(counted & (self.arm == arm))

    def moments(self) -> Moments:
        """Of the design, followed by the outcome."""
        return Moments.of(side_by_side([self.design, self.outcome[:, None]]), self.weight)

    def squares(self, values: Array) -> WeightedSquares:
        return WeightedSquares.of(values, self.weight, self.sampling_weight)


Step: TypeAlias = Callable[[Rows], Totals]


class Cohort(Protocol):
    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        """One pass: run `step` on every batch, wherever it lies, and merge what it returns."""


@dataclass(frozen=True)
class InMemory:
    """A cohort that is a single batch."""

    rows: Rows

    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        return step(self.rows)


@dataclass(frozen=True, eq=False)
class View:
    """A cohort whose rows are changed before each step meets them."""

    cohort: Cohort
    seen: Callable[[Rows], Rows]

    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        seen = self.seen  # the step goes to executors, so it must not hold the cohort
        return self.cohort.total(
            lambda rows: step(seen(rows)), purpose, whole_clusters=whole_clusters
        )


def arm_moments(rows: Rows) -> Totals:
    """Moments by arm and fold. Runs on an executor."""
    totals: Totals = {}
    for arm, members in rows.by_arm():
        totals["outcome squares", arm] = members.squares(members.outcome)
        folds = np.zeros(len(members.arm), int) if members.fold is None else members.fold
        for fold in np.unique(folds):
            totals["moments", (arm, int(fold))] = members.where(folds == fold).moments()
    return totals


@dataclass(frozen=True, eq=False)
class CohortMoments:
    """What the first pass finds."""

    folds: Sequence[Sequence[Moments]]  # by arm
    arms: Sequence[Moments]
    overall: Moments
    columns: Columns
    outcome_squares: dict[int, WeightedSquares]  # by arm; sites send none

    @classmethod
    def of(cls, totals: Totals) -> "CohortMoments":
        by_arm: dict[int, list[Moments]] = {}
        for (arm, _), moments in sorted(section(totals, "moments").items()):
            by_arm.setdefault(arm, []).append(moments)
        folds = list(by_arm.values())
        arms = [pool(parts) for parts in folds]
        overall = pool(arms)
        return cls(folds, arms, overall, Columns.of(overall), section(totals, "outcome squares"))
