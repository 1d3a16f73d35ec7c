"""A cohort that has been built, and what a model remembers of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.cohorts.definition import Definition
from hits_spark.display.disclosure import Counts
from hits_spark.options.docstrings import documented


@dataclass(frozen=True)
class Recruitment:
    """How a cohort came about: its definition and counts, and no patient's values."""

    definition: Definition
    remaining: Mapping[str, Sequence[int]]  # after each step: in all, and then in each arm
    problems: Mapping[str, int]  # the faults of the records

    def attrition(self) -> pd.DataFrame:
        rows, before = [], None
        for step, (patients, *by_arm) in self.remaining.items():
            rows.append([step, 0 if before is None else before - patients, patients, *by_arm])
            before = patients
        arms = self.definition.arms if by_arm else ()  # untreated patients are in none
        return pd.DataFrame(rows, columns=["step", "removed", "patients", *arms])

    def counts(self, least: int = SMALLEST_SHOWN, page: Counts | None = None) -> Counts:
        """Rounded, if a small count could be had by subtraction here or on the rest of a `page`."""
        table = np.array(list(self.remaining.values()))
        table = np.column_stack([table, table[:, 0] - table[:, 1:].sum(axis=1)])
        removed = [before - after for before, after in pairwise(table)]
        exact = Counts.hiding([*table.ravel(), *np.ravel(removed)], least)
        return page if page and page.step > exact.step else exact

    def shown(self, counts: Counts) -> pd.DataFrame:
        """The attrition as text that may leave the study team."""
        table = self.attrition()
        rows = [[step, *map(counts, numbers)] for step, *numbers in table.itertuples(index=False)]
        return pd.DataFrame(rows, columns=table.columns)

    def problem_sentences(self, counts: Counts) -> list[str]:
        return [f"{counts(count)} {what}." for what, count in self.problems.items()]

    def as_text(self, least: int = SMALLEST_SHOWN) -> str:
        counts = self.counts(least)
        rounding = [f"Counts are rounded to the nearest {counts.step}."] if counts.step > 1 else []
        table = self.shown(counts).set_index("step").rename_axis(None).to_string()
        return "\n".join([table, *rounding, *self.problem_sentences(counts)])


@dataclass(frozen=True, eq=False, repr=False)
class BuiltCohort:
    """Made by `build_cohort`. `HITS.fit` takes it whole, and keeps its definition in the model.

    Attributes:
        patients: a pandas or Spark frame, with a row for each patient
        code_names: the names of the codes that they have, where the source gives them
        attrition: a pandas frame of the patients who remain after each step, in all and by arm
        problems: how many records have each kind of fault
    """

    patients: Any
    code_names: dict[str, str]
    recruitment: Recruitment

    @property
    def attrition(self) -> pd.DataFrame:
        return self.recruitment.attrition()

    @property
    def problems(self) -> dict[str, int]:
        return dict(self.recruitment.problems)

    @documented(horizon="days after the index. Without it, unequal follow-up is ignored.")
    def study(self, horizon: float | None = None) -> dict[str, Any]:
        """The arguments of `HITS` that suit these columns."""
        return self.recruitment.definition.study(horizon)

    def __repr__(self) -> str:
        return self.recruitment.as_text()
