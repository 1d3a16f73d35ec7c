"""Average effects among the fitted patients, in the groups of several columns in turn."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hits_spark.display.numbers import p_value
from hits_spark.engines import as_table
from hits_spark.postestimation.averages import DIFFERENCE, sum_groups
from hits_spark.postestimation.nuisances import Model
from hits_spark.tables.labels import label_of


@dataclass(frozen=True, eq=False)
class SubgroupAverages:
    """By column, `average_effect`'s table with each `group` as text; None for too many groups."""

    tables: dict[str, pd.DataFrame | None]
    alpha: float

    @classmethod
    def of(
        cls, model: Model, cohort: Any, by: Sequence[str], target: str, alpha: float
    ) -> "SubgroupAverages":
        """One pass, unless `by` is empty. The groups of each column add up to the whole fit."""
        if not by:
            return cls({}, alpha)
        names = list(dict.fromkeys(map(as_table(cohort).schema.spelling, by)))
        groupings = [(name,) for name in names]
        sums = sum_groups(model, cohort, groupings, "fitted", target)
        tables: dict[str, pd.DataFrame | None] = dict.fromkeys(names)
        for name, groups in zip(names, sums, strict=True):
            if groups is not None:
                tables[name] = groups.table(alpha).assign(group=group_names(groups.labels[name]))
        return cls(tables, alpha)

    def sentences(self) -> list[str]:
        """For each column, whether the effect differs between its groups."""
        tests = {
            name: table.attrs.get(DIFFERENCE, math.nan)
            for name, table in self.tables.items()
            if table is not None
        }
        return [
            f"There is {'evidence' if p < self.alpha else 'no clear evidence'} that the effect "
            f"differs by {name} ({p_value(p, 'p')})."
            for name, p in tests.items()
            if not math.isnan(p)
        ]


def group_names(values: Iterable[Any]) -> list[str]:
    return ["(missing)" if pd.isna(value) else label_of(value) for value in values]
