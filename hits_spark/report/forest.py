"""The subgroups that a forest plot may show."""

from dataclasses import dataclass

import pandas as pd

from hits_spark.api.subgroups import SubgroupAverages

MOST_PLOTTED = 50  # groups of one column


@dataclass(frozen=True, eq=False)
class Subgroups:
    table: pd.DataFrame  # column, group, patients, estimate, se, lower, upper, p_value, status
    hidden: list[int]  # the sizes of the groups that are too small to show
    too_fine: list[str]  # the columns with more than MOST_PLOTTED values

    @classmethod
    def of(cls, averages: SubgroupAverages, min_count: int) -> "Subgroups":
        parts = {
            name: table.assign(column=name)
            for name, table in averages.tables.items()
            if table is not None and len(table) <= MOST_PLOTTED
        }
        whole = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({"patients": []})
        small = whole["patients"] < min_count
        return cls(
            whole[~small].reset_index(drop=True),
            whole["patients"][small].tolist(),
            [name for name in averages.tables if name not in parts],
        )
