"""What the statistics see of a table: batches of rows, and passes that add them up."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Protocol, TypeAlias

import numpy as np

from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.moments import Moments, pool
from hits_spark.core.aggregates.sampling import WeightedSquares
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array, Matrix, side_by_side

FOLDS = 5


@dataclass(frozen=True, eq=False)
class Rows:
    """A batch of usable patients."""

    design: Matrix  # (m, p)
    outcome: Array
    arm: Array  # 0, 1, ...
    weight: Array  # in the fit: the sampling weight, times any censoring weight
    sampling_weight: Array
    cluster: Array | None = None  # integer labels
    observed: Array | None = None  # for a time to event: true if it was not censored
    fold: Array | None = None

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
