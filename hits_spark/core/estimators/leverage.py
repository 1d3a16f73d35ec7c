"""The training rows that can bind the constraint on |Xu|: those of highest leverage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array, dense, row_dots
from hits_spark.core.regression.arm import Arm

MOST_KEPT_ROWS = 2000


@dataclass(frozen=True, eq=False)
class _Highest:
    leverage: Array
    rows: Array

    def trimmed(self) -> "_Highest":
        kept = np.argsort(-self.leverage)[:MOST_KEPT_ROWS]
        return _Highest(self.leverage[kept], self.rows[kept])

    def __add__(self, other: "_Highest") -> "_Highest":
        leverage = np.append(self.leverage, other.leverage)
        return _Highest(leverage, np.vstack([self.rows, other.rows])).trimmed()


def with_kept_rows(cohort: Cohort, arms: Sequence[Arm]) -> list[Arm]:
    """One pass. The arms that it returns hold patients' rows."""
    inverses = [linalg.pinvh(arm.gram) for arm in arms]

    def highest(rows: Rows) -> Totals:
        totals: Totals = {}
        for index, members in rows.by_arm():
            x = arms[index].standardise(dense(members.design), np.ones(len(members.arm)))
            totals[index] = _Highest(row_dots(x @ inverses[index], x), x).trimmed()
        return totals

    totals = cohort.total(highest, "Keeping the rows of highest leverage")
    return [replace(arm, kept_rows=totals[index].rows) for index, arm in enumerate(arms)]
