"""A propensity that the user gives, and whether the table bears it out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array, sum_by
from hits_spark.core.nuisance.doubly_robust import CLIP
from hits_spark.errors import HITSError
from hits_spark.postestimation.eligible import Eligible, EligibleCohort
from hits_spark.tables.batch import Batch
from hits_spark.validation import require_number

_IMPLAUSIBLE = 4  # standard errors


@dataclass(frozen=True)
class KnownPropensity:
    given: float | str  # the chance of the treated arm, or the column that holds it

    def __post_init__(self) -> None:
        if not isinstance(self.given, str):
            require_number("propensity", self.given, CLIP, 1 - CLIP)

    @property
    def inputs(self) -> dict[str, list[str]]:
        return {"numbers": [self.given] if isinstance(self.given, str) else []}

    def __call__(self, batch: Batch) -> Array:
        if isinstance(self.given, str):
            return batch.numbers([self.given])[:, 0]
        return np.full(len(batch), self.given)

    def doubts(self, cohort: EligibleCohort, pair: tuple[int, int]) -> list[str]:
        """One pass. It refuses a column that holds no chances."""
        totals = cohort.run(
            partial(self._sums, pair), "Checking the propensity", whole_clusters=True
        )
        if wrong := totals.get("wrong"):
            raise HITSError(
                f"`propensity` must be the chance of the treated arm, from 0 to 1, but {wrong:,} "
                f"rows of {self.given!r} hold something else, or nothing."
            )
        if not np.any(totals.get("excess", 0) ** 2 > _IMPLAUSIBLE**2 * totals.get("squares", 0)):
            return []
        return [
            f"`propensity` is {self.given!r}, but that does not fit who was treated. It must be "
            "the chance of the treated arm. Correct it, or leave it to be fitted."
        ]

    def _sums(self, pair: tuple[int, int], eligible: Eligible) -> Totals:
        """The treated, less their expected number: in all, and where that is above a half."""
        compared = np.isin(eligible.rows.arm, pair)
        rows, chance = eligible.rows.where(compared), self(eligible.batch)[eligible.kept][compared]
        if wrong := int((~((chance >= 0) & (chance <= 1))).sum()):
            return {"wrong": wrong}
        excess = rows.sampling_weight * ((rows.arm == pair[0]) - chance)
        units = np.column_stack([excess, excess * (chance - 0.5)])
        units = units if rows.cluster is None else sum_by(rows.cluster, units)
        return {"excess": units.sum(axis=0), "squares": (units**2).sum(axis=0)}
